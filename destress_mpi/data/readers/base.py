"""What every reader yields: blocks of raw rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Rows, is_sparse
from ...errors import InputError


@dataclass
class Block:
    """Missing values are NaN among numbers and "" among text."""

    numbers: Rows
    texts: list[Array]
    labels: Array | None  # floats, or objects that are text
    places: Array  # each row's line in the file, or its number from 1

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, kept: Array | slice) -> "Block":
        labels = None if self.labels is None else self.labels[kept]
        return Block(self.numbers[kept], [text[kept] for text in self.texts], labels, self.places[kept])


class Source:
    """A raw file whose layout is understood. `blocks` can be called again and again."""

    kind = "matrix"  # or table, image, sparse
    place = "row"  # what Block.places counts
    label: str | None = None  # where the labels come from; None if the file has none
    test: "Source | None" = None  # test rows in the same file
    index_base: int | None = None  # set if a sparse block's columns are the file's indices, shifted by this
    scaling: str | None = None  # how a prepared file was scaled

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[str] = []  # what was assumed, for the user to see
        self.numeric: list[str] = []  # a table's columns
        self.text: list[str] = []
        self.layout: list[str] = []

    def blocks(self) -> Iterator[Block]:
        raise NotImplementedError

    def where(self, place: int, column: int | str | None = None) -> str:
        if column is None:
            return f"{self.path}, {self.place} {place}"
        if not isinstance(column, str):
            first = 1 if self.index_base is None else self.index_base
            column = self.numeric[column] if self.numeric else f"column {column + first}"
        return f"{self.where(place)}, {column_words(column)}"


def column_words(name: str) -> str:
    return name if name.removeprefix("column ").isdigit() and not name.isdigit() else f"column {name!r}"


def _cells(numbers: Rows, test: np.ufunc) -> tuple[Array, Array]:
    if not is_sparse(numbers):
        found = test(numbers)
        return found.nonzero() if found.any() else (np.empty(0, int), np.empty(0, int))
    at = np.flatnonzero(test(numbers.data))
    return np.searchsorted(numbers.indptr, at, "right") - 1, numbers.indices[at]


def incomplete_rows(source: Source, block: Block, missing: str, remedy: str) -> Array:
    """Apply a --missing choice to the features: refuse, fill with zero, or mark the rows that `drop` would lose."""
    for row, column in zip(*_cells(block.numbers, np.isinf), strict=True):
        raise InputError(f"{source.where(block.places[row], column)}: the value is infinite. Correct or remove it.")
    gaps: list[tuple[Array, int | str]] = []
    rows, columns = _cells(block.numbers, np.isnan)
    if len(rows):
        gaps.append((rows, int(columns[0])))
    gaps += [(np.flatnonzero(text == ""), name) for name, text in zip(source.text, block.texts, strict=True)]
    gaps = [gap for gap in gaps if len(gap[0])]
    if gaps and missing == "refuse":
        rows, name = min(gaps, key=lambda gap: gap[0][0])
        raise InputError(f"{source.where(block.places[rows[0]], name)}: the value is missing. {remedy}")
    if gaps and missing == "zero":
        np.nan_to_num(block.numbers.data if is_sparse(block.numbers) else block.numbers, copy=False)
    incomplete = np.zeros(len(block), bool)
    for rows, _ in gaps if missing == "drop" else []:
        incomplete[rows] = True
    return incomplete
