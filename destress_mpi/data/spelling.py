"""Telling when two texts are one value: `1` and `1.0`, `True` and `TRUE`, and mostly `yes` and `Yes.` too."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..arrays import Array
from ..formats.spelling import canonical, loosely


def one_spelling_each(files: Sequence[Collection[str]], strict: bool = False) -> list[str]:
    """The values of these files, each in the first spelling met.

    Case and a final full stop count only if one file has both forms, as codes may, or if `strict`.
    """
    counts = (Counter(map(loosely, set(map(canonical, texts)))) for texts in files)
    telling = {key for count in counts for key, forms in count.items() if forms > 1}
    kept: dict[str, str] = {}
    for text in (text for texts in files for text in sorted(texts)):
        kept.setdefault(canonical(text) if strict or loosely(text) in telling else loosely(text), text)
    return list(kept.values())


class Vocabulary:
    """Finds texts among known values, and remembers what it could not find as it was spelt."""

    def __init__(self, values: Iterable[str]) -> None:
        self.values = list(values)
        self._found = {"": -1} | {value: at for at, value in enumerate(self.values)}
        self.respelt: dict[str, str] = {}
        self.unknown: list[str] = []
        self._forms: list[dict[str, int]] = []

    def allow(self, text: str, position: int) -> None:
        self._found[text] = position

    def _search(self, text: str) -> int:
        for form in (canonical, loosely)[len(self._forms) :]:
            counts = Counter(keys := list(map(form, self.values)))
            self._forms.append({key: at for at, key in enumerate(keys) if counts[key] == 1})
        at = self._forms[0].get(canonical(text), self._forms[1].get(loosely(text), -1))
        if at < 0:
            self.unknown.append(text)
        else:
            self.respelt[text] = self.values[at]
        return at

    def positions(self, texts: Sequence[str] | Array) -> Array:
        """-1 for a blank or an unknown text."""
        for text in sorted(set(texts).difference(self._found)):
            self._found[text] = self._search(text)
        return np.fromiter(map(self._found.__getitem__, texts), np.intp, len(texts))
