"""The text of one cell as a number, a category or a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError

MISSING = frozenset({"", "?", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "."})
_POSSIBLE_CLASSES = ("none", "-", ".")  # mark a gap among numbers, but may be meant as a label
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"  # a whole number with this separator between its thousands
_UNIT = re.compile(r" ?(%$|(?<!\d)(?:US|[ACR])?\$(?=.)|[$€£¥₹₽₩₪₺₫₴]|\b(?:USD|EUR|GBP|CHF|JPY)\b) ?")
_ASK_FOR_OPTION = "Say which mark is the decimal one: --decimal , or --decimal ."
_ENOUGH_VOTES = 500  # cells that prove one decimal mark; looking at more would only cost time


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def category(text: str) -> str:
    """A text cell in one spelling. Words like "none" are values here; only a blank or ? is missing."""
    text = unicodedata.normalize("NFC", text.replace("\0", "").strip())
    return "" if text == "?" else text


def label_text(text: str) -> str:
    """As `category`, but NA and its like are missing, since a class made of them is rarely meant."""
    if is_missing(text) and text.strip().lower() not in _POSSIBLE_CLASSES:
        return ""
    return category(text)


@dataclass(frozen=True)
class NumberFormat:
    """How a file writes its numbers."""

    decimal: str = "."  # the decimal mark
    settled: bool = False  # the mark is known, so the other of point and comma may group thousands
    gaps: frozenset[str] = frozenset()  # the user's own words for a missing value, in lower case
    units: bool = True  # a number may carry % or a currency's sign

    def is_missing(self, text: str) -> bool:
        return is_missing(text) or text.strip().lower() in self.gaps

    def is_number(self, text: str) -> bool:
        try:
            return not math.isnan(self.parse(text))
        except ValueError:
            return False

    def parse(self, text: str) -> float:
        """NaN if missing; ValueError if not a number."""
        value, _ = self.parse_with_unit(text)
        return value

    def parse_with_unit(self, text: str) -> tuple[float, str]:
        """The number, and the % or currency that it carries, if any. 5% is 0.05."""
        if self.is_missing(text):
            return math.nan, ""
        text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
        unit = ""
        if self.units:
            text, unit = _split_off_unit(text)
        whole, mark, fraction = text.partition(self.decimal)
        digits = self._without_grouping(whole)
        # float() would accept both, but here a point is not the decimal mark and an underscore is no separator.
        if "_" in text or "." in digits:
            raise ValueError(text)
        if mark:
            digits += "." + fraction
        if unit == "%":
            # Dividing by 100 would round twice.
            digits += "e-2"
        return float(digits), unit

    def _without_grouping(self, whole: str) -> str:
        """The part before the decimal mark, without the separators between its thousands."""
        if not self.settled:
            separator = "[ '\u2019]"
        elif self.decimal == ".":
            separator = "[ '\u2019,]"
        else:
            separator = "[ '\u2019.]"
        if re.fullmatch(_GROUPED.format(separator), whole):
            return re.sub(separator, "", whole)
        return whole


def _split_off_unit(text: str) -> tuple[str, str]:
    """The bare number and its unit."""
    unit = ""
    found = _UNIT.search(text)
    if found:
        unit = found[1]
        text = (text[: found.start()] + text[found.end() :]).strip()
    # Accountants put a negative number in brackets.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    return text, unit


def is_number_with_either_mark(text: str) -> bool:
    return NumberFormat(".").is_number(text) or NumberFormat(",").is_number(text)


class _Evidence(NamedTuple):
    """What a file's cells show of its decimal mark."""

    proven: str | None  # the mark, if some cells are numbers with it alone
    ambiguous: dict[str, str]  # for a point or a comma, a cell such as 1,234 in which it could also group thousands


def _evidence(rows: Iterable[Sequence[str]]) -> _Evidence:
    with_point = NumberFormat(".", settled=True)
    with_comma = NumberFormat(",", settled=True)
    votes = {".": 0, ",": 0}
    ambiguous: dict[str, str] = {}
    marked_cells = (text for row in rows for text in row if "," in text or "." in text)
    for text in marked_cells:
        fits_point = with_point.is_number(text)
        fits_comma = with_comma.is_number(text)
        if fits_point and fits_comma:
            sign = "," if "," in text else "."
            ambiguous.setdefault(sign, text.strip())
        elif fits_point:
            votes["."] += 1
        elif fits_comma:
            votes[","] += 1
        if max(votes.values()) > _ENOUGH_VOTES:
            break
    if not any(votes.values()):
        return _Evidence(None, ambiguous)
    return _Evidence("," if votes[","] > votes["."] else ".", ambiguous)


def find_decimal_mark(
    path: str,
    rows: Iterable[Sequence[str]],
    usual: str | None,
    delimiter: str,
    notes: list[str],
    remedy: str = _ASK_FOR_OPTION,
) -> str | None:
    """The decimal mark, if this file or else the `usual` one of its job settles it.

    `remedy` ends the error about a cell that could be read in two ways.
    """
    proven, ambiguous = _evidence(rows)
    if proven and usual and proven != usual:
        notes.append(f"{path} has the decimal mark {proven!r}, and the other data {usual!r}; each was read by its own")
    if proven or not ambiguous:
        return proven or usual

    # A comma sorts first, and is the harder of the two to explain.
    sign, text = min(ambiguous.items())
    # Files with commas between their values have decimal points, whatever the job's other files have.
    point_in_csv = sign == "." and delimiter == ","
    if usual and sign != usual and not point_in_csv:
        value = NumberFormat(usual, settled=True).parse(text)
        notes.append(f"{path}: {text!r} was read as {value:g}, since the other data has the decimal mark {usual!r}")
    elif sign != (usual or "."):
        word = "comma" if sign == "," else "point"
        raise InputError(f"{path}: {text!r} could have a decimal {word} or a thousands separator. {remedy}")
    elif not usual and delimiter == ";" and remedy == _ASK_FOR_OPTION:
        notes.append(f"{path}: {text!r} was read with a decimal point; if that groups thousands, add --decimal ,")
    return usual
