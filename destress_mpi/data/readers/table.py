"""Delimited text: CSV, TSV and space-separated matrices, as people and spreadsheets save them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from operator import itemgetter

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...options import Reading
from ..schema import Schema
from . import dialect, streams
from .base import Block, Source
from .cells import NumberFormat, category, label_text
from .columns import Columns, fold, numbered
from .dialect import Row
from .header import find_top, numeric_columns

BLOCK_CELLS = 2**16
BLOCK_ROWS = 4096
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?")


class TableSource(Source):
    kind, place = "table", "line"

    def __init__(self, path: str, encoding: str, reading: Reading, schema: Schema | None, labelled: bool) -> None:
        super().__init__(path)
        self._encoding = encoding
        sample = dialect.sample_of(self._lines(reading.skip_rows + 1))
        self._delimiter = dialect.find_delimiter(path, sample, reading.delimiter)
        rows = dialect.sample_rows(path, sample, self._delimiter, reading.skip_rows + 1)
        rows = [row for row in rows if not _is_fence(row[1])]
        if not rows:
            next(dialect.split_rows(path, sample, self._delimiter), None)  # names a quote that is never closed
            raise InputError(f"{path} has no data rows.")
        width = dialect.usual_width(rows[-200:] if len(rows) > 100 else rows[len(rows) // 2 :])[0]
        if width > limits.COLUMNS + 2:
            raise InputError(f"{path} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
        self._numbers = NumberFormat.infer(path, [cells for _, cells in rows if len(cells) == width], reading.decimal)

        known = [reading.label or "", *reading.drop, *reading.categorical, *(schema.layout if schema else [])]
        known = [fold(name) for name in known if name and not self._numbers.is_number(name)]
        top = find_top(path, rows, width, self._numbers, reading.header, set(known))
        if top.start >= len(rows):
            raise InputError(f"{path} has no data rows.")
        if top.skipped:
            self.notes.append(f"{path}: skipped above the table: line {listing(top.skipped)}")
        self._first_line = rows[top.start][0]
        kinds = numeric_columns(rows[top.start :], width, self._numbers)
        names = self._name_columns(top.names, kinds)
        self._width = len(names)
        self._columns = Columns(
            path, names, top.names is not None, reading, schema, labelled, lambda at: kinds[at] is not False
        )
        self._columns.describe(self)

    def _name_columns(self, header: list[str] | None, kinds: list[bool | None]) -> list[str]:
        """A separator at the end of every row makes no column."""
        names = list(header or [""] * len(kinds))
        while len(names) > 1 and not names[-1].strip() and (len(names) > len(kinds) or kinds[len(names) - 1] is None):
            names.pop()
        if len(names) > len(kinds) or any(kind is not None for kind in kinds[len(names) :]):
            raise InputError(
                f"{self.path}: the header names {len(names)} columns, but the rows have {len(kinds)}. Correct it; "
                "values that hold the separator need quotes."
            )
        return names if header else numbered(len(names))

    def _lines(self, first: int) -> Iterator[str]:
        return islice(streams.lines(self.path, self._encoding), first - 1, None)

    def blocks(self) -> Iterator[Block]:
        rows = dialect.split_rows(self.path, self._lines(self._first_line), self._delimiter, self._first_line)
        step = max(1, min(BLOCK_ROWS, BLOCK_CELLS // self._width))
        batch = list(islice(rows, step))
        while batch:
            following = list(islice(rows, step))
            if not following:
                batch = self._without_footer(batch)
            if batch:
                yield self._block(batch)
            batch = following

    def _without_footer(self, rows: list[Row]) -> list[Row]:
        rows = rows[:-1] if _is_fence(rows[-1][1]) else rows
        if rows and any(_TOTAL.fullmatch(fold(cell)) for cell in rows[-1][1][:2]):
            line, last = rows[-1]
            if not any(
                cells[:2].count(cell) for _, cells in rows[:-1] for cell in last[:2] if _TOTAL.fullmatch(fold(cell))
            ):
                raise InputError(f"{self.path}, line {line} looks like a row of totals, not a sample. Remove it.")
        return rows

    def _block(self, rows: list[Row]) -> Block:
        lines, cells = np.array([line for line, _ in rows]), [row for _, row in rows]
        if set(map(len, cells)) != {self._width}:
            for line, row in rows:
                if len(row) < self._width or any(cell.strip() for cell in row[self._width :]):
                    raise InputError(
                        f"{self.where(line)} has {len(row)} values, but the table has {self._width} columns. "
                        "Correct the line; values that hold the separator need quotes."
                    )
        columns, labels = self._columns, None
        texts = [np.array([category(row[at]) for row in cells], object) for at in columns.text]
        if columns.label is not None and columns.numeric_label:
            labels = self._parse(cells, lines, [columns.label])[:, 0]
        elif columns.label is not None:
            clean = category if columns.literal_label else label_text
            labels = np.array([clean(row[columns.label]) for row in cells], object)
        return Block(self._parse(cells, lines, columns.numeric), texts, labels, lines)

    def _parse(self, cells: list[list[str]], lines: Array, positions: list[int]) -> Array:
        if not positions:
            return np.empty((len(cells), 0))
        picked = (
            list(map(itemgetter(*positions), cells)) if len(positions) > 1 else [(row[positions[0]],) for row in cells]
        )
        joined = "\x1f".join(map("\x1f".join, picked))
        if "_" not in joined and not (self._numbers.decimal == "," and "." in joined):
            with suppress(ValueError):  # the fast path: every cell is a plain number
                plain = joined.replace(self._numbers.decimal, ".").split("\x1f")
                return np.array(plain, float).reshape(len(cells), len(positions))
        values = np.empty((len(cells), len(positions)))
        plain_point = self._numbers.decimal == "." and "_" not in joined
        for index, row in enumerate(picked):
            with suppress(ValueError):
                if plain_point:
                    values[index] = row
                    continue
            for column, text in enumerate(row):
                try:
                    values[index, column] = self._numbers.parse(text)
                except ValueError:
                    where = self.where(lines[index], self._columns.names[positions[column]])
                    raise InputError(
                        f"{where}: {text.strip()[:40]!r} is not a number. "
                        "Correct it, or name the column in --categorical or --drop."
                    ) from None
        return values


def _is_fence(cells: list[str]) -> bool:
    """The first or last line of a table pasted from Markdown."""
    return len(cells) == 1 and cells[0].startswith("```")
