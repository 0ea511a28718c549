"""Telling apart the quantities that a method mixes.

Each has a channel: its own memory under compression, and its own turn in a changing graph's cycle. Channels are
numbered in the order of their first use, and checkpoints store that memory under the numbers.
"""

import sys
import zlib
from functools import cache
from types import CodeType

from . import contract


class Channels:
    """Gives each place that sends its channel's number. A place is a name that the method chose, or its call site.

    A call site holds a checksum of the code around it. When a run resumes after an edit, a release or a change of
    Python, the sites of the new code therefore take over the numbers of the old, in the order of their first use.
    """

    def __init__(self, numbers: dict[str, str] | None = None) -> None:
        self.numbers = dict(numbers or {})

    def number(self, place: str) -> str:
        if place in self.numbers:
            return self.numbers[place]
        outdated = [old for old in self.numbers if _code_has_changed(old, place)]
        if outdated:
            first_used = min(outdated, key=lambda old: int(self.numbers[old]))
            self.numbers[place] = self.numbers.pop(first_used)
        else:
            self.numbers[place] = str(len(self.numbers))
        return self.numbers[place]


def call_site(skipped: int) -> str:
    """The chain of calls within the method, as words `function@checksum:offset`, less the last `skipped` calls."""
    frame = sys._getframe(1 + skipped)
    words = []
    while frame.f_back and frame.f_code is not contract.call.__code__:
        words.append(f"{_function_version(frame.f_code)}:{frame.f_lasti}")
        frame = frame.f_back
    return " ".join(words)


@cache
def _function_version(code: CodeType) -> str:
    checksum = zlib.crc32(code.co_code + " ".join(code.co_names).encode())
    return f"{code.co_name}@{checksum:08x}"


def _checksums(site: str) -> dict[str, set[str]]:
    """For each function's name. A name has several where a method calls the one that it overrides."""
    found: dict[str, set[str]] = {}
    for word in site.split():
        function, marked, rest = word.partition("@")
        if marked:
            found.setdefault(function, set()).add(rest.partition(":")[0])
    return found


def _code_has_changed(old_site: str, new_site: str) -> bool:
    old = _checksums(old_site)
    new = _checksums(new_site)
    return any(old[function].isdisjoint(new[function]) for function in old.keys() & new.keys())
