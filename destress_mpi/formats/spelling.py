"""The forms in which names and values are compared, so that `1` and `1.0`, or `Age` and `age`, can be matched."""

import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal

from ..errors import listing

TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)|\d\.\d+[eE][-+]\d{1,2}|\d+,00?)", re.ASCII)
_ID_NAME = r"(.* )?id( number)?|id .*|index|idx|(row|record|serial) ?(id|no|num|number)?|unnamed: \d+"
_SUBJECT_NAME = (
    r"(pat|patient|subj|subject|person|participant|user|customer|client|member|student|household|account|animal|mouse|"
    r"device|case|study) ?(id|no|nr|nbr|num|number|code|key|name|#)?|mrn|[pu]id|usubjid"
)


def fold(name: str) -> str:
    """The form in which names are compared: in lower case, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def canonical(text: str) -> str:
    """One spelling for each number and truth value. Other texts stay as they are."""
    if not _NUMBER.fullmatch(text):
        return TRUTH.get(text.lower(), text)
    # Long codes would lose digits as floats.
    digits = format(Decimal(text.replace(",", ".")), "f")
    if "." in digits:
        return digits.rstrip("0").rstrip(".")
    return digits


def loosely(text: str) -> str:
    """Like `canonical`, and also without regard to case or a final full stop."""
    return canonical(fold(text).rstrip(".") or text)


def class_name(label: object) -> str:
    """One spelling for each label, so that 1, 1.0 and +1 are the same class."""
    if isinstance(label, str):
        return label
    if isinstance(label, int):
        return str(int(label))
    number = float(label)  # type: ignore[arg-type]
    return str(int(number)) if number.is_integer() else repr(number)


def is_id_name(name: str) -> bool:
    """Whether a column is named like an identifier, as `userId` and `row_no` are."""
    return bool(re.fullmatch(_ID_NAME, _as_words(name)))


def is_subject_name(name: str) -> bool:
    """Whether a column is named like an identifier, or like those whom rows are about."""
    return is_id_name(name) or bool(re.fullmatch(_SUBJECT_NAME, _as_words(name)))


def _as_words(name: str) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", name))


def lookalike_notes(column: str, values: Collection[str]) -> list[str]:
    """A note on texts that differ only in case or a final full stop. Some codes do, so they are not merged."""
    first_spellings: dict[str, str] = {}
    pairs = []
    for value in values:
        first = first_spellings.setdefault(loosely(value), value)
        if first != value:
            pairs.append(f"{first!r} and {value!r}")
    if not pairs:
        return []
    return [f"{column} has both {listing(pairs, 3)}, which count as different values"]
