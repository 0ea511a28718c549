"""The text of one cell as a number, a category or a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..errors import InputError

MISSING = frozenset({"", "?", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "."})
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"
_UNIT = re.compile(r" ?(%$|(?<!\d)(?:US|[ACR])?\$(?=.)|[$€£¥₹₽₩₪₺₫₴]|\b(?:USD|EUR|GBP|CHF|JPY)\b) ?")
ASK = "Say which mark is the decimal one: --decimal , or --decimal ."


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def category(text: str) -> str:
    """A text cell in one spelling. Words like "none" are values here; only a blank or ? is missing."""
    text = unicodedata.normalize("NFC", text.replace("\0", "").strip())
    return "" if text == "?" else text


def label_text(text: str) -> str:
    """As `category`, but NA and its like are missing, since a class made of them is rarely meant."""
    return "" if is_missing(text) and text.strip().lower() not in ("none", "-", ".") else category(text)


@dataclass(frozen=True)
class NumberFormat:
    """`decimal` is the mark; `settled` says that it is known, so the other sign may group thousands."""

    decimal: str = "."
    settled: bool = False
    gaps: frozenset[str] = frozenset()  # the user's own words for a missing value, in lower case
    units: bool = True  # a number may carry % or a currency's sign

    def is_missing(self, text: str) -> bool:
        return is_missing(text) or text.strip().lower() in self.gaps

    def parse(self, text: str) -> float:
        """NaN if missing; ValueError if not a number."""
        return self.parse_with_unit(text)[0]

    def parse_with_unit(self, text: str) -> tuple[float, str]:
        if self.is_missing(text):
            return math.nan, ""
        text, unit = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-"), ""
        if self.units and (found := _UNIT.search(text)):
            text, unit = (text[: found.start()] + text[found.end() :]).strip(), found[1]
        if self.units and text.startswith("(") and text.endswith(")"):  # as accountants write a negative number
            text = "-" + text[1:-1].strip()
        whole, mark, fraction = text.partition(self.decimal)
        signs = "[ '\u2019" + ((",]" if self.decimal == "." else ".]") if self.settled else "]")
        if re.fullmatch(_GROUPED.format(signs), whole):
            whole = re.sub(signs, "", whole)
        if "_" in text or "." in whole:
            raise ValueError(text)
        return float(whole + "." * bool(mark) + fraction + "e-2" * (unit == "%")), unit

    def is_number(self, text: str) -> bool:
        try:
            return not math.isnan(self.parse(text))
        except ValueError:
            return False


def _evidence(rows: Iterable[Sequence[str]]) -> tuple[str | None, dict[str, str]]:
    """The mark that the cells prove, and for each sign a cell in which it could be the mark or group thousands."""
    point, comma = NumberFormat(".", True), NumberFormat(",", True)
    votes, doubtful = {".": 0, ",": 0}, dict[str, str]()
    for text in (text for row in rows for text in row if "," in text or "." in text):
        as_point, as_comma = point.is_number(text), comma.is_number(text)
        if as_point != as_comma:
            votes["." if as_point else ","] += 1
        elif as_point:
            doubtful.setdefault("," if "," in text else ".", text.strip())
        if max(votes.values()) > 500:
            break
    return ("," if votes[","] > votes["."] else ".") if any(votes.values()) else None, doubtful


def find_mark(
    path: str, rows: Iterable[Sequence[str]], usual: str | None, delimiter: str, notes: list[str], ask: str = ASK
) -> str | None:
    """The decimal mark, if this file or else the `usual` one of its job settles it."""
    proven, doubtful = _evidence(rows)
    if proven and usual and proven != usual:
        notes.append(f"{path} has the decimal mark {proven!r}, and the other data {usual!r}; each was read by its own")
    if proven or not doubtful:
        return proven or usual
    sign, text = min(doubtful.items())
    if usual and sign != usual and not (sign == "." and delimiter == ","):
        value = NumberFormat(usual, True).parse(text)
        notes.append(f"{path}: {text!r} was read as {value:g}, since the other data has the decimal mark {usual!r}")
    elif sign != (usual or "."):
        word = "comma" if sign == "," else "point"
        raise InputError(f"{path}: {text!r} could have a decimal {word} or a thousands separator. {ask}")
    elif not usual and delimiter == ";" and ask == ASK:
        notes.append(f"{path}: {text!r} was read with a decimal point; if that groups thousands, add --decimal ,")
    return usual
