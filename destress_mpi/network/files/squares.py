"""Square matrices, as text with or without names at their sides, or as stored arrays."""

from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...formats.cells import NumberFormat, find_mark
from ...formats.dialect import Row, usual_width
from ...formats.spelling import fold
from ...formats.stored_arrays import ArrayFile, matrix_market, npz_arrays

STORED = ("NPY", "NPZ", "Matrix Market", "MATLAB")


class Square(NamedTuple):
    cells: list[list[str]]
    names: list[str] | None


def _is_number(cell: str) -> bool:
    return all(any(NumberFormat(mark).is_number(part) for mark in ".,") for part in cell.split("/", 1))


def _could_name(cells: list[str]) -> bool:
    """Words, or whole numbers that count up."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    return not any(map(_is_number, cells)) or (all(map(str.isdecimal, cells)) and cells == sorted(cells, key=int))


def find_square(rows: list[Row]) -> Square | None:
    table, width = [cells for _, cells in rows], usual_width(rows)[0]
    while len(table) > 2 and len(table[0]) < width - 1 and table[0][0] and not _is_number(table[0][0]):
        del table[0]  # a title
    size, first = len(table) - 1, table[0]
    top, side = list(map(fold, first[-size:])), [fold(cells[0]) for cells in table[1:]]
    if size and all(len(cells) == size + 1 for cells in table[1:]) and sorted(top) == sorted(side):
        worded = not all(map(_is_number, side))
        if (len(first) == size or not _is_number(first[0])) and (worded or _could_name(side)):
            order = range(size) if top == side else [top.index(name) for name in side]
            return Square([[cells[1 + at] for at in order] for cells in table[1:]], [cells[0] for cells in table[1:]])
    counting = first in ([*map(str, range(start, start + size))] for start in (0, 1))
    if size > 2 and {*map(len, table)} == {size} and _could_name(first) and (counting or not _is_number(first[0])):
        return Square(table[1:], first)
    if max(map(len, table)) != len(table) or 2 * sum(len(cells) == len(table) for cells in table) <= len(table):
        return None
    return Square([cells + [""] * (len(table) - len(cells)) for cells in table], None)


def values(path: str, square: Square, notes: list[str]) -> Array:
    """Fractions such as 1/3 are numbers too."""
    try:
        matrix = np.array(square.cells, float)
    except ValueError:
        mark = (
            find_mark(path, square.cells, None, "", notes, "Write it with a decimal point.")
            if not any(cell.startswith("0,") for cells in square.cells for cell in cells)
            else ","
        )
        numbers, matrix = NumberFormat(mark or "."), np.empty((len(square.cells),) * 2)
        for row, column in np.ndindex(matrix.shape):
            top, _, bottom = (cell := square.cells[row][column]).partition("/")
            try:
                matrix[row, column] = (
                    np.nan if numbers.is_missing(cell) else numbers.parse(top) / numbers.parse(bottom or "1")
                )
            except (ValueError, ZeroDivisionError):
                raise InputError(f"{path}: {cell!r} in row {row + 1}, column {column + 1} is not a number.") from None
    return _finite(path, matrix)


def _finite(path: str, matrix: Array) -> Array:
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise InputError(
            f"{path}: the value in row {row + 1}, column {column + 1} is missing or infinite. Write 0 for no edge."
        )
    return matrix


def stored(path: str, kind: str) -> Array:
    """The one matrix of a binary or Matrix Market file."""
    if kind == "MATLAB":
        from ...formats.matlab import matlab_arrays

        arrays = matlab_arrays(path)
    else:
        arrays = npz_arrays(path) if kind == "NPZ" else {"": ArrayFile(path) if kind == "NPY" else matrix_market(path)}
    if len(arrays) != 1 or not (array := next(iter(arrays.values()))):
        raise InputError(f"{path} holds {listing(arrays) or 'nothing'}. Save one plain matrix alone.")
    if len(array.shape) != 2 or array.shape[0] != array.shape[1] or array.dtype.kind not in "biuf":
        raise InputError(f"{path} is not a square matrix of numbers: it holds {array.dtype} of shape {array.shape}.")
    if array.shape[0] > limits.AGENTS:
        raise InputError(f"{path} has {array.shape[0]:,} nodes; the limit is {limits.AGENTS:,}.")
    return _finite(path, array.whole().astype(float))
