"""Finding where a table's data starts, and the column names above it."""

import re
from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.cells import NumberFormat
from ...formats.dialect import Row
from ...formats.spelling import fold
from .columns import LABEL_NAMES

_MOST_TITLE_ROWS = 50  # the header is looked for among this many rows
_FEWEST_TYPICAL_ROWS = 8  # fewer say nothing of what is usual in a column
_MOST_INDEX_REPEATS = 4  # on average; whole numbers that repeat more often are codes, not an index after a join

# Cells are parsed one by one here, so these bound the time that a large table takes.
_TYPE_CELLS = 100_000  # decide the columns' types
_TYPE_ROWS = 20  # are looked at however wide the table is, and settle a column if all are numbers
_RANGE_COLUMNS = 50  # are compared with a row of numbers that may be names
_RANGE_ROWS = 200  # give each of those columns' range

_COMMENT_START = re.compile(r"#|%|```|sep=")


class Header(NamedTuple):
    """What lies above a table's data."""

    names: list[str] | None  # None if the table has no header
    data_start: int  # the index in the sample of the first row of data
    skipped_lines: list[int]  # titles and the like
    note: str | None = None


class Hints(NamedTuple):
    """What the options, the training data or other sites say of the columns. All texts are folded."""

    names: Collection[str] = ()  # a row with any of these words is the header
    features: Collection[str] = ()  # a row with all of these, which may be numbers, is the header too
    categories: Collection[str] = ()  # values of text columns, which mark a row as data


class _Counts(NamedTuple):
    """What one row has in the columns that hold numbers."""

    words: int
    numbers: int

    @property
    def mostly_words(self) -> bool:
        return self.words > self.numbers


def _holds_numbers(values: list[str], numbers: NumberFormat) -> bool | None:
    if values and all(map(numbers.is_number, values[:_TYPE_ROWS])):
        return True
    filled = [value for value in values if not numbers.is_missing(value)]
    if not filled:
        return None
    return 2 * sum(map(numbers.is_number, filled)) > len(filled)


