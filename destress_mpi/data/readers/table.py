"""Delimited text: CSV, TSV and space-separated matrices, as people and spreadsheets save them."""

from collections.abc import Iterator

from ... import limits
from ...errors import InputError, listing
from ...formats import dialect
from ...formats.blocks import rows_per_block
from ...formats.cells import find_decimal_mark
from ...formats.dialect import Row
from ...formats.opening import Text
from ...formats.spelling import fold
from .arrow.arrow_columns import ColumnSource, number_format
from .base import Block, ReadContext
from .columns import Columns, numbered
from .header import Header, Hints, find_header, is_index, numeric_columns
from .table_body import Body, is_fence

# The columns' statistics are summed block by block. Other sizes would change the last bits of the scaled rows, and
# a stored run could then not be resumed from its raw file.
BLOCK_CELLS = 2**16
BLOCK_ROWS = 4096

# The width comes from the end of the sample, since titles and comments at its start may outnumber a few rows.
_SHORT_SAMPLE = 100  # rows; of such a sample, the second half counts
_WIDTH_ROWS = 200  # of a longer sample, this many last rows count
_NAME_ROWS = 3  # are searched for the columns that options name, before the header is known


def _table_width(path: str, rows: list[Row]) -> int:
    """The usual number of cells in a row of data."""
    last_rows = rows[-_WIDTH_ROWS:] if len(rows) > _SHORT_SAMPLE else rows[len(rows) // 2 :]
    width = dialect.usual_width(last_rows).cells
    # There is room for a label, and for an index or a separator at the end.
    if width > limits.COLUMNS + 2:
        raise InputError(f"{path} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
    return width


class TableSource(ColumnSource):
    """A table whose delimiter, decimal mark, header and column types are found from a sample of its first lines."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        super().__init__(text.path, context)
        reading = context.reading
        self.location_unit = "line"
        self.guessed_delimiter = not reading.delimiter
        sample = dialect.sample_of(line for at, line in enumerate(text.lines()) if at >= reading.skip_rows)
        self._delimiter = dialect.find_delimiter(self.path, sample, reading.delimiter)
        rows = self._sample_rows(sample)
        width = _table_width(self.path, rows)

        self.decimal = reading.decimal or self._find_decimal_mark(rows, width)
        self.numbers = number_format(context, self.decimal)
        header = self._find_header(rows, width)
        data = rows[header.data_start :]
        self.columns = self._find_columns(header, data, width)

        self.first_line = data[0].line
        body_line = self.first_line
        if context.predicting:
            body_line = self._first_line_with_blanks(sample, above=rows[: header.data_start])
        self._body = Body(self, text, self._delimiter, body_line, width)

    def _sample_rows(self, sample: list[str]) -> list[Row]:
        rows = dialect.sample_rows(self.path, sample, self._delimiter, self.context.reading.skip_rows + 1)
        rows = [row for row in rows if not is_fence(row.cells)]
        if not rows:
            # If the cause is a quote that is never closed, this raises the error that says so.
            next(dialect.split_rows(self.path, sample, self._delimiter), None)
            raise InputError(f"{self.path} has no data rows.")
        return rows

    def _find_decimal_mark(self, rows: list[Row], width: int) -> str | None:
        full_rows = [row.cells for row in rows if len(row.cells) == width]
        ignored = self._columns_not_read_as_numbers(full_rows)
        values = ([cell for at, cell in enumerate(cells) if at not in ignored] for cells in full_rows)
        # With one column, the delimiter is only a default and says nothing of the file.
        delimiter = self._delimiter if width > 1 else ""
        return find_decimal_mark(self.path, values, self.context.decimal, delimiter, self.notes)

    def _columns_not_read_as_numbers(self, rows: list[list[str]]) -> set[int]:
        """Codes such as 1.234 in these say nothing of the decimal mark."""
        reading = self.context.reading
        names = [*reading.drop, *reading.categorical]
        if reading.subject:
            names.append(reading.subject)
        if self.context.schema:
            names += self.context.schema.categories
        folded = set(map(fold, names))
        if not folded:
            return set()
        return {at for cells in rows[:_NAME_ROWS] for at, cell in enumerate(cells) if fold(cell) in folded}

    def _hints(self) -> Hints:
        reading = self.context.reading
        schema = self.context.schema
        layout = features = self.context.site_header
        categories = []
        if schema:
            layout = schema.layout
            features = [*schema.numeric, *schema.categories] or numbered(schema.width)
            categories = [value for values in schema.categories.values() for value in values]
        names = [*reading.named_columns, *self.context.keep, *layout]
        return Hints(
            names={fold(name) for name in names if not self.numbers.is_number(name)},
            features=set(map(fold, features)),
            categories=set(map(fold, categories)),
        )

    def _find_header(self, rows: list[Row], width: int) -> Header:
        header = find_header(self.path, rows, width, self.numbers, self.context.reading.header, self._hints())
        if header.data_start >= len(rows):
            raise InputError(f"{self.path} has no data rows.")
        if header.skipped_lines:
            self.notes.append(f"{self.path}: skipped above the table: line {listing(header.skipped_lines)}")
        if header.note:
            self.notes.append(f"{self.path}: {header.note}")
        return header

    def _find_columns(self, header: Header, data: list[Row], width: int) -> Columns:
        holds_numbers = numeric_columns(data, width, self.numbers)
        names = self._column_names(header, holds_numbers)
        holds_numbers = holds_numbers[: len(names)]
        if not header.names:
            return Columns(self, self.context, None, holds_numbers)
        # pandas and R write an index as a first column without a name.
        has_index = len(names) > 1 and not names[0].strip() and is_index(data, self.numbers)
        return Columns(self, self.context, names, holds_numbers, index=[0] if has_index else [])

    def _column_names(self, header: Header, holds_numbers: list[bool | None]) -> list[str]:
        """The name of each column, blank if it has none. A separator at the end of every row makes no column."""
        names = list(header.names or [""] * len(holds_numbers))
        filled = {at for at, kind in enumerate(holds_numbers) if kind is not None}
        fewest = 1
        schema = self.context.schema
        if schema and not header.names:
            # The last of the training data's columns may be empty here.
            fewest = schema.width + len(schema.categories)
        while len(names) > fewest and not names[-1].strip() and len(names) - 1 not in filled:
            names.pop()
        if len(names) > len(holds_numbers) or any(at >= len(names) for at in filled):
            raise InputError(
                f"{self.path}: the header names {len(names)} columns, but the rows have {len(holds_numbers)}. Correct "
                "it; values that hold the separator need quotes."
            )
        return names

    def _first_line_with_blanks(self, sample: list[str], above: list[Row]) -> int:
        """Where the data starts if blank rows at its top count too, as they do when each row needs a prediction."""
        sample_start = self.context.reading.skip_rows + 1
        last_above = above[-1].line if above else 0
        lines = sample[: self.first_line - sample_start]
        for row in dialect.split_rows(self.path, lines, self._delimiter, sample_start, blanks=True):
            if row.line > last_above and not is_fence(row.cells):
                return row.line
        return self.first_line

    def blocks(self) -> Iterator[Block]:
        """Blocks of one size, wherever the pieces of text happen to end."""
        size = min(BLOCK_ROWS, rows_per_block(len(self.layout), BLOCK_CELLS))
        unfinished = None
        for piece in self._body.pieces():
            block = self.block(piece.columns, piece.lines)
            if unfinished:
                lacking = size - len(unfinished)
                unfinished = unfinished + block[:lacking]
                if len(unfinished) < size:
                    continue
                yield unfinished
                block = block[lacking:]
            end = len(block) - len(block) % size
            for start in range(0, end, size):
                yield block[start : start + size]
            unfinished = block[end:]
        if unfinished:
            yield unfinished
