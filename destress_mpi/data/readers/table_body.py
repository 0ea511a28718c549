"""The rows under a table's header, cut into columns by pyarrow a piece at a time.

pyarrow tells no line numbers, so it gets only pieces in which each line is one whole row. The csv module cuts the
others: those with blank, short or long rows, or with line ends inside quotes.
"""

import re
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...formats import dialect
from ...formats.cells import MISSING
from ...formats.dialect import Row
from ...formats.opening import Text, count_lines
from ...formats.spelling import fold
from ..labels import LONG
from .arrow.arrow_columns import ONE_ARROW_BLOCK, ColumnSource

PIECE = 2**21  # bytes of text that are parsed at once; more would take more memory
# pyarrow pays for each column of each piece, so wide tables get longer pieces.
_COLUMNS_PER_PIECE = 1000
_MOST_PIECES_AT_ONCE = 8

_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?")
_DOS_END_OF_FILE = b"\x1a"
# pyarrow matches these exactly. With any other spelling of a gap, it fails, and the piece is read as text.
_GAPS = sorted({form(word) for word in MISSING for form in (str, str.upper, str.title)})


class Piece(NamedTuple):
    """Some rows of a table."""

    columns: dict[int, pa.Array]  # those in use, by their positions
    lines: Array  # the line that each row starts on


def is_fence(cells: list[str]) -> bool:
    """Whether this is the first or last line of a table pasted from Markdown."""
    return len(cells) == 1 and cells[0].startswith(dialect.FENCE)


def _single_spaced(text: bytes) -> bytes:
    """With one space between values and none around the lines, as pyarrow needs."""
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")


