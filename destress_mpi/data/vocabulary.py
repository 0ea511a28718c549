"""Telling when two texts are one value: `1` and `1.0`, `True` and `TRUE`, and mostly `yes` and `Yes.` too."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..formats.spelling import canonical, loosely

NOT_FOUND = -1


def one_spelling_each(files: Sequence[Collection[str]], strict: bool = False) -> list[str]:
    """The values of these files, each in the first spelling met.

    Case and a final full stop count only if one file has both forms, as codes may, or if `strict`.
    """
    told_apart: set[str] = set()  # the loose forms for which some file has several values
    for texts in files:
        values = {canonical(text) for text in texts}
        counts = Counter(loosely(value) for value in values)
        told_apart.update(loose for loose, count in counts.items() if count > 1)

    first_spellings: dict[str, str] = {}
    for texts in files:
        for text in sorted(texts):
            if strict or loosely(text) in told_apart:
                first_spellings.setdefault(canonical(text), text)
            else:
                first_spellings.setdefault(loosely(text), text)
    return list(first_spellings.values())


class Vocabulary:
    """Finds texts among known values, also under other spellings, and remembers those that were not plain matches."""

    def __init__(self, values: Iterable[str]) -> None:
        self.values = list(values)
        self.respelt: dict[str, str] = {}  # texts that were taken for a value of another spelling
        self.unknown: list[str] = []  # texts that were not found at all
        self._positions = {"": NOT_FOUND} | {value: position for position, value in enumerate(self.values)}

    def allow(self, text: str, position: int) -> None:
        """Accept another text for the value at this position, without remark."""
        self._positions[text] = position

    def positions(self, texts: Sequence[str] | Array) -> Array:
        """Where each text is among the values; NOT_FOUND for a blank or an unknown text."""
        for text in sorted(set(texts).difference(self._positions)):
            self._positions[text] = self._search(text)
        return np.fromiter(map(self._positions.__getitem__, texts), np.intp, len(texts))

    def _search(self, text: str) -> int:
        position = self._by_canonical_form.get(canonical(text))
        if position is None:
            position = self._by_loose_form.get(loosely(text))
        if position is None:
            self.unknown.append(text)
            return NOT_FOUND
        self.respelt[text] = self.values[position]
        return position

    @cached_property
    def _by_canonical_form(self) -> dict[str, int]:
        return self._index_by(canonical)

    @cached_property
    def _by_loose_form(self) -> dict[str, int]:
        return self._index_by(loosely)

    def _index_by(self, form: Callable[[str], str]) -> dict[str, int]:
        """The values' positions by this form of them. A form that two values share identifies neither."""
        keys = [form(value) for value in self.values]
        counts = Counter(keys)
        return {key: position for position, key in enumerate(keys) if counts[key] == 1}
