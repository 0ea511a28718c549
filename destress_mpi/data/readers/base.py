"""What every reader is given, and what it gives: a description of its file, and blocks of raw rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields

import numpy as np

from ...arrays import Array, Rows
from ...errors import InputError
from ...options import Reading
from ..schema import Schema, list_name
from ..tags import NO_TAGS, Tags

ImageShape = tuple[int, int, int]  # height, width and channels
ShapeCounts = list[tuple[ImageShape, int]]  # how many images have each


@dataclass
class Block:
    """Some rows of a file, before encoding and scaling. Missing values are NaN among numbers and "" among text."""

    numbers: Rows
    texts: list[Array]  # one array for each text column
    labels: Array | None  # see `data.labels`
    locations: Array  # each row's line in the file, or its number from 1
    copied: list[Array] = field(default_factory=list)  # the columns of --keep, as text
    tags: Tags = NO_TAGS

    def __len__(self) -> int:
        return len(self.locations)

    def __getitem__(self, rows: Array | slice) -> "Block":
        return Block(
            numbers=self.numbers[rows],
            texts=[column[rows] for column in self.texts],
            labels=None if self.labels is None else self.labels[rows],
            locations=self.locations[rows],
            copied=[column[rows] for column in self.copied],
            tags=self.tags[rows],
        )

    def __add__(self, other: "Block") -> "Block":
        """These rows and then the other's. Both must be dense."""
        labels = None
        if self.labels is not None and other.labels is not None:
            labels = np.append(self.labels, other.labels)
        return Block(
            numbers=np.concatenate([self.numbers, other.numbers]),
            texts=list(map(np.append, self.texts, other.texts)),
            labels=labels,
            locations=np.append(self.locations, other.locations),
            copied=list(map(np.append, self.copied, other.copied)),
            tags=Tags.joined([self.tags, other.tags]),
        )


def row_numbers(before: int, count: int) -> Array:
    """The locations of `count` rows that follow `before` others, in a file that has no lines to go by."""
    return np.arange(before + 1, before + count + 1)


@dataclass(frozen=True)
class ReadContext:
    """What a reader is told: the user's options, and what the job's other files have shown."""

    reading: Reading
    schema: Schema | None = None  # of the training data, whose columns the file must have
    labelled: bool = True  # labels are to be looked for in the file
    predicting: bool = False  # no row may be skipped, and the options for columns do not exist
    keep: tuple[str, ...] = ()  # columns to copy beside the predictions
    decimal: str | None = None  # the decimal mark of the job's other files
    has_other_sites: bool = False  # the file is one site's, of several
    site_header: list[str] = field(default_factory=list)  # the column names at other sites
    text_columns: frozenset[str] = frozenset()  # the folded names of the columns that hold text in other files
    image_shapes: ShapeCounts = field(default_factory=list)  # of the training images at all sites


@dataclass
class Description:
    """A raw file's layout. It holds no open file and no rows, so it can be sent to other ranks."""

    path: str
    kind: str = "matrix"  # or table, image, sparse
    location_unit: str = "row"  # what `Block.locations` counts: row or line
    label: str | None = None  # where the labels come from; None if the file has none
    subject: str | None = None  # the column of --subject; a test file may have none
    row_weight: str | None = None  # likewise, of --row-weight
    splits: list[str] = field(default_factory=list)  # see `Schema.splits`
    raw_indices: bool = False  # a sparse block's columns are the file's own indices, which may start at 0 or at 1
    scaling: str | None = None  # how a prepared file was scaled
    has_columns: bool = False  # it has columns that options can name
    named: bool = False  # a header names the columns
    numeric: list[str] = field(default_factory=list)  # the names of the columns of `Block.numbers`
    text: list[str] = field(default_factory=list)  # the names of `Block.texts`
    layout: list[str] = field(default_factory=list)  # the names of all columns, used or not
    categorical: list[str] = field(default_factory=list)  # the columns of --categorical
    copied: list[str] = field(default_factory=list)  # the columns of --keep
    absent_drops: list[str] = field(default_factory=list)  # the columns of --drop that the file lacks
    decimal: str | None = None  # the decimal mark, if it is known
    units: dict[str, str] = field(default_factory=dict)  # see `Schema.units`
    notes: list[str] = field(default_factory=list)  # what was assumed, for the user to see
    advice: str = ""  # a sentence that ends any error about the file's content
    gap_causes: dict[str, str] = field(default_factory=dict)  # why a column has gaps that its owner may not see
    guessed_delimiter: bool = False
    label_type: str | None = None  # real, numeric or integer, if the file declares it
    image_shapes: ShapeCounts = field(default_factory=list)  # as its image files have them
    image_shape: tuple[int, ...] | None = None  # the shape that they are all brought to

    def gap_cause(self, column: int | str | None) -> str:
        """A sentence on why the column has gaps, with a space after it; or nothing."""
        if isinstance(column, int) and self.numeric:
            column = self.numeric[column]
        cause = self.gap_causes.get(list_name(str(column)))
        return f"The column {cause}. " if cause else ""

    def where(self, location: int, column: int | str | None = None) -> str:
        """A row or a cell, for a message. `column` is a name, or a position in `Block.numbers`."""
        if column is None:
            return f"{self.path}, {self.location_unit} {location}"
        return f"{self.where(location)}, {column_phrase(self._column_name(column))}"

    def _column_name(self, column: int | str) -> str:
        if isinstance(column, str):
            return column
        if self.numeric:
            return self.numeric[column]
        return f"column {column if self.raw_indices else column + 1}"


class Source(Description):
    """A raw file whose layout is understood. Each format's reader is a subclass."""

    test: "Source | None" = None  # test rows in the same file

    def blocks(self) -> Iterator[Block]:
        """All rows, in order. This can be called again and again."""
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
    """A column in a message: `column 'age'`, or `column 3` for one that has only a number."""
    is_numbered = name.startswith("column ") and name.removeprefix("column ").isdigit()
    return name if is_numbered else f"column {name!r}"
