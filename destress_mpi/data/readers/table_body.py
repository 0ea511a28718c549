"""The rows under a table's header, cut into columns by pyarrow a piece at a time.

pyarrow tells no line numbers, so it gets only pieces in which each line is one whole row. The csv module cuts the
others: those with blank, short or long rows, or with line ends inside quotes.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...formats import dialect
from ...formats.cells import MISSING
from ...formats.spelling import fold
from ...formats.streams import Text, count_lines
from ..labels import LONG
from .arrow_columns import ColumnSource

PIECE = 2**21  # bytes
Piece = tuple[dict[int, Any], Array]  # columns by their positions, and each row's line
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?")
_GAPS = sorted({form(word) for word in MISSING for form in (str, str.upper, str.title)})


def is_fence(cells: list[str]) -> bool:
    """The first or last line of a table pasted from Markdown."""
    return len(cells) == 1 and cells[0].startswith("```")


def _single_spaced(piece: bytes) -> bytes:
    piece = piece.replace(b"\t", b" ")
    while b"  " in piece:
        piece = piece.replace(b"  ", b" ")
    return piece.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")


class Body:
    """The table has `width` columns, and most of its rows have `cells` cells; any beyond the width are empty."""

    def __init__(self, source: ColumnSource, text: Text, delimiter: str, first: int, width: int, cells: int) -> None:
        self._source, self._text, self._delimiter, self._first, self._width = source, text, delimiter, first, width
        columns, names = source.columns, list(map(str, range(cells)))
        self._label = -1 if columns.label is None else columns.label
        self._used, self._spare = source.used, list(range(width, cells))
        numeric = {*columns.numeric, *[columns.label] * columns.numeric_label} - {*columns.copied}
        texts = {names[at]: pa.string() for at in self._used + self._spare}
        self._reading = csv.ReadOptions(use_threads=False, block_size=2**30, column_names=names)
        self._conversions = [
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=_GAPS, check_utf8=False,
                decimal_point=source.numbers.decimal,
            )
            for types in (texts | {names[at]: pa.float64() for at in self._used if at in numeric}, texts)
        ]  # fmt: skip

    def pieces(self) -> Iterator[Piece]:
        carried, carried_line = b"", 0
        size = PIECE * min(8, 1 + self._width // 1000)  # pyarrow pays for each column of each piece
        for (line, piece), (following, _) in pairwise(chain(self._text.pieces(size, self._first), [(0, b"")])):
            line, piece, carried = carried_line if carried else line, carried + piece, b""
            piece = piece if following else self._without_footer(line, piece)
            if regular := self._regular(line, piece):
                yield regular
                continue
            lines, rows = [f"{text}\n" for text in piece.decode().split("\n")[:-1]], list[dialect.Row]()
            try:
                rows.extend(dialect.split_rows(self._text.path, lines, self._delimiter, line, blanks=True))
            except dialect.QuoteError as error:
                carried, carried_line = "".join(lines[error.line - line :]).encode(), error.line
                if not following or len(carried) > limits.LINE_LENGTH:
                    raise
            if rows := [row for row in rows if self._is_sample(*row)]:
                cells = [row + [""] * (self._width - len(row)) for _, row in rows]
                yield (
                    {at: pa.array([row[at] for row in cells], pa.string()) for at in self._used},
                    np.array([row[0] for row in rows]),
                )

    def _without_footer(self, line: int, piece: bytes) -> bytes:
        body, _, last = piece.rstrip().rpartition(b"\n")
        cells = next((cells for _, cells in dialect.sample_rows("", [last.decode()], self._delimiter)), [])
        for cell in cells[:2]:
            if _TOTAL.fullmatch(fold(cell)) and cell.strip().encode() not in body:
                where = self._source.where(line + count_lines(body) + bool(body))
                raise InputError(f"{where} looks like a row of totals, not a sample. Remove it.")
        if is_fence(cells) or last == b"\x1a":
            return body + b"\n" * bool(body)
        return re.sub(rb"\n\s*\Z", b"\n", piece) if piece[-2:].isspace() else piece

    def _regular(self, line: int, piece: bytes) -> Piece | None:
        spaced = _single_spaced(piece) if self._delimiter == dialect.SPACE else piece
        if not piece or not self._delimiter.isascii():
            return None
        if b'"' in piece:
            last = piece[:-1].rpartition(b"\n")[2].decode()
            padded = spaced != piece if self._delimiter == dialect.SPACE else f"{self._delimiter} ".encode() in piece
            if padded or b'\n "' in piece or not dialect.sample_rows("", [last], self._delimiter):
                return None
        parsing = csv.ParseOptions(
            delimiter=self._delimiter, newlines_in_values=b'"' in piece, ignore_empty_lines=False
        )
        for conversion in self._conversions:
            with suppress(pa.ArrowInvalid):
                table = csv.read_csv(pa.BufferReader(spaced), self._reading, parsing, conversion).combine_chunks()
                data = {
                    int(name): column.chunk(0) for name, column in zip(table.column_names, table.columns, strict=True)
                }
                if len(table) != count_lines(piece) or not all(_blanks(data.pop(at)).all() for at in self._spare):
                    return None
                if _has_lost_digits(data.get(self._label)):
                    continue
                return None if _has_blank_row(data) else (data, line + np.arange(len(table)))
        return None

    def _is_sample(self, line: int, cells: list[str]) -> bool:
        source = self._source
        if dialect.is_blank(cells):
            kept = source.context.predicting and (len(cells) > 1 or self._width == 1)
            if source.context.predicting and not kept:
                source.notes.append(f"{source.path} has empty lines, which are no rows and get no prediction")
            return kept
        if len(cells) >= self._width and dialect.is_blank(cells[self._width :]):
            return True
        if cells[0].startswith("# ") or cells[0] == "#":
            source.notes.append(f"{source.path}: lines that start with # were skipped as comments")
            return False
        raise InputError(
            f"{source.where(line)} has {len(cells)} values, but the table has {self._width} columns. "
            "Correct the line; values that hold the separator need quotes."
        )


def _has_lost_digits(labels: Any) -> bool:
    if labels is None or labels.type != pa.float64():
        return False
    values = pa.RecordBatch.from_arrays([labels], [""]).to_tensor(null_to_nan=True).to_numpy()
    return bool((np.abs(values) >= LONG).any())


def _blanks(column: Any) -> Array:
    if column.type == pa.float64():
        return np.array(column.is_null().to_pylist() if column.null_count else [False])
    coded = column.dictionary_encode()
    rows: Array = np.from_dlpack(coded.indices)
    return np.array([not text.strip() for text in coded.dictionary.to_pylist()])[rows]


def _has_blank_row(data: dict[int, Any]) -> bool:
    blank = np.ones(1, bool)
    for column in sorted(data.values(), key=lambda column: column.type != pa.float64()):
        if not (blank := blank & _blanks(column)).any():
            return False
    return True
