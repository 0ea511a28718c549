"""Columns and labels that can be read, but are probably not meant as they are."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...formats.cells import NumberFormat
from ...formats.spelling import is_id_name, lookalike_notes
from ..readers.base import column_phrase

ID_ROWS = 20  # a text column with no repeat in this many rows is refused as an ID; in fewer it may be chance
FEW_ROWS = 10  # fewer rows than this show nothing, so they get no note on how often their values repeat

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_FORMS = (
    r"\d{4}[-/.]\d\d?([-/.]\d\d?\b.*|[-/.]\d\dT.*)?",  # 2025-01, 2025-01-31 or 2025-01-31T12:00
    r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b.*",  # 31/1/2025
    r"\d\d?:\d\d(:[\d.]+)? ?([ap]m)?",  # 9:30 pm
    rf"(\w+,? )?(\d\d?\.?[- ]{_MONTH}|{_MONTH}[- ]\d+)\b.*",  # Fri, 31 Jan 2025 or January 31
)
_DATE = re.compile("|".join(_DATE_FORMS), re.IGNORECASE)
_NUMBER_WITH_UNIT = re.compile(r"\D{0,3}[\d.,]+\D{0,5}")


@dataclass
class RowNumberFinder:
    """Finds the columns that hold each whole number of a range once, as row numbers do in any order.

    The first block names the candidates: whole numbers with no repeat. Of the later blocks only the range is kept.
    """

    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)  # each candidate's lowest and highest value
    rows: int = 0

    def add(self, numbers: Array) -> None:
        if not self.rows:
            whole = np.flatnonzero((numbers == np.rint(numbers)).all(axis=0))
            steps = np.diff(np.sort(numbers[:, whole], axis=0), axis=0)
            candidates = whole[steps.all(axis=0)]
            self.ranges = dict.fromkeys(candidates.tolist(), (np.inf, -np.inf))
        for column, (low, high) in self.ranges.items():
            values = numbers[:, column]
            self.ranges[column] = (min(low, values.min()), max(high, values.max()))
        self.rows += len(numbers)

    def columns(self) -> set[int]:
        if self.rows < FEW_ROWS:
            return set()
        return {column for column, (low, high) in self.ranges.items() if high - low + 1 == self.rows}


def id_notes(names: list[str], row_number_columns: set[int]) -> list[str]:
    """Notes on the numeric columns that look like IDs, by their values or their names."""
    likely_ids = [name for column, name in enumerate(names) if column in row_number_columns or is_id_name(name)]
    return [f"{name!r} is used as a feature; if it is an ID, --drop it" for name in likely_ids]


def mostly_match(values: Collection[str], pattern: re.Pattern[str]) -> bool:
    matches = sum(1 for value in values if pattern.fullmatch(value))
    return 2 * matches > len(values)


def _mostly_numbers(values: Collection[str], words: Collection[str]) -> bool:
    """Whether there are several numbers among the values, and at least two for each of the `words` among them."""
    numbers = len(values) - len(words)
    return numbers >= max(2, 2 * len(words))


def hardly_repeat(values: Collection[object], rows: int) -> bool:
    """Whether the distinct values have fewer than two rows each, on average."""
    return rows >= FEW_ROWS and 2 * len(values) > rows


def _not_numbers(values: Collection[str]) -> list[str]:
    """The values that are no number with either decimal mark, sorted."""
    with_point = NumberFormat(".", True)
    with_comma = NumberFormat(",", True)
    return sorted(value for value in values if not (with_point.is_number(value) or with_comma.is_number(value)))


def text_notes(path: str, name: str, values: Collection[str], rows: int) -> list[str]:
    """At most one note on a column that is one-hot encoded without the user's asking. A plain ID is refused."""
    column = column_phrase(name)
    are_dates = mostly_match(values, _DATE)
    if rows >= ID_ROWS and len(values) == rows:
        what = "date or time" if are_dates else "text"
        raise InputError(
            f"{path}: {column} has another {what} in every row, like an ID. "
            "Leave it out with --drop, or keep it with --categorical."
        )
    if are_dates:
        return [f"{column} holds dates or times, each a category of its own, so new ones will count as none; --drop it"]

    words = _not_numbers(values)
    if _mostly_numbers(values, words):
        if not words:
            return [f"{column} holds numbers stored as text, and each number became a category"]
        return [
            f"{column} mixes numbers and {listing(map(repr, words), 3)}, and each number became a category; "
            f"if {words[0]!r} marks a gap, name it in --missing-value"
        ]
    if hardly_repeat(values, rows):
        return [f"{column} has {len(values):,} different texts in {rows:,} rows; if it is an ID, --drop it"]
    many_values = len(values) > max(FEW_ROWS, rows / 4)  # A short list of codes, such as A1 to A5, is a true category.
    if many_values and mostly_match(values, _NUMBER_WITH_UNIT):
        return [f"{column} looks like numbers with a unit or codes, such as {min(values)!r}; each became a category"]
    return []


def class_notes(classes: list[str], rows: int) -> list[str]:
    """Notes on classes that suggest a wrong label column, or one class under several names."""
    notes = []
    if hardly_repeat(classes, rows):
        notes.append(f"there are {len(classes):,} classes in {rows:,} rows; check that the right column is the label")
    words = [name for name in classes if not NumberFormat().is_number(name)]
    if words and _mostly_numbers(classes, words):
        notes.append(f"the labels mix numbers and {listing(map(repr, words), 3)}, and each became a class")
    return notes + lookalike_notes("the label", classes)
