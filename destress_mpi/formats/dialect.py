"""Cutting text into rows of cells, and finding the separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from .. import limits
from ..errors import InputError

Row = tuple[int, list[str]]  # the line it starts on, and its cells
SPACE = " "  # any run of spaces and tabs
CANDIDATES = ("\t", ";", "|", ",", SPACE)  # the first wins a tie: commas and spaces also occur inside values
SAMPLE_LINES, SAMPLE_CHARACTERS = 2000, 4 * 2**20


def sample_of(lines: Iterable[str]) -> list[str]:
    sample, size = [], 0
    for line in islice(lines, SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line)) > SAMPLE_CHARACTERS and len(sample) > 20:
            break
    return sample


class QuoteError(InputError):
    def __init__(self, path: str, line: int, cause: str) -> None:
        super().__init__(f"{path}, line {line}: {cause}. Check its quotes.")
        self.line = line

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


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
    reader = csv.reader(chain(lines, ["\x1e"]), delimiter=delimiter, skipinitialspace=True)
    start = first_line
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\x1e"):
                if cells != ["\x1e"]:
                    raise csv.Error("a quote is never closed")
            elif blanks or not is_blank(cells):
                yield start, cells
            start = reader.line_num + first_line
    except csv.Error as error:
        raise QuoteError(path, start, str(error)) from error


def sample_rows(path: str, sample: list[str], delimiter: str, first_line: int = 1) -> list[Row]:
    """Like `split_rows`, for lines that may end in the middle of a quoted cell."""
    rows: list[Row] = []
    try:
        rows.extend(split_rows(path, sample, delimiter, first_line))
    except InputError:
        return rows
    return rows


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it. Titles are short, so the wider wins a tie."""
    return max(Counter(len(cells) for _, cells in rows).items(), key=lambda item: item[::-1], default=(0, 0))


def find_delimiter(path: str, sample: list[str], given: str | None) -> str:
    if given:
        delimiter = {"tab": "\t", "\\t": "\t", "space": SPACE}.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
        return delimiter
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?\n?', sample[0], re.IGNORECASE)):
        return declared[1]
    agreement = {}
    for delimiter in CANDIDATES:
        if any(delimiter in line for line in sample[:200]):
            rows = sample_rows(path, sample[:200], delimiter)
            width, count = usual_width(rows)
            agreement[delimiter] = count / len(rows) if width > 1 else 0.0
    best = max(agreement.values(), default=0.0)
    return next((delimiter for delimiter, share in agreement.items() if best and share >= 0.75 * best), ",")
