"""Columns whose cells are lists of numbers, as embeddings are. Each place in the lists is a feature."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from ...arrays import Array
from ...errors import InputError
from .arrow_columns import is_number


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def holds_number_lists(kind: Any) -> bool:
    """Lists of such lists count too, as do tensors, which are stored as lists."""
    kind = getattr(kind, "storage_type", kind)
    return _is_list(kind) and (is_number(kind.value_type) or holds_number_lists(kind.value_type))


def _flattened(column: Any) -> tuple[Any, Array]:
    """All the numbers, and the row that each is in."""
    values = getattr(column, "storage", column)
    rows = np.arange(len(values))
    while _is_list(values.type):
        rows = np.repeat(rows, values.value_lengths().fill_null(0).to_numpy())
        values = values.flatten()
    return values, rows


def first_length(column: Any) -> int:
    """Of the first list that is not empty; 0 if there is none."""
    rows = _flattened(column)[1]
    return int(np.count_nonzero(rows == rows[0])) if len(rows) else 0


def as_matrix(column: Any, length: int, where: Callable[[int], str]) -> Array:
    """A missing or empty list is a row of gaps. `where` names a row's cell."""
    matrix = np.full((len(column), length), np.nan)
    if column.null_count == len(column):
        return matrix
    values, rows = _flattened(column)
    if len(values) and not (holds_number_lists(column.type) or values.null_count == len(values)):
        raise InputError(f"{where(0)} and those below it are not all lists of numbers, as in earlier rows.")
    lengths = np.bincount(rows, minlength=len(column))
    for row in np.flatnonzero((lengths != length) & (lengths > 0))[:1]:
        raise InputError(
            f"{where(int(row))}: the list has {lengths[row]:,} numbers, but the first has {length:,}. "
            "Give all lists one length."
        )
    matrix[lengths > 0] = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False).reshape(-1, length)
    return matrix
