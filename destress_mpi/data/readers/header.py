"""Finding where a table's data starts, and the column names above it."""

import operator
import re
from collections.abc import Collection
from typing import NamedTuple

from ...errors import InputError
from .cells import NumberFormat, is_missing
from .columns import fold
from .dialect import Row

PREAMBLE_ROWS = 50


class Top(NamedTuple):
    names: list[str] | None
    start: int  # index of the first data row in the sample
    skipped: list[int]  # lines of titles and the like


def numeric_columns(rows: list[Row], width: int, numbers: NumberFormat) -> list[bool | None]:
    """Whether most of each column's values are numbers; None if it has none."""
    sample = [cells for _, cells in rows if len(cells) >= width][: max(20, 100_000 // width)]
    kinds: list[bool | None] = []
    for position in range(width):
        values = [cells[position] for cells in sample if not is_missing(cells[position])]
        kinds.append(2 * sum(map(numbers.is_number, values)) > len(values) if values else None)
    return kinds


def _ambiguous(path: str, line: int, cause: str) -> InputError:
    return InputError(
        f"{path}, line {line} {cause}. Add --header if it names the columns, or --no-header if it is data."
    )


def _names_text_columns(path: str, rows: list[Row]) -> bool:
    """With no numbers to go by: names never recur in their columns, and values do."""
    line, first = rows[0]
    columns = list(zip(*(cells for _, cells in rows[1:] if len(cells) == len(first)), strict=True))
    telling = [
        (name, column) for name, column in zip(first, columns, strict=False) if 2 * len(set(column)) <= len(column)
    ]
    recurring = [name in column for name, column in telling]
    if not recurring or (any(recurring) and 2 * sum(recurring) <= len(recurring)):
        raise _ambiguous(path, line, "could be column names or a row of text")
    return not any(recurring)


def find_top(
    path: str, rows: list[Row], width: int, numbers: NumberFormat, header: bool | None, known: Collection[str]
) -> Top:
    """`known` holds folded names that the user or the training data gave; a row with one of them is the header."""
    kinds = numeric_columns(rows[min(len(rows) // 2, PREAMBLE_ROWS) :], width, numbers)
    used = max((position + 1 for position, kind in enumerate(kinds) if kind is not None), default=1)

    def filled(cells: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in cells)

    def words_and_numbers(cells: list[str]) -> tuple[int, int]:
        values = [cell for cell, kind in zip(cells, kinds, strict=False) if kind and not is_missing(cell)]
        count = sum(map(numbers.is_number, values))
        return len(values) - count, count

    def is_title(cells: list[str]) -> bool:
        remark = re.match(r"#|%|```|sep=", cells[0].strip())
        sparse = len(cells) < used or (2 * filled(cells) <= used and not words_and_numbers(cells)[1])
        numbers_only = all(numbers.is_number(cell) or is_missing(cell) for cell in cells)
        return not numbers_only and (sparse or bool(remark and len(cells) != width))

    def is_known(cells: list[str]) -> bool:
        return len(cells) >= used and any(fold(cell) in known for cell in cells)

    if header is False:
        return Top(None, 0, [])
    top = rows[:PREAMBLE_ROWS]
    start = next((at for at, (_, cells) in enumerate(top) if not is_title(cells) or is_known(cells)), 0)
    # Export details can be as wide as the table. The last row of words before the numbers names the columns.
    worded = [at for at in range(start, len(top)) if operator.gt(*words_and_numbers(top[at][1]))]
    run = [at for offset, at in enumerate(worded) if at == start + offset]
    named = [at for at in run or [start] if is_known(top[at][1])]
    if len(run) > 1 and named != run[-1:] and not header:
        lines = [top[at][0] for at in run]
        raise InputError(
            f"{path}: lines {lines[0]} to {lines[-1]} all hold words where the data has numbers, so the column names "
            f"are unclear. Remove the extra lines, or use --skip-rows {lines[-1] - 1} if the last has the names."
        )
    start = run[-1] if named and run else start
    line, first = rows[start]
    words, count = words_and_numbers(first)
    if header or named or words > count:
        has_names = True
    elif words:
        raise _ambiguous(path, line, "has both words and numbers above columns of numbers")
    elif width > 2 and [cell.strip() for cell in first] in (
        [*map(str, range(width))],
        ["", *map(str, range(width - 1))],
    ):
        raise _ambiguous(path, line, "counts up from 0")
    else:
        has_names = not any(kinds) and not (known and len(rows) == 1) and _names_text_columns(path, rows[start:])
    skipped = [line for line, _ in rows[:start]]
    return Top([first[0].lstrip("#% "), *first[1:]] if has_names else None, start + has_names, skipped)
