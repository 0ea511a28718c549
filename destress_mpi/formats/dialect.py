"""Cutting text into rows of cells, and finding the separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from .. import limits
from ..errors import InputError

SPACE = " "  # as a delimiter, any run of spaces and tabs
CANDIDATES = ("\t", ";", "|", ",", SPACE)  # the first wins a tie: commas and spaces also occur inside values
FENCE = "```"  # starts the first and last line of text that was pasted from Markdown

# A table's layout is guessed from its top. These bound the time and memory that the guess takes.
SAMPLE_LINES = 2000
SAMPLE_CHARACTERS = 4 * 2**20
_FEWEST_SAMPLE_LINES = 20  # are read even if they are very long
_DELIMITER_LINES = 200  # are cut with each candidate

# An earlier candidate wins with this share of the best one's score, since titles and comments lower a true score.
_NEARLY_BEST = 0.75
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE}
_END_MARK = "\x1e"


class Row(NamedTuple):
    """The cells of one row, and the line that it starts on."""

    line: int
    cells: list[str]


class UsualWidth(NamedTuple):
    """The commonest number of cells in a row, and how many rows have it."""

    cells: int
    rows: int


class QuoteError(InputError):
    """A row that cannot be cut into cells. If the text was cut short, more of it may close the quote."""

    def __init__(self, path: str, line: int, cause: str) -> None:
        super().__init__(f"{path}, line {line}: {cause}. Check its quotes.")
        self.line = line


def sample_of(lines: Iterable[str]) -> list[str]:
    """The first lines, as many as it takes to guess a layout."""
    sample = []
    characters = 0
    for line in islice(lines, SAMPLE_LINES):
        sample.append(line)
        characters += len(line)
        if characters > SAMPLE_CHARACTERS and len(sample) > _FEWEST_SAMPLE_LINES:
            break
    return sample


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def split_rows(
    path: str, lines: Iterable[str], delimiter: str, first_line: int = 1, blanks: bool = False
) -> Iterator[Row]:
    """The rows that hold anything, and with `blanks` the others too."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_LENGTH))
    if delimiter == SPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    # The extra line shows whether a quote was left open, which the csv module would accept in silence.
    reader = csv.reader(chain(lines, [_END_MARK]), delimiter=delimiter, skipinitialspace=True)
    start = first_line
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END_MARK):
                if cells != [_END_MARK]:
                    raise csv.Error("a quote is never closed")
            elif blanks or not is_blank(cells):
                yield Row(start, cells)
            start = reader.line_num + first_line
    except csv.Error as error:
        raise QuoteError(path, start, str(error)) from error


def sample_rows(path: str, sample: list[str], delimiter: str, first_line: int = 1) -> list[Row]:
    """Like `split_rows`, for lines that may end in the middle of a quoted cell. The rows before it are kept."""
    rows: list[Row] = []
    with suppress(InputError):
        rows.extend(split_rows(path, sample, delimiter, first_line))
    return rows


def usual_width(rows: list[Row]) -> UsualWidth:
    """Titles are short, so the wider wins a tie."""
    counts = Counter(len(row.cells) for row in rows)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return UsualWidth(width, counts[width])


def _given_delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
    return delimiter


def _regularity(path: str, lines: list[str], delimiter: str) -> float:
    """The share of the rows that this delimiter cuts into the usual number of cells; 0 if that is one cell."""
    if not any(delimiter in line for line in lines):
        return 0.0
    rows = sample_rows(path, lines, delimiter)
    usual = usual_width(rows)
    return usual.rows / len(rows) if usual.cells > 1 else 0.0


def find_delimiter(path: str, sample: list[str], given: str | None) -> str:
    """The user's delimiter, or the one of Excel's `sep=` line, or the one that gives rows of one width."""
    if given:
        return _given_delimiter(given)
    if sample:
        declared = re.fullmatch(r'"?sep=([^"\n])"?\n?', sample[0], re.IGNORECASE)
        if declared:
            return declared[1]
    scores = {delimiter: _regularity(path, sample[:_DELIMITER_LINES], delimiter) for delimiter in CANDIDATES}
    best = max(scores.values())
    if not best:
        return ","
    return next(delimiter for delimiter, score in scores.items() if score >= _NEARLY_BEST * best)