def numeric_columns(rows: list[Row], width: int, numbers: NumberFormat) -> list[bool | None]:
    """Whether most of each column's values are numbers; None if it has no values."""
    full_rows = [row.cells for row in rows if len(row.cells) >= width]
    sample = full_rows[: max(_TYPE_ROWS, _TYPE_CELLS // width)]
    return [_holds_numbers([cells[column] for cells in sample], numbers) for column in range(width)]


def is_index(rows: list[Row], numbers: NumberFormat) -> bool:
    """Whether the first column could name the rows: whole numbers, which a join may repeat, or distinct texts."""
    column = [row.cells[0].strip() for row in rows]
    distinct = len(set(column))
    if all(cell.isdecimal() for cell in column):
        return len(column) < _MOST_INDEX_REPEATS * distinct
    return distinct == len(column) and not any(map(numbers.is_number, column))


def find_header(
    path: str, rows: list[Row], width: int, numbers: NumberFormat, has_header: bool | None, hints: Hints
) -> Header:
    """`rows` are the file's first, and mostly have `width` cells. `has_header` is what the user said, if anything."""
    if has_header is False:
        return Header(None, 0, [])
    return _HeaderSearch(path, rows, width, numbers, hints).find(header_promised=bool(has_header))


def _without_comment_sign(row: Row, width: int) -> Row:
    """numpy.savetxt puts "# " before the names, which is a cell of its own if spaces separate them."""
    if row.cells[0] in ("#", "%") and len(row.cells) == width + 1:
        return Row(row.line, row.cells[1:])
    return row


class _HeaderSearch:
    """Compares the rows at the top of a table with those further down. `at` is always a row's index in the sample."""

    def __init__(self, path: str, rows: list[Row], width: int, numbers: NumberFormat, hints: Hints) -> None:
        self.path = path
        self.width = width
        self.numbers = numbers
        self.hints = hints
        self.rows = [_without_comment_sign(row, width) for row in rows]
        surely_data = rows[min(len(rows) // 2, _MOST_TITLE_ROWS) :]
        self.holds_numbers = numeric_columns(surely_data, width, numbers)
        # Separators at the ends of the rows make empty columns, which a header need not name.
        filled = [column for column, kind in enumerate(self.holds_numbers) if kind is not None]
        self.filled_width = filled[-1] + 1 if filled else 1

    def find(self, header_promised: bool) -> Header:
        start = self.first_table_row(header_promised)
        skipped_lines = [row.line for row in self.rows[:start]]
        counts = self.count(start)
        clearly_names = self.has_known_names(start) or counts.mostly_words
        if start and not clearly_names:
            names = self.short_header_above(start)
            if names:
                return Header(names, start, skipped_lines[:-1])

        note = None
        if clearly_names or header_promised:
            is_header = True
        elif counts.words:
            raise self.ambiguous(start, "has both words and numbers above columns of numbers")
        elif any(self.holds_numbers):
            is_header, note = self.judge_row_of_numbers(start)
        else:
            is_header = self.is_header_of_text_columns(start)
        if not is_header:
            return Header(None, start, skipped_lines, note)
        first, *others = self.rows[start].cells
        return Header([first.lstrip("#% ") or first, *others], start + 1, skipped_lines, note)

    def ambiguous(self, at: int, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.rows[at].line} {cause}. Add --header if it names the columns, or --no-header if "
            "it is data."
        )

    def count(self, at: int) -> _Counts:
        """The row's words and numbers in the columns that hold numbers."""
        cells = zip(self.rows[at].cells, self.holds_numbers, strict=False)
        values = [cell for cell, numeric in cells if numeric and not self.numbers.is_missing(cell)]
        numbers = sum(map(self.numbers.is_number, values))
        return _Counts(words=len(values) - numbers, numbers=numbers)

    def below(self, at: int, column: int) -> list[str]:
        """A column's cells in the later rows."""
        return [row.cells[column].strip() for row in self.rows[at + 1 :] if len(row.cells) >= self.filled_width]

    def is_title(self, at: int) -> bool:
        """Whether the row is a title or a comment, perhaps padded with empty cells to the table's width."""
        cells = self.rows[at].cells
        if all(self.numbers.is_number(cell) or self.numbers.is_missing(cell) for cell in cells):
            return False
        if len(cells) < self.filled_width:
            return True
        if _COMMENT_START.match(cells[0].strip()) and len(cells) != self.width:
            return True
        filled = {column: cell.strip() for column, cell in enumerate(cells[: self.filled_width]) if cell.strip()}
        if 2 * len(filled) > self.filled_width or self.count(at).numbers:
            return False

        # A few words among empty cells could also be a row of data with many gaps.
        if any(self.holds_numbers[column] for column in filled):
            return True
        has_usual_value = any(
            cell in self.below(at, column) or fold(cell) in self.hints.categories for column, cell in filled.items()
        )
        starts_at_left = 0 in filled
        return starts_at_left and not has_usual_value

    def has_known_names(self, at: int) -> bool:
        cells = self.rows[at].cells
        if len(cells) < self.filled_width:
            return False
        folded = set(map(fold, cells))
        has_all_features = bool(self.hints.features) and folded.issuperset(self.hints.features)
        return has_all_features or not folded.isdisjoint(self.hints.names)

    def first_table_row(self, header_promised: bool) -> int:
        """The header, or else the first row of data."""
        candidates = range(min(len(self.rows), _MOST_TITLE_ROWS))
        start = next((at for at in candidates if not self.is_title(at) or self.has_known_names(at)), 0)
        # Export details can be as wide as the table. The last row of words before the numbers names the columns.
        word_rows = list(takewhile(lambda at: self.count(at).mostly_words, candidates[start:]))
        known_rows = [at for at in word_rows if self.has_known_names(at)]
        if len(word_rows) > 1 and known_rows != [word_rows[-1]] and not header_promised:
            first_line = self.rows[word_rows[0]].line
            last_line = self.rows[word_rows[-1]].line
            raise InputError(
                f"{self.path}: lines {first_line} to {last_line} all hold words where the data has numbers, so the "
                f"column names are unclear. Remove the extra lines, or use --skip-rows {last_line - 1} if the last "
                "has the names."
            )
        return word_rows[-1] if known_rows else start

    def short_header_above(self, start: int) -> list[str] | None:
        """The names above the data, if they leave out the first column's, as R's do, and so passed for a title."""
        line, cells = self.rows[start - 1]
        is_comment = _COMMENT_START.match(cells[0].strip())
        all_words = all(cell.strip() and not self.numbers.is_number(cell) for cell in cells)
        nearly_full = len(cells) >= 2 and self.filled_width / 2 < len(cells) < self.filled_width
        if is_comment or not all_words or not nearly_full:
            return None
        if len(cells) == self.filled_width - 1 and is_index(self.rows[start:], self.numbers):
            return ["", *cells]
        raise InputError(
            f"{self.path}: line {line} names {len(cells)} columns, but the rows have {self.filled_width}. Correct it, "
            f"or if it is a title add --skip-rows {line}."
        )

    def recurrences(self, at: int) -> list[bool]:
        """For each text column whose values repeat: whether this row's value occurs again."""
        found = []
        # The row may be short: a lone number above the table is not taken for a title.
        for column, (cell, numeric) in enumerate(zip(self.rows[at].cells, self.holds_numbers, strict=False)):
            if numeric is not False:
                continue
            cell = cell.strip()
            values = self.below(at, column)
            if cell and values and 2 * len(set(values)) <= len(values):
                found.append(cell in values)
        return found

    def is_header_of_text_columns(self, at: int) -> bool:
        """With no numbers to go by: names never recur in their columns, and values do."""
        if self.hints.names and len(self.rows) == 1:
            # The file's one row lacks the names that a header would have.
            return False
        if any(fold(cell) in self.hints.categories for cell in self.rows[at].cells):
            return False
        recurrences = self.recurrences(at)
        if 2 * sum(recurrences) > len(recurrences):
            return False
        if recurrences and not any(recurrences):
            return True
        raise self.ambiguous(at, "could be column names or a row of text")

    def stands_out(self, at: int) -> bool:
        """Whether a row's numbers are in order, as years or wavelengths are, and far from all that follow."""
        values = []
        outliers = 0
        numeric = [column for column, kind in enumerate(self.holds_numbers) if kind]
        for column in numeric[:_RANGE_COLUMNS]:
            cell = self.rows[at].cells[column]
            texts = self.below(at, column)[:_RANGE_ROWS]
            later = [self.numbers.parse(text) for text in texts if self.numbers.is_number(text)]
            if len(later) < _FEWEST_TYPICAL_ROWS or not self.numbers.is_number(cell):
                continue
            value = self.numbers.parse(cell)
            values.append(value)
            distance = max(value - max(later), min(later) - value)
            if distance > max(later) - min(later):
                outliers += 1
        if len(values) < 2:
            return False
        steps = np.diff(values)
        in_order = bool((steps > 0).all() or (steps < 0).all())
        return in_order and 2 * outliers > len(values)

    def judge_row_of_numbers(self, at: int) -> tuple[bool, str | None]:
        """For a row that has numbers wherever the data has: whether it is the header, and a note."""
        line = self.rows[at].line
        cells = [cell.strip() for cell in self.rows[at].cells]
        # pandas names unnamed columns 0, 1, 2 and so on, with or without an index before them.
        counting = [str(column) for column in range(self.width)]
        if self.width > 2 and cells in (counting, ["", *counting[:-1]]):
            raise self.ambiguous(at, "counts up from 0")
        if self.hints.features or len(self.rows) - at <= _FEWEST_TYPICAL_ROWS or len(cells) < self.filled_width:
            return False, None

        recurrences = self.recurrences(at)
        if any(recurrences):
            return False, None
        has_unique_text = bool(recurrences)
        if has_unique_text and any(fold(cell) in LABEL_NAMES for cell in cells):
            return True, f"line {line} was taken for the column names; --no-header reads it as data"
        if self.stands_out(at):
            raise self.ambiguous(at, "is unlike the rows below it")
        if has_unique_text:
            return False, f"line {line} was read as data, but its text never recurs; --header takes it for names"
        return False, None
