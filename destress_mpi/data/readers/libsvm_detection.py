"""Telling LIBSVM rows from a table. This is apart from their reader, which is slow to import."""

import re
from itertools import islice

from ...errors import InputError
from ...formats.opening import Text

_MOST_BARE_LABELS = 10_000  # lines; a file that starts with more of them is a table of one column
_LINE_START = 1000  # characters; enough to see what separates the pairs, however long the line is
_WORDS_CHECKED = 4  # the label and the first pairs; the reader reports faults in the others
_ID_LINES = 50  # enough to get past rows that have only an ID and a label
_MOST_LEADING_VALUES = 3  # a label, and up to two IDs before it

_LABEL = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
_PAIR = re.compile(r"(\d+|qid):[-+.\deE]+")
_PAIR_WITH_ANY_VALUE = re.compile(r"(-?\d+|qid):[^:,;]+")
_PAIRS_WITHOUT_SPACES = re.compile(r"[-+.\w]+(?:([,;|]) ?\d+:[-+.\deE]+)+")
_TIME_OF_DAY = re.compile(r"[0-2]?\d:[0-5]\d")


def _without_comment(line: str) -> str:
    return line.partition("#")[0].strip()


def is_libsvm(text: Text, skipped: int) -> bool:
    """Rows may have no features, so the first line with more than a label decides."""
    for at, line in enumerate(text.lines()):
        line = _without_comment(line) if at >= skipped else ""
        separated = _PAIRS_WITHOUT_SPACES.fullmatch(line[:_LINE_START].rstrip(",;|"))
        if separated:
            raise InputError(
                f"{text.path}, line {at + 1} has index:value pairs with {separated[1]!r} between them. LIBSVM "
                f"files have spaces there; if it is a table, add --delimiter '{separated[1]}'."
            )
        words = line.split(maxsplit=_WORDS_CHECKED)[:_WORDS_CHECKED]
        # A row to predict may start with a pair, having no label.
        if any(":" in word for word in words[:2]):
            return all(map(_PAIR_WITH_ANY_VALUE.fullmatch, words[1:] or words))
        has_several_values = len(words) > 1 or re.search("[,;|]", line)
        if has_several_values or at > _MOST_BARE_LABELS:
            return False
    return False


def _pairs_after_ids(words: list[str]) -> list[str] | None:
    """The line's pairs, if it is a label, perhaps after IDs, and then nothing but pairs."""
    start = next((at for at, word in enumerate(words) if _PAIR.fullmatch(word)), len(words))
    leading = re.split(r"[\s,;|]+", " ".join(words[:start]))
    pairs = words[start:]
    if len(leading) <= _MOST_LEADING_VALUES and _LABEL.fullmatch(leading[-1]) and all(map(_PAIR.fullmatch, pairs)):
        return pairs
    return None


def refuse_ids_before_libsvm(text: Text, skipped: int) -> None:
    """Such rows would pass for a table with texts like 3:1. Times of day are no sign of them."""
    all_pairs = []
    for line in islice(text.lines(), skipped, skipped + _ID_LINES):
        words = _without_comment(line).split()
        if not words:
            continue
        pairs = _pairs_after_ids(words)
        if pairs is None:
            return
        all_pairs += pairs
    if not all(map(_TIME_OF_DAY.fullmatch, all_pairs)):
        raise InputError(
            f"{text.path} looks like LIBSVM rows with a leading ID, but each line must start with its label. Remove "
            "the IDs, or move each behind a # at the end of its line. If it is a table, add --delimiter space."
        )
