"""Columns and labels that can be read, but are probably not meant as they are."""

import re
from collections.abc import Collection

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..formats.cells import NumberFormat
from ..formats.spelling import is_id_name, lookalike_notes
from .readers.base import column_phrase

ID_ROWS = 20  # a text column with no repeat in this many rows is an ID
FEW_ROWS = 10  # too few to show anything
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?([-/.]\d\d?\b.*|[-/.]\d\dT.*)?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}\b.*|\d\d?:\d\d(:[\d.]+)? ?([ap]m)?"
    rf"|(\w+,? )?(\d\d?\.?[- ]{_MONTH}|{_MONTH}[- ]\d+)\b.*",
    re.IGNORECASE,
)


class Counting:
    """Finds the columns that hold each whole number of a range once, as row numbers do in any order."""

    def __init__(self) -> None:
        self._ranges: dict[int, tuple[float, float]] = {}
        self._rows = 0

    def add(self, numbers: Array) -> None:
        if not self._rows:
            whole = np.flatnonzero((numbers == np.rint(numbers)).all(axis=0))
            distinct = np.diff(np.sort(numbers[:, whole], axis=0), axis=0).all(axis=0)
            self._ranges = dict.fromkeys(whole[distinct].tolist(), (np.inf, -np.inf))
        for at, (low, high) in self._ranges.items():
            self._ranges[at] = min(low, numbers[:, at].min()), max(high, numbers[:, at].max())
        self._rows += len(numbers)

    def columns(self) -> set[int]:
        return {at for at, (low, high) in self._ranges.items() if high - low + 1 == self._rows >= FEW_ROWS}


def id_notes(names: list[str], counting: set[int]) -> list[str]:
    found = (name for at, name in enumerate(names) if at in counting or is_id_name(name))
    return [f"{name!r} is used as a feature; if it is an ID, --drop it" for name in found]


def _mostly(values: Collection[str], pattern: re.Pattern[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(value)) for value in values) > len(values)


def text_notes(path: str, name: str, values: Collection[str], rows: int) -> list[str]:
    """For a column that is one-hot encoded without the user's asking."""
    column, dated = column_phrase(name), _mostly(values, _DATE)
    if ID_ROWS <= rows == len(values):
        raise InputError(
            f"{path}: {column} has another {'date or time' if dated else 'text'} in every row, like an ID. "
            "Leave it out with --drop, or keep it with --categorical."
        )
    formats = NumberFormat(".", True), NumberFormat(",", True)
    words = sorted(value for value in values if not any(numbers.is_number(value) for numbers in formats))
    if dated:
        return [f"{column} holds dates or times, each a category of its own, so new ones will count as none; --drop it"]
    if len(values) - len(words) >= max(2, 2 * len(words)):
        found = f"mixes numbers and {listing(map(repr, words), 3)}" if words else "holds numbers stored as text"
        remedy = f"; if {words[0]!r} marks a gap, name it in --missing-value" if words else ""
        return [f"{column} {found}, and each number became a category{remedy}"]
    if rows >= FEW_ROWS and 2 * len(values) > rows:
        return [f"{column} has {len(values):,} different texts in {rows:,} rows; if it is an ID, --drop it"]
    if _mostly(values, re.compile(r"\D{0,3}[\d.,]+\D{0,5}")) and len(values) > max(FEW_ROWS, rows / 4):
        return [f"{column} looks like numbers with a unit or codes, such as {min(values)!r}; each became a category"]
    return []


def class_notes(classes: list[str], rows: int) -> list[str]:
    many = rows >= FEW_ROWS and 2 * len(classes) > rows
    notes = [f"there are {len(classes):,} classes in {rows:,} rows; check that the right column is the label"] * many
    words = [name for name in classes if not NumberFormat().is_number(name)]
    if words and len(classes) - len(words) >= max(2, 2 * len(words)):
        notes.append(f"the labels mix numbers and {listing(map(repr, words), 3)}, and each became a class")
    return notes + lookalike_notes("the label", classes)
