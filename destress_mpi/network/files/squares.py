"""Square matrices, as text with or without names at their sides, or as stored arrays."""

import re
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...formats.cells import NumberFormat, find_decimal_mark, is_number_with_either_mark
from ...formats.dialect import Row, usual_width
from ...formats.spelling import fold
from ...formats.stored_arrays import ArrayFile, NamedArrays, matrix_market, npz_arrays

ARRAY_FORMATS = ("NPY", "NPZ", "Matrix Market", "MATLAB")
EDGE_CELLS = 3  # an edge has two ends and perhaps a weight, so wider rows speak for a matrix

Table = list[list[str]]


class Square(NamedTuple):
    """The text of a square matrix, and the names of its nodes if the file gives them."""

    cells: Table
    names: list[str] | None


def _is_number(cell: str) -> bool:
    """Fractions such as 1/3 are numbers too."""
    return all(map(is_number_with_either_mark, cell.split("/", 1)))


def _could_be_names(cells: list[str]) -> bool:
    """Whether the cells are distinct words, or whole numbers in rising order."""
    if len(set(cells)) < len(cells) or not all(cells):
        return False
    if not any(map(_is_number, cells)):
        return True
    return all(map(str.isdecimal, cells)) and cells == sorted(cells, key=int)


def _without_titles(rows: list[Row]) -> Table:
    """A title starts with a word, and is shorter even than a header that lacks its corner."""
    table = [row.cells for row in rows]
    width = usual_width(rows).cells
    while len(table) > 2 and len(table[0]) < width - 1 and table[0][0] and not _is_number(table[0][0]):
        del table[0]
    return table


def _named_on_both_sides(header: list[str], body: Table) -> Square | None:
    """A matrix with the same names above it and at its left. Its columns are put in the order of its rows."""
    size = len(body)
    if not size or any(len(cells) != size + 1 for cells in body):
        return None
    names = [cells[0] for cells in body]
    row_names = [fold(name) for name in names]
    column_names = [fold(name) for name in header[-size:]]
    if sorted(column_names) != sorted(row_names):
        return None
    has_number_in_corner = len(header) != size and _is_number(header[0])
    if has_number_in_corner:
        return None
    if all(map(_is_number, row_names)) and not _could_be_names(row_names):
        return None
    if column_names == row_names:
        # Names may repeat, so they are not looked up unless they must be.
        return Square([cells[1:] for cells in body], names)
    order = [1 + column_names.index(name) for name in row_names]
    return Square([[cells[position] for position in order] for cells in body], names)


def _named_above(header: list[str], body: Table) -> Square | None:
    """A matrix under a row of words, or of numbers that count from 0 or 1."""
    size = len(body)
    # With two columns it would be a list of edges.
    if size <= 2 or any(len(cells) != size for cells in (header, *body)) or not _could_be_names(header):
        return None
    counts_up = any(header == [str(start + at) for at in range(size)] for start in (0, 1))
    if counts_up or not _is_number(header[0]):
        return Square(body, header)
    return None


def _unnamed(table: Table) -> Square | None:
    """A bare matrix. Some rows may be short, since empty cells at their ends were cut off."""
    size = len(table)
    lengths = [len(cells) for cells in table]
    if max(lengths) != size or 2 * lengths.count(size) <= size:
        return None
    return Square([cells + [""] * (size - len(cells)) for cells in table], None)


def find_square(rows: list[Row]) -> Square | None:
    """The square matrix that the rows form, if they form one."""
    table = _without_titles(rows)
    header, *body = table
    return _named_on_both_sides(header, body) or _named_above(header, body) or _unnamed(table)


def is_adjacency_matrix(square: Square) -> bool:
    """Tell a matrix from a short list of edges or of neighbours, which can be square too."""
    table = square.cells
    zeros_and_ones = all(re.fullmatch(r"[01]([.,]0*)?([eE]\+0+)?|", cell) for cells in table for cell in cells)
    if square.names or zeros_and_ones:
        return True
    ends = [cell for cells in table for cell in cells[:2]]
    if not all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in ends):
        # They are no node numbers. Words would be names, and other numbers weights.
        numbers = sum(bool(re.match(r"[-+.]?\d", cell)) for cell in ends)
        return 2 * numbers > len(ends)

    symmetric = table == [list(column) for column in zip(*table, strict=True)]
    zero_diagonal = all(re.fullmatch(r"0([.,]0*)?", cells[at]) for at, cells in enumerate(table))
    if len(table) <= EDGE_CELLS:
        return symmetric and zero_diagonal
    would_have_loops = any(cells[0] == cells[1] for cells in table)
    return symmetric or zero_diagonal or would_have_loops


def _decimal_mark(path: str, table: Table, notes: list[str]) -> str:
    if any(cell.startswith("0,") for cells in table for cell in cells):
        return ","
    mark = find_decimal_mark(
        path, table, usual=None, delimiter="", notes=notes, remedy="Write it with a decimal point."
    )
    return mark or "."


def _parse_cell(cell: str, numbers: NumberFormat) -> float:
    if numbers.is_missing(cell):
        return np.nan
    numerator, _, denominator = cell.partition("/")
    return numbers.parse(numerator) / numbers.parse(denominator or "1")


def _parse_each_cell(path: str, table: Table, notes: list[str]) -> Array:
    numbers = NumberFormat(_decimal_mark(path, table, notes))
    matrix = np.empty((len(table), len(table)))
    for row, column in np.ndindex(matrix.shape):
        cell = table[row][column]
        try:
            matrix[row, column] = _parse_cell(cell, numbers)
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{path}: {cell!r} in row {row + 1}, column {column + 1} is not a number.") from None
    return matrix


def _check_finite(path: str, matrix: Array) -> None:
    faults = np.argwhere(~np.isfinite(matrix))
    if len(faults):
        row, column = faults[0]
        raise InputError(
            f"{path}: the value in row {row + 1}, column {column + 1} is missing or infinite. Write 0 for no edge."
        )


def parse_square(path: str, square: Square, notes: list[str]) -> Array:
    """The matrix as numbers. It may have decimal commas, and fractions such as 1/3."""
    try:
        matrix = np.array(square.cells, float)
    except ValueError:
        matrix = _parse_each_cell(path, square.cells, notes)
    _check_finite(path, matrix)
    return matrix


def _arrays(path: str, kind: str) -> NamedArrays:
    if kind == "MATLAB":
        from ...formats.matlab import matlab_arrays

        return matlab_arrays(path)
    if kind == "NPZ":
        return npz_arrays(path)
    if kind == "NPY":
        return {"": ArrayFile(path)}
    return {"": matrix_market(path)}


def load_square(path: str, kind: str) -> Array:
    """The one matrix of a file in one of the `ARRAY_FORMATS`."""
    arrays = _arrays(path, kind)
    array = next(iter(arrays.values()), None)
    if len(arrays) != 1 or array is None:
        raise InputError(f"{path} holds {listing(arrays) or 'nothing'}. Save one plain matrix alone.")
    if len(array.shape) != 2 or array.shape[0] != array.shape[1] or not array.holds_numbers:
        raise InputError(f"{path} is not a square matrix of numbers: it holds {array.dtype} of shape {array.shape}.")
    if array.shape[0] > limits.AGENTS:
        raise InputError(f"{path} has {array.shape[0]:,} nodes; the limit is {limits.AGENTS:,}.")
    matrix = array.whole().astype(float)
    _check_finite(path, matrix)
    return matrix
