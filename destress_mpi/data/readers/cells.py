"""The text of one cell as a number, a category or a missing value."""

import math
import re
import unicodedata
from dataclasses import dataclass

from ...errors import InputError

MISSING = frozenset({"", "?", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "."})
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"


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
    """`decimal` is the mark; `settled` says the file proved it, so the other sign may group thousands."""

    decimal: str = "."
    settled: bool = False

    def parse(self, text: str) -> float:
        """NaN if missing; ValueError if not a number."""
        if is_missing(text):
            return math.nan
        text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
        whole, mark, fraction = text.partition(self.decimal)
        signs = "[ '\u2019" + ((",]" if self.decimal == "." else ".]") if self.settled else "]")
        if re.fullmatch(_GROUPED.format(signs), whole):
            whole = re.sub(signs, "", whole)
        if "_" in text or "." in whole:
            raise ValueError(text)
        return float(whole + "." * bool(mark) + fraction)

    def is_number(self, text: str) -> bool:
        try:
            return not math.isnan(self.parse(text))
        except ValueError:
            return False

    @classmethod
    def infer(cls, path: str, rows: list[list[str]], given: str | None) -> "NumberFormat":
        if given:
            return cls(given, settled=True)
        point, comma = cls(".", True), cls(",", True)
        votes, doubtful = {".": 0, ",": 0}, None
        for text in (text for row in rows for text in row if "," in text or "." in text):
            as_point, as_comma = point.is_number(text), comma.is_number(text)
            if as_point != as_comma:
                votes["." if as_point else ","] += 1
            elif as_point and "," in text:
                doubtful = doubtful or text.strip()
            if max(votes.values()) > 500:
                break
        if any(votes.values()):
            return cls("," if votes[","] > votes["."] else ".", settled=True)
        if doubtful:
            raise InputError(
                f"{path}: {doubtful!r} could have a decimal comma or a thousands separator. "
                "Say which mark is the decimal one: --decimal , or --decimal ."
            )
        return cls()
