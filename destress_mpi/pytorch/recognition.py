"""Telling whether a model or its rows are torch's, without importing it: whoever made a module has done that."""

import sys
from typing import Any

from ..arrays import is_sparse
from ..data.frames import is_dataset, is_frame
from ..errors import InputError
from ..importing import is_reference, names_factory
from ..options import Options
from ..rows.arguments import Arguments


def is_module(model: object) -> bool:
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)


def is_torch_model(model: object) -> bool:
    handles = sys.modules.get(f"{__package__}.model")
    return handles is not None and isinstance(model, handles.TorchModel)


def are_items(passed: Arguments, options: Options) -> bool:
    """As against a matrix, which is loaded whole and may be scaled."""
    if not passed.arrays:
        return names_factory(options.data)
    rows, labels = passed.arrays
    if isinstance(labels, Options):
        raise InputError("the second argument of `train` is the labels. Write train(dataset, options=options).")
    if holds_datasets(rows) or is_list_of_items(passed, options):
        return True
    if not may_be_torch(passed, options):
        return False
    if isinstance(rows, list | tuple) and rows and getattr(rows[0], "ndim", 0) >= 2:  # an entry for each agent
        rows = rows[0]
        labels = labels[0] if isinstance(labels, list | tuple) and labels else None
    if not hasattr(rows, "ndim") or is_frame(rows) or is_sparse(rows):
        return False
    label_shape = tuple(getattr(labels, "shape", ()))
    if rows.ndim != 2 or len(label_shape) > 2 or holds_datasets(passed.test):
        return True
    model: Any = passed.model
    has_token_labels = len(label_shape) == 2 and label_shape[1] > 1 and options.scale in (None, "none")
    if is_torch_model(model):
        return bool(model.batch_loss or model.collate or (has_token_labels and model.wants_classes))
    return has_token_labels and is_module(model)


def may_be_torch(passed: Arguments, options: Options) -> bool:
    if passed.model is None:
        return is_reference(options.model or "")
    return is_module(passed.model) or is_torch_model(passed.model)


def holds_datasets(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and is_dataset(data[0])
    return is_dataset(data) and not is_frame(data)


def is_list_of_items(passed: Arguments, options: Options) -> bool:
    """A plain list is a map-style Dataset too."""
    rows, labels = passed.arrays or (None, None)
    return labels is None and isinstance(rows, list) and not holds_datasets(rows) and may_be_torch(passed, options)
