"""Whether a LIBSVM file counts its features from 0 or from 1, which it does not say.

A file that uses the index 0 counts from 0. Any other follows the rest of its job, unless the way in which it uses
its first features is theirs moved by one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows

PROFILED = 256  # how many of the first features are compared between files; sites send each other a count for each
ENOUGH_ROWS = 20  # the shares of fewer rows are too much a matter of chance to compare


@dataclass
class IndexUse:
    """Which indices the rows of one LIBSVM file use."""

    path: str
    given: int | None = None  # the base, if the user gave one
    counts: Array = field(default_factory=lambda: np.zeros(PROFILED + 1))  # of the rows that use each first index
    rows: int = 0
    end: int = 0  # one more than the largest index

    def add(self, rows: Rows) -> None:
        self.counts += np.bincount(rows.indices[rows.indices <= PROFILED], minlength=PROFILED + 1)
        self.rows += rows.shape[0]
        self.end = max(self.end, rows.shape[1])

    @property
    def uses_zero(self) -> bool:
        return bool(self.counts[0])

    def shares(self, base: int) -> Array:
        """For each of the first features, the share of the rows that have it, if the file counts from `base`."""
        return self.counts[base : base + PROFILED] / max(self.rows, 1)


class Reference(NamedTuple):
    """Data whose base is known, with which a file is compared."""

    name: str  # for notes
    base: int
    shares: Array | None  # see `IndexUse.shares`; None if they are not known well enough
    width: int


def _fits_clearly_better(use: IndexUse, base: int, reference: Reference) -> bool:
    """Whether this base brings the file's shares more than twice as near to the reference's as the other does."""
    if reference.shares is None:
        return False
    same_width = use.end - base == reference.width
    if use.rows < ENOUGH_ROWS and not same_width:
        return False
    distance = np.abs(use.shares(base) - reference.shares).sum()
    other_distance = np.abs(use.shares(1 - base) - reference.shares).sum()
    return bool(distance < other_distance / 2)


def choose_base(use: IndexUse, reference: Reference, option: str) -> tuple[int, list[str]]:
    """The file's base, and a note if it had to be guessed. `option`, followed by a base, is how a user sets it."""
    if use.given is not None:
        return use.given, []
    if use.uses_zero == (reference.base == 0):
        return reference.base, []

    base = reference.base
    if _fits_clearly_better(use, 1 - base, reference):
        base = 1 - base
    if use.uses_zero:
        found = f"uses the index 0, but {reference.name} never does"
    else:
        found = f"never uses the index 0, but {reference.name} does"
    return base, [f"{use.path} {found}; it was read as counting from {base}, which {option}{1 - base} changes"]


def option_for(path: str) -> str:
    """The option that, followed by a base, sets that of one of a job's files."""
    return f"--for-file {path}:index-base="


def choose_bases(uses: list[IndexUse]) -> tuple[dict[str, int], list[str]]:
    """The base of each of a job's files, by its path, and notes."""
    zero_based = [use for use in uses if use.uses_zero and use.given != 1]
    if not zero_based:
        return {use.path: 1 if use.given is None else use.given for use in uses}, []

    largest = max(zero_based, key=lambda use: use.rows)
    bases = {}
    notes = []
    for use in uses:
        comparable = largest.rows >= ENOUGH_ROWS or use.end - 1 == largest.end
        shares = largest.shares(0) if comparable else None
        reference = Reference(largest.path, base=0, shares=shares, width=largest.end)
        bases[use.path], new_notes = choose_base(use, reference, option_for(use.path))
        notes += new_notes
    return bases, notes
