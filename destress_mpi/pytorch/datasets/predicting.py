"""The Datasets and shaped arrays that a torch module is to predict for."""

from typing import Any

import numpy as np

from ...arrays import Array, is_sparse
from ...data.frames import is_dataset
from ...errors import InputError
from ..batches import as_array
from .arrays import Arrays
from .items import Items, refuse_streams
from .reader import ItemReader

CHUNK = 256  # items that are read at once


def as_items(rows: Any, seed: int) -> Items:
    """A Dataset, a list of its items, or an array of inputs."""
    refuse_streams(rows)
    is_item_list = isinstance(rows, list) and bool(rows) and not isinstance(rows[0], list | int | float)
    if not (is_dataset(rows) or is_item_list):
        inputs = rows if hasattr(rows, "detach") or is_sparse(rows) else np.asarray(rows)
        if not inputs.ndim:
            raise InputError(f"cannot predict for this {type(rows).__name__}. Pass a Dataset, or an array of inputs.")
        rows = Arrays(inputs)
    if not len(rows):
        raise InputError("cannot predict: there are no rows.")
    reader = ItemReader([rows], seed)
    return Items(reader, reader.numbers(0))


def as_matrix(dataset: Any, seed: int) -> Array:
    """All the inputs, for a model that was trained on flat rows."""
    items = as_items(dataset, seed)
    blocks = []
    for start in range(0, len(items.numbers), CHUNK):
        batch = items.reader.batch(items.numbers[start : start + CHUNK])
        blocks.append(as_array(batch[0] if isinstance(batch, list | tuple) else batch))
    return np.concatenate(blocks)
