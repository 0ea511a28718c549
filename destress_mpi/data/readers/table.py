"""Delimited text: CSV, TSV and space-separated matrices, as people and spreadsheets save them."""

from collections.abc import Iterator

from ... import limits
from ...errors import InputError, listing
from ...formats import dialect
from ...formats.cells import find_decimal_mark
from ...formats.spelling import fold
from ...formats.streams import Text
from .arrow_columns import ColumnSource, number_format
from .base import Block, ReadContext
from .columns import Columns, numbered
from .header import Known, Top, find_top, is_index, numeric_columns
from .table_body import Body, is_fence

# The columns' statistics are summed block by block. Other sizes would change the last bits of the scaled rows, and
# a stored run could then not be resumed from its raw file.
BLOCK_CELLS = 2**16
BLOCK_ROWS = 4096


class TableSource(ColumnSource):
    def __init__(self, text: Text, context: ReadContext) -> None:
        super().__init__(path := text.path, context)
        reading, self.location_unit = context.reading, "line"
        sample = dialect.sample_of(line for number, line in enumerate(text.lines()) if number >= reading.skip_rows)
        delimiter = dialect.find_delimiter(path, sample, reading.delimiter)
        self.guessed_delimiter = not reading.delimiter
        rows = [
            row for row in dialect.sample_rows(path, sample, delimiter, reading.skip_rows + 1) if not is_fence(row[1])
        ]
        if not rows:
            next(dialect.split_rows(path, sample, delimiter), None)  # names a quote that is never closed
            raise InputError(f"{path} has no data rows.")
        width = dialect.usual_width(rows[-200:] if len(rows) > 100 else rows[len(rows) // 2 :])[0]
        if width > limits.COLUMNS + 2:
            raise InputError(f"{path} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
        full = self._without_codes([cells for _, cells in rows if len(cells) == width])
        self.decimal = reading.decimal or find_decimal_mark(
            path, full, context.decimal, delimiter * (width > 1), self.notes
        )
        self.numbers = number_format(context, self.decimal)
        top = find_top(path, rows, width, self.numbers, reading.header, self._known())
        if top.start >= len(rows):
            raise InputError(f"{path} has no data rows.")
        self.notes += [f"{path}: skipped above the table: line {listing(top.skipped)}"] * bool(top.skipped)
        self.notes += [f"{path}: {top.note}"] * bool(top.note)
        kinds = numeric_columns(data := rows[top.start :], width, self.numbers)
        names = self._names(top, kinds)
        index = [0] if top.names and not names[0].strip() and len(names) > 1 and is_index(data, self.numbers) else []
        self.columns = Columns(self, context, names if top.names else None, kinds[: len(names)], index)
        self.first_line = first = data[0][0]
        if context.predicting:  # blank rows at the top count too
            lines = dialect.split_rows(
                path, sample[: first - reading.skip_rows - 1], delimiter, reading.skip_rows + 1, True
            )
            above = rows[top.start - 1][0] if top.start else 0
            first = next((line for line, cells in lines if line > above and not is_fence(cells)), first)
        self._body = Body(self, text, delimiter, first, len(names), width)

    def _without_codes(self, rows: list[list[str]]) -> Iterator[list[str]]:
        """Columns that are not read as numbers say nothing of the decimal mark."""
        reading, schema = self.context.reading, self.context.schema
        names = set(map(fold, [*reading.drop, *reading.categorical, *(schema.categories if schema else [])]))
        codes = {at for cells in rows[:3] for at, cell in enumerate(cells) if names and fold(cell) in names}
        return ([cell for at, cell in enumerate(cells) if at not in codes] for cells in rows)

    def _known(self) -> Known:
        reading, schema = self.context.reading, self.context.schema
        layout = schema.layout if schema else self.context.site_header
        names = [reading.label or "", *reading.drop, *reading.categorical, *self.context.keep, *layout]
        features = [*schema.numeric, *schema.categories] if schema else layout
        return Known(
            {fold(name) for name in names if name and not self.numbers.is_number(name)},
            set(map(fold, features or numbered(schema.width if schema else 0))),
            {fold(value) for values in (schema.categories.values() if schema else []) for value in values},
        )

    def _names(self, top: Top, kinds: list[bool | None]) -> list[str]:
        """A separator at the end of every row makes no column."""
        names = list(top.names or [""] * len(kinds))
        least = (
            1
            if top.names or not self.context.schema
            else self.context.schema.width + len(self.context.schema.categories)
        )
        while (
            len(names) > least and not names[-1].strip() and (len(names) > len(kinds) or kinds[len(names) - 1] is None)
        ):
            names.pop()
        if len(names) > len(kinds) or any(kind is not None for kind in kinds[len(names) :]):
            raise InputError(
                f"{self.path}: the header names {len(names)} columns, but the rows have {len(kinds)}. Correct it; "
                "values that hold the separator need quotes."
            )
        return names

    def blocks(self) -> Iterator[Block]:
        step, rest = max(1, min(BLOCK_ROWS, BLOCK_CELLS // len(self.layout))), None
        for piece in self._body.pieces():
            block = self.block(*piece)
            if rest:
                rest, block = rest + block[: step - len(rest)], block[step - len(rest) :]
                if len(rest) < step:
                    continue
                yield rest
            whole = len(block) - len(block) % step
            yield from (block[start : start + step] for start in range(0, whole, step))
            rest = block[whole:]
        if rest:
            yield rest