class Body:
    """The data of a source whose columns are known, from its first line on.

    Most rows have `cell_count` cells. If the rows end in separators, that is more than the table has columns.
    """

    def __init__(self, source: ColumnSource, text: Text, delimiter: str, first_line: int, cell_count: int) -> None:
        self._source = source
        self._text = text
        self._delimiter = delimiter
        self._first_line = first_line
        self._width = len(source.layout)
        self._used = source.used
        self._beyond_width = list(range(self._width, cell_count))

        # pyarrow knows each column by its position, as text.
        names = [str(at) for at in range(cell_count)]
        self._read_options = csv.ReadOptions(use_threads=False, block_size=ONE_ARROW_BLOCK, column_names=names)
        columns = source.columns
        numeric = set(columns.numeric)
        if columns.label is not None and columns.numeric_label:
            numeric.add(columns.label)
        if columns.weight is not None:
            numeric.add(columns.weight)
        # Columns to copy keep their spelling.
        numeric.difference_update(columns.copied)
        # If pyarrow cannot parse a number, such as 5%, the piece is read as text and the source parses it.
        self._conversions = [self._conversion(numeric), self._conversion(numeric=set())]

    def _conversion(self, numeric: set[int]) -> csv.ConvertOptions:
        types = {str(at): pa.float64() if at in numeric else pa.string() for at in self._used + self._beyond_width}
        return csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=_GAPS,
            check_utf8=False,
            decimal_point=self._source.numbers.decimal,
        )

    def _texts(self) -> Iterator[tuple[int, bytes, bool]]:
        """Each piece of text, after the number of its first line and before whether it is the last."""
        size = PIECE * min(_MOST_PIECES_AT_ONCE, 1 + self._width // _COLUMNS_PER_PIECE)
        end = (0, b"")
        for (line, text), following in pairwise(chain(self._text.pieces(size, self._first_line), [end])):
            yield line, text, following is end

    def pieces(self) -> Iterator[Piece]:
        # A row whose quoted cell goes on in the next piece is carried over to it.
        carried = b""
        carried_line = 0
        for line, text, is_last in self._texts():
            if carried:
                line = carried_line
                text = carried + text
                carried = b""
            if is_last:
                text = self._without_footer(line, text)
            piece = self._parse_with_arrow(line, text)
            if piece:
                yield piece
                continue

            lines = [f"{content}\n" for content in text.decode().split("\n")[:-1]]
            rows: list[Row] = []
            try:
                rows.extend(dialect.split_rows(self._text.path, lines, self._delimiter, line, blanks=True))
            except dialect.QuoteError as error:
                carried = "".join(lines[error.line - line :]).encode()
                carried_line = error.line
                if is_last or len(carried) > limits.LINE_LENGTH:
                    raise
            rows = [row for row in rows if self._is_data(row)]
            if rows:
                yield self._piece_of(rows)

    def _piece_of(self, rows: list[Row]) -> Piece:
        # A blank row that is kept may be short.
        table = [row.cells + [""] * (self._width - len(row.cells)) for row in rows]
        columns = {at: pa.array([cells[at] for cells in table], pa.string()) for at in self._used}
        return Piece(columns, np.array([row.line for row in rows]))

    def _without_footer(self, line: int, text: bytes) -> bytes:
        """The last piece, without what follows the data. A row of totals is refused."""
        above, _, last = text.rstrip().rpartition(b"\n")
        if above:
            above += b"\n"
        last_rows = dialect.sample_rows("", [last.decode()], self._delimiter)
        cells = last_rows[0].cells if last_rows else []
        # The word may follow an index. If it also occurs above, it is a category.
        for cell in cells[:2]:
            if _TOTAL.fullmatch(fold(cell)) and cell.strip().encode() not in above:
                where = self._source.where(line + count_lines(above))
                raise InputError(f"{where} looks like a row of totals, not a sample. Remove it.")
        if is_fence(cells) or last == _DOS_END_OF_FILE:
            return above
        if text[-2:].isspace():
            return re.sub(rb"\n\s*\Z", b"\n", text)
        return text

    def _quotes_suit_arrow(self, text: bytes, spaced: bytes) -> bool:
        """pyarrow misses a quote that follows a space, and accepts one that the last line leaves open."""
        if self._delimiter == dialect.SPACE and spaced != text:
            return False
        if f"{self._delimiter} ".encode() in text or b'\n "' in text:
            return False
        last_line = text[:-1].rpartition(b"\n")[2].decode()
        return bool(dialect.sample_rows("", [last_line], self._delimiter))

    def _parse_with_arrow(self, line: int, text: bytes) -> Piece | None:
        """The piece, if each of its lines is one whole row of data."""
        if not text or not self._delimiter.isascii():
            return None
        spaced = _single_spaced(text) if self._delimiter == dialect.SPACE else text
        has_quotes = b'"' in text
        if has_quotes and not self._quotes_suit_arrow(text, spaced):
            return None
        parsing = csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False)
        label = self._source.columns.label
        for conversion in self._conversions:
            try:
                table = csv.read_csv(pa.BufferReader(spaced), self._read_options, parsing, conversion).combine_chunks()
            except pa.ArrowInvalid:
                continue
            columns = {
                int(name): column.chunk(0) for name, column in zip(table.column_names, table.columns, strict=True)
            }
            beyond_width = [columns.pop(at) for at in self._beyond_width]
            if len(table) != count_lines(text) or not all(_blanks(column).all() for column in beyond_width):
                return None
            if label in columns and _has_lost_digits(columns[label]):
                continue
            if _has_blank_row(columns):
                return None
            return Piece(columns, line + np.arange(len(table)))
        return None

    def _is_data(self, row: Row) -> bool:
        """Whether the row is to be kept. One that is neither data, blank nor a comment is refused."""
        source = self._source
        line, cells = row
        if dialect.is_blank(cells):
            if not source.context.predicting:
                return False
            # Each row needs a prediction, even one that has only gaps.
            if len(cells) > 1 or self._width == 1:
                return True
            source.notes.append(f"{source.path} has empty lines, which are no rows and get no prediction")
            return False
        if len(cells) >= self._width and dialect.is_blank(cells[self._width :]):
            return True
        if cells[0].startswith("# ") or cells[0] == "#":
            source.notes.append(f"{source.path}: lines that start with # were skipped as comments")
            return False
        raise InputError(
            f"{source.where(line)} has {len(cells)} values, but the table has {self._width} columns. "
            "Correct the line; values that hold the separator need quotes."
        )


def _has_lost_digits(labels: pa.Array) -> bool:
    """Whether some labels are too long for the floats that they were read as."""
    if labels.type != pa.float64():
        return False
    values = pa.RecordBatch.from_arrays([labels], [""]).to_tensor(null_to_nan=True).to_numpy()
    return bool((np.abs(values) >= LONG).any())


def _blanks(column: pa.Array) -> Array:
    """For each row, whether its cell is blank. For numbers without a gap, one False stands for all rows."""
    if column.type == pa.float64():
        return np.array(column.is_null().to_pylist() if column.null_count else [False])
    coded = column.dictionary_encode()
    value_is_blank = np.array([not text.strip() for text in coded.dictionary.to_pylist()])
    codes: Array = np.from_dlpack(coded.indices)
    return value_is_blank[codes]


def _has_blank_row(columns: dict[int, pa.Array]) -> bool:
    blank_so_far = np.ones(1, bool)
    # Numbers come first, since one column of them without a gap settles it at no cost.
    for column in sorted(columns.values(), key=lambda column: column.type != pa.float64()):
        blank_so_far = blank_so_far & _blanks(column)
        if not blank_so_far.any():
            return False
    return True
