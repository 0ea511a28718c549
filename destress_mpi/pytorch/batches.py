"""Batches of rows or items, and how they get to a module's device and precision."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from .datasets.items import Items, is_pair, label_of
from .datasets.reader import Collate
from .losses import USUAL_IGNORE_INDEX


class Batch(NamedTuple):
    """Rows that have been read. Each pass works on a copy, so that all see the same."""

    inputs: Any  # for the module; with `batch_loss` the whole collated batch
    rows: int
    counted: int  # the labels that count in its loss
    keeps_types: bool = True  # else whole numbers become floats


def of_flat_rows(rows: Rows, shape: list[int] | None, may_be_indices: bool) -> Batch:
    """Each row gets this `shape`, if there is one."""
    dense = np.array(rows.toarray() if is_sparse(rows) else rows)
    if shape is not None:
        dense = dense.reshape(len(dense), *shape)
    # In half precision, floats would not hold the indices of a large embedding.
    are_indices = may_be_indices and np.array_equal(dense, dense.round())
    if are_indices:
        dense = dense.astype(np.int64)
    return Batch(torch.from_numpy(dense), len(dense), len(dense), keeps_types=are_indices)


def of_pairs(items: Items, noise: int | None, collate: Collate | None, takes_indices: bool) -> tuple[Batch, Array]:
    """The inputs, and the labels that were read with them."""
    inputs, read_labels = split(items.reader.batch(items.numbers, noise, collate))
    labels = as_array(read_labels)
    if items.relabel:
        labels = items.relabel(labels)
    rows = len(items.numbers)
    return Batch(inputs, rows, rows, keeps_types=items.reader.keeps_types or takes_indices), labels


def of_inputs(items: Items, collate: Collate | None, takes_indices: bool) -> Batch:
    """To predict, items may be with or without their labels."""
    inputs = items.reader.batch(items.numbers, None, collate)
    if isinstance(inputs, tuple | list) and len(inputs) in (1, 2):
        inputs = inputs[0]
    rows = len(items.numbers)
    return Batch(inputs, rows, rows, keeps_types=items.reader.keeps_types or takes_indices)


def of_whole_items(items: Items, noise: int | None, collate: Collate | None, takes_indices: bool) -> Batch:
    """For `batch_loss`. The inputs of plain arrays become floats here, since their labels must keep their type."""
    collated = items.reader.batch(items.numbers, noise, collate)
    if not (items.reader.keeps_types or takes_indices or collate):
        inputs, *labels = collated
        collated = [inputs.double(), *labels]
    rows = len(items.numbers)
    return Batch(collated, rows, rows)


def label_counts(collated: Any, rows: int, first: int) -> Array | None:
    """How many labels of each row count, from the place `first` on; None unless they are whole numbers."""
    labels = label_of(collated)
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.shape[:1] != (rows,):
        return None
    is_counted = as_array(labels).astype(np.int64) != USUAL_IGNORE_INDEX
    return is_counted.reshape(rows, -1)[:, first:].sum(axis=1)


def with_first_labels_only(batch: Batch) -> Batch | None:
    """A copy in which each row has a first label, and no other; None unless its labels are a row of indices."""
    labels = label_of(batch.inputs)
    if not isinstance(labels, Tensor) or labels.dtype != torch.long or labels.ndim != 2:
        return None
    inputs = _mapped(batch.inputs, torch.clone, labels.device)
    changed = label_of(inputs)
    changed[:, 0] = labels.max().clamp(min=0)
    changed[:, 1:] = USUAL_IGNORE_INDEX
    return batch._replace(inputs=inputs)


def split(collated: Any) -> tuple[Any, Any]:
    """The inputs and the labels."""
    if not is_pair(collated):
        found = type(collated).__name__
        if isinstance(collated, tuple | list):
            found += f" of {len(collated)}"
        raise InputError(
            f"a batch must be a pair of inputs and labels, but is a {found}. For other items, give TorchModel a "
            "function batch_loss(module, batch)."
        )
    return collated[0], collated[1]


def as_array(values: Any) -> Array:
    """Labels or outputs, on the CPU and in a type that numpy has."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return at_least_single(values.detach().cpu()).numpy()


def at_least_single(values: Tensor) -> Tensor:
    """Half precision is too coarse for a loss."""
    if values.dtype in (torch.bfloat16, torch.float16):
        return values.float()
    return values


def copied(content: Any, device: torch.device, dtype: torch.dtype, keeps_types: bool) -> Any:
    """A copy on the device that a module may change in place. Its floats have this type."""

    def move(tensor: Tensor) -> Tensor:
        if tensor.is_floating_point() or not keeps_types:
            return tensor.to(dtype, copy=True).to(device)
        return tensor.clone().to(device)

    return _mapped(content, move, device)


def _mapped(content: Any, move: Callable[[Tensor], Tensor], device: torch.device) -> Any:
    def inner(part: Any) -> Any:
        return _mapped(part, move, device)

    if isinstance(content, Tensor):
        return move(content)
    if isinstance(content, torch.nn.utils.rnn.PackedSequence):  # Its lengths stay on the CPU.
        return content._replace(data=move(content.data)).to(device)
    if isinstance(content, Mapping):
        mapping = copy.copy(content) if isinstance(content, MutableMapping) else {}
        for key, value in content.items():
            mapping[key] = inner(value)
        return mapping
    if isinstance(content, tuple) and hasattr(content, "_make"):
        return content._make(map(inner, content))
    if isinstance(content, tuple | list):
        return type(content)(map(inner, content))
    if dataclasses.is_dataclass(content):
        instance = copy.copy(content)
        for spec in dataclasses.fields(content):
            object.__setattr__(instance, spec.name, inner(getattr(content, spec.name)))
        return instance
    other = copy.deepcopy(content)
    return other.to(device) if hasattr(other, "to") else other
