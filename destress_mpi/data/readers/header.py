"""Finding where a table's data starts, and the column names above it."""

import operator
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.cells import NumberFormat
from ...formats.dialect import Row
from ...formats.spelling import fold
from .columns import LABEL_NAMES

PREAMBLE_ROWS = 50
TELLING_ROWS = 8  # fewer say nothing of what is usual in a column


class Top(NamedTuple):
    names: list[str] | None
    start: int  # index of the first data row in the sample
    skipped: list[int]  # lines of titles and the like
    note: str | None = None


class Known(NamedTuple):
    """From the user, the training data or other sites. All is folded."""

    names: Collection[str] = ()  # a row with one of these words is the header, ...
    features: Collection[str] = ()  # and so is one with all of these, which may be numbers
    values: Collection[str] = ()  # of text columns


def numeric_columns(rows: list[Row], width: int, numbers: NumberFormat) -> list[bool | None]:
    """Whether most of each column's values are numbers; None if it has none."""
    sample, kinds = [cells for _, cells in rows if len(cells) >= width][: max(20, 100_000 // width)], []
    for position in range(width):
        values = [cells[position] for cells in sample]
        for chosen in (values[:20], values):  # the first few settle it if all are numbers
            filled = [value for value in chosen if not numbers.is_missing(value)]
            if (count := sum(map(numbers.is_number, filled))) == len(chosen):
                break
        kinds.append(2 * count > len(filled) if filled else None)
    return kinds


def is_index(rows: list[Row], numbers: NumberFormat) -> bool:
    """Whether the first column could name the rows: whole numbers, which a join may repeat, or distinct texts."""
    cells = [cells[0].strip() for _, cells in rows]
    if all(cell.isdecimal() for cell in cells):
        return 4 * len(set(cells)) > len(cells)
    return len(set(cells)) == len(cells) and not any(map(numbers.is_number, cells))


class _Search:
    def __init__(self, path: str, rows: list[Row], width: int, numbers: NumberFormat, known: Known) -> None:
        self.path, self.width, self.numbers, self.known = path, width, numbers, known
        # numpy.savetxt puts "# " before the names.
        self.rows = [
            (n, cells[1:] if cells[0] in ("#", "%") and len(cells) == width + 1 else cells) for n, cells in rows
        ]
        self.kinds = numeric_columns(rows[min(len(rows) // 2, PREAMBLE_ROWS) :], width, numbers)
        self.used = max((position + 1 for position, kind in enumerate(self.kinds) if kind is not None), default=1)

    def ambiguous(self, at: int, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.rows[at][0]} {cause}. Add --header if it names the columns, or --no-header if "
            "it is data."
        )

    def words_and_numbers(self, at: int) -> tuple[int, int]:
        cells = zip(self.rows[at][1], self.kinds, strict=False)
        values = [cell for cell, kind in cells if kind and not self.numbers.is_missing(cell)]
        count = sum(map(self.numbers.is_number, values))
        return len(values) - count, count

    def below(self, at: int, position: int) -> list[str]:
        return [cells[position].strip() for _, cells in self.rows[at + 1 :] if len(cells) >= self.used]

    def is_title(self, at: int) -> bool:
        cells = self.rows[at][1]
        if all(self.numbers.is_number(cell) or self.numbers.is_missing(cell) for cell in cells):
            return False
        if len(cells) < self.used or (re.match(r"#|%|```|sep=", cells[0].strip()) and len(cells) != self.width):
            return True
        filled = {position: cell.strip() for position, cell in enumerate(cells[: self.used]) if cell.strip()}
        if 2 * len(filled) > self.used or self.words_and_numbers(at)[1]:
            return False
        usual = any(cell in self.below(at, k) or fold(cell) in self.known.values for k, cell in filled.items())
        return any(self.kinds[position] for position in filled) or not (usual or 0 not in filled)

    def is_known(self, at: int) -> bool:
        cells = set(map(fold, self.rows[at][1]))
        named = not cells.isdisjoint(self.known.names) or (self.known.features and cells >= set(self.known.features))
        return len(self.rows[at][1]) >= self.used and bool(named)

    def first_row(self, header: bool | None) -> int:
        """The header, or else the first row of data."""
        top = range(min(len(self.rows), PREAMBLE_ROWS))
        start = next((at for at in top if not self.is_title(at) or self.is_known(at)), 0)
        # Export details can be as wide as the table. The last row of words before the numbers names the columns.
        worded = [at for at in top[start:] if operator.gt(*self.words_and_numbers(at))]
        run = [at for offset, at in enumerate(worded) if at == start + offset]
        named = [at for at in run if self.is_known(at)]
        if len(run) > 1 and named != run[-1:] and not header:
            lines = [self.rows[at][0] for at in run]
            raise InputError(
                f"{self.path}: lines {lines[0]} to {lines[-1]} all hold words where the data has numbers, so the "
                f"column names are unclear. Remove the extra lines, or use --skip-rows {lines[-1] - 1} if the last "
                "has the names."
            )
        return run[-1] if named else start

    def short_header(self, start: int) -> list[str] | None:
        """The names above the data, if they leave out the first column's, as R's do."""
        line, cells = self.rows[start - 1]
        if len(cells) >= self.used or re.match(r"#|%|```|sep=", cells[0].strip()) or not all(map(str.strip, cells)):
            return None
        if len(cells) < 2 or 2 * len(cells) <= self.used or any(map(self.numbers.is_number, cells)):
            return None
        if len(cells) == self.used - 1 and is_index(self.rows[start:], self.numbers):
            return ["", *cells]
        raise InputError(
            f"{self.path}: line {line} names {len(cells)} columns, but the rows have {self.used}. Correct it, or if "
            f"it is a title add --skip-rows {line}."
        )

    def recurring(self, at: int) -> list[bool]:
        """For each text column whose values repeat: whether this row's does."""
        columns = {k: self.below(at, k) for k, kind in enumerate(self.kinds) if kind is False}
        cells = [cell.strip() for cell in self.rows[at][1]]
        return [
            cells[k] in column for k, column in columns.items() if cells[k] and 0 < 2 * len(set(column)) <= len(column)
        ]

    def names_text_columns(self, at: int) -> bool:
        """With no numbers to go by: names never recur in their columns, and values do."""
        if any(fold(cell) in self.known.values for cell in self.rows[at][1]):
            return False
        recurring = self.recurring(at)
        if not recurring or (any(recurring) and 2 * sum(recurring) <= len(recurring)):
            raise self.ambiguous(at, "could be column names or a row of text")
        return not any(recurring)

    def stands_out(self, at: int) -> bool:
        """Whether a row's numbers are in order, as years or wavelengths are, and far from all that follow."""
        values, far = [], []
        for position in [k for k, kind in enumerate(self.kinds) if kind][:50]:
            column = [
                self.numbers.parse(cell) for cell in self.below(at, position)[:200] if self.numbers.is_number(cell)
            ]
            if len(column) >= TELLING_ROWS and self.numbers.is_number(cell := self.rows[at][1][position]):
                values.append(value := self.numbers.parse(cell))
                far.append(max(value - max(column), min(column) - value) > max(column) - min(column))
        return len(values) > 1 and abs(np.sign(np.diff(values)).sum()) == len(values) - 1 and 2 * sum(far) > len(far)

    def names_numbers(self, at: int) -> tuple[bool, str | None]:
        """For a row that has numbers wherever the data has: whether it is the header, and a note."""
        line, cells = self.rows[at]
        cells = [cell.strip() for cell in cells]
        counts = [*map(str, range(self.width))]
        if self.width > 2 and cells in (counts, ["", *counts[:-1]]):
            raise self.ambiguous(at, "counts up from 0")
        if self.known.features or len(self.rows) - at <= TELLING_ROWS or len(cells) < self.used:
            return False, None
        strange = (recurring := self.recurring(at)) and not any(recurring)
        if strange and any(fold(cell) in LABEL_NAMES for cell in cells):
            return True, f"line {line} was taken for the column names; --no-header reads it as data"
        if self.stands_out(at) and not any(recurring):
            raise self.ambiguous(at, "is unlike the rows below it")
        return False, f"line {line} was read as data, but its text never recurs; --header takes it for names" * bool(
            strange
        )


def find_top(path: str, rows: list[Row], width: int, numbers: NumberFormat, header: bool | None, known: Known) -> Top:
    if header is False:
        return Top(None, 0, [])
    search = _Search(path, rows, width, numbers, known)
    start, note = search.first_row(header), None
    (words, count), skipped = search.words_and_numbers(start), [line for line, _ in rows[:start]]
    has_names = search.is_known(start) or words > count
    if start and not has_names and (names := search.short_header(start)):
        return Top(names, start, skipped[:-1])
    if has_names or header:
        has_names = True
    elif words:
        raise search.ambiguous(start, "has both words and numbers above columns of numbers")
    elif any(search.kinds):
        has_names, note = search.names_numbers(start)
    else:
        has_names = not (known.names and len(rows) == 1) and search.names_text_columns(start)
    first = search.rows[start][1]
    return Top(
        [first[0].lstrip("#% ") or first[0], *first[1:]] if has_names else None, start + has_names, skipped, note
    )
