"""How far a run has got, and how a job tells the user what it is doing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields

from .arrays import Array


@dataclass(frozen=True)
class Progress:
    """The run after an outer loop. What the monitor does not measure is NaN."""

    outer: int
    rounds: int
    gradients: float
    bytes_sent: float
    seconds: float
    loss: float = math.nan
    grad_norm_sq: float = math.nan
    test_accuracy: float = math.nan
    consensus_error: float = math.nan
    x: Array | None = field(default=None, repr=False, compare=False)  # in a callback: this rank's iterate, or iterates

    def row(self) -> dict[str, float]:
        """The values that metrics.csv holds, by column."""
        return {name: getattr(self, name) for name in COLUMNS}


COLUMNS = tuple(spec.name for spec in fields(Progress) if spec.name != "x")
FIGURES = ("loss", "grad_norm_sq", "test_accuracy", "consensus_error")  # the columns that are no costs


class Reporter:
    """Keeps the remarks for the summary. It stays silent; the command line's subclass prints."""

    def __init__(self) -> None:
        self.remarks: list[str] = []

    def remark(self, text: str) -> None:
        """Something that was guessed or looks wrong. It also goes into the summary."""
        self.remarks.append(text)
        self.note(f"note      {text}")

    def remark_all(self, texts: Iterable[str]) -> None:
        """Each once."""
        for text in dict.fromkeys(texts):
            self.remark(text)

    def note(self, text: str) -> None:
        """A line of information."""

    def converting(self, stage: str, rows: int, total: int | None) -> None:
        """Progress through a raw file."""

    def advance(self, progress: Progress, planned_loops: int) -> None:
        """An outer loop has ended."""
