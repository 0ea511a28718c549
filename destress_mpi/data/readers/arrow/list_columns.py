"""Columns whose cells are lists of numbers, as embeddings are. Each position in the lists is a feature."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ....arrays import Array
from ....errors import InputError
from .arrow_columns import is_number


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def holds_number_lists(kind: pa.DataType) -> bool:
    """Lists of such lists count too, as do tensors, which are stored as lists."""
    kind = getattr(kind, "storage_type", kind)
    return _is_list(kind) and (is_number(kind.value_type) or holds_number_lists(kind.value_type))


def _flattened(column: pa.Array) -> tuple[pa.Array, Array]:
    """All the numbers, and the row that each is in."""
    values = getattr(column, "storage", column)
    rows = np.arange(len(values))
    while _is_list(values.type):
        rows = np.repeat(rows, values.value_lengths().fill_null(0).to_numpy())
        values = values.flatten()
    return values, rows


def first_length(column: pa.Array) -> int:
    """The length of the first list that is not empty; 0 if there is none."""
    _, rows = _flattened(column)
    if not len(rows):
        return 0
    return int(np.count_nonzero(rows == rows[0]))


def as_matrix(column: pa.Array, length: int, where: Callable[[int], str]) -> Array:
    """The lists as rows; a missing or empty one is a row of gaps. `where` names a row's cell in a message."""
    matrix = np.full((len(column), length), np.nan)
    if column.null_count == len(column):
        return matrix
    values, rows = _flattened(column)
    has_values = values.null_count < len(values)
    if has_values and not holds_number_lists(column.type):
        raise InputError(f"{where(0)} and those below it are not all lists of numbers, as in earlier rows.")
    lengths = np.bincount(rows, minlength=len(column))
    filled = lengths > 0
    misfits = np.flatnonzero(filled & (lengths != length))
    if len(misfits):
        row = int(misfits[0])
        raise InputError(
            f"{where(row)}: the list has {lengths[row]:,} numbers, but the first has {length:,}. "
            "Give all lists one length."
        )
    numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    matrix[filled] = numbers.reshape(-1, length)
    return matrix
