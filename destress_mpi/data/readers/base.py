"""What every reader yields: blocks of raw rows."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields

import numpy as np

from ...arrays import Array, Rows, is_sparse
from ...errors import InputError
from ...options import Reading
from ..schema import Schema, list_name

ImageShape = tuple[int, int, int]  # height, width and channels


@dataclass
class Block:
    """Missing values are NaN among numbers and "" among text."""

    numbers: Rows
    texts: list[Array]
    labels: Array | None  # see `data.labels`
    locations: Array  # each row's line in the file, or its number from 1
    copied: list[Array] = field(default_factory=list)  # the columns of --keep, as text

    def __len__(self) -> int:
        return len(self.locations)

    def __getitem__(self, rows: Array | slice) -> "Block":
        texts, copied = ([column[rows] for column in group] for group in (self.texts, self.copied))
        return Block(
            self.numbers[rows], texts, None if self.labels is None else self.labels[rows], self.locations[rows], copied
        )

    def __add__(self, other: "Block") -> "Block":
        """Dense rows, and then the other's."""
        texts = list(map(np.append, self.texts, other.texts))
        labels = None if self.labels is None or other.labels is None else np.append(self.labels, other.labels)
        places, copied = np.append(self.locations, other.locations), list(map(np.append, self.copied, other.copied))
        return Block(np.concatenate([self.numbers, other.numbers]), texts, labels, places, copied)


@dataclass(frozen=True)
class ReadContext:
    """What a reader is told: the user's options, and what the rest of the job has shown."""

    reading: Reading
    schema: Schema | None = None  # the file must have its columns
    labelled: bool = True  # labels are to be looked for in it
    predicting: bool = False  # no row may be skipped, and the options for columns do not exist
    keep: tuple[str, ...] = ()  # columns to copy
    decimal: str | None = None  # the mark of the job's other files
    has_other_sites: bool = False  # it is one site's file, of several
    site_header: list[str] = field(default_factory=list)  # the header at other sites
    text_columns: frozenset[str] = frozenset()  # the columns that hold text in other files
    image_shapes: Counter[ImageShape] = field(default_factory=Counter)  # of the training images at all sites


@dataclass
class Description:
    """A raw file's layout."""

    path: str
    kind: str = "matrix"  # or table, image, sparse
    location_unit: str = "row"  # what Block.locations counts
    label: str | None = None  # where the labels come from; None if the file has none
    raw_indices: bool = False  # a sparse block's columns are the file's own indices, which may start at 0 or at 1
    scaling: str | None = None  # how a prepared file was scaled
    has_columns: bool = False  # that options can name
    named: bool = False  # by a header
    numeric: list[str] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    layout: list[str] = field(default_factory=list)  # all columns
    categorical: list[str] = field(default_factory=list)  # those of --categorical
    copied: list[str] = field(default_factory=list)  # those of --keep
    absent_drops: list[str] = field(default_factory=list)  # those of --drop that it lacks
    decimal: str | None = None  # the mark, if it is known
    units: dict[str, str] = field(default_factory=dict)  # see `Schema.units`
    notes: list[str] = field(default_factory=list)  # what was assumed, for the user to see
    advice: str = ""  # that ends any error about its content
    gap_causes: dict[str, str] = field(default_factory=dict)  # why a column has gaps that its owner may not see
    guessed_delimiter: bool = False
    label_type: str | None = None  # real, numeric or integer, if the file declares it
    image_shapes: Counter[ImageShape] = field(default_factory=Counter)  # as its image files have them
    image_shape: tuple[int, ...] | None = None  # that they are all brought to

    def gap_cause(self, column: int | str | None) -> str:
        """A sentence and a space, or nothing."""
        if isinstance(column, int) and self.numeric:
            column = self.numeric[column]
        cause = self.gap_causes.get(list_name(str(column)))
        return f"The column {cause}. " if cause else ""

    def where(self, place: int, column: int | str | None = None) -> str:
        if column is None:
            return f"{self.path}, {self.location_unit} {place}"
        if not isinstance(column, str):
            column = self.numeric[column] if self.numeric else f"column {column + (not self.raw_indices)}"
        return f"{self.where(place)}, {column_phrase(column)}"


class Source(Description):
    """A raw file whose layout is understood. `blocks` can be called again and again."""

    test: "Source | None" = None  # test rows in the same file

    def blocks(self) -> Iterator[Block]:
        raise NotImplementedError

    def description(self) -> Description:
        return Description(**{spec.name: getattr(self, spec.name) for spec in fields(Description)})


@contextmanager
def explaining_errors(path: str, advice: str = "") -> Iterator[None]:
    """While a file is read: end each error with this advice, and refuse what does not fit in memory."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{path} cannot be read within this process's limit on memory.") from None
    except InputError as error:
        if advice in str(error):
            raise
        raise InputError(f"{error} {advice}") from error


def column_phrase(name: str) -> str:
    return name if name.removeprefix("column ").isdigit() and not name.isdigit() else f"column {name!r}"


def _cells(numbers: Rows, test: np.ufunc) -> tuple[Array, Array]:
    if not is_sparse(numbers):
        found = test(numbers)
        return found.nonzero() if found.any() else (np.empty(0, int), np.empty(0, int))
    at = np.flatnonzero(test(numbers.data))
    return np.searchsorted(numbers.indptr, at, "right") - 1, numbers.indices[at]


def incomplete_rows(source: Description, block: Block, missing: str, remedy: str) -> Array:
    """Apply a --missing choice to the features: refuse, fill with zero, or mark the rows that `drop` would lose."""
    incomplete = np.zeros(len(block), bool)
    if not block.texts and np.isfinite(block.numbers.data if is_sparse(block.numbers) else block.numbers).all():
        return incomplete
    for row, column in zip(*_cells(block.numbers, np.isinf), strict=True):
        raise InputError(f"{source.where(block.locations[row], column)}: the value is infinite. Correct or remove it.")
    gaps: list[tuple[Array, int | str]] = []
    rows, columns = _cells(block.numbers, np.isnan)
    if len(rows):
        gaps.append((rows, int(columns[0])))
    gaps += [(np.flatnonzero(text == ""), name) for name, text in zip(source.text, block.texts, strict=True)]
    gaps = [gap for gap in gaps if len(gap[0])]
    if gaps and missing == "refuse":
        rows, name = min(gaps, key=lambda gap: gap[0][0])
        where = source.where(block.locations[rows[0]], name)
        raise InputError(f"{where}: the value is missing. {source.gap_cause(name)}{remedy}")
    if gaps and missing == "zero":
        np.nan_to_num(block.numbers.data if is_sparse(block.numbers) else block.numbers, copy=False)
    for rows, _ in gaps if missing == "drop" else []:
        incomplete[rows] = True
    return incomplete
