"""What a method's calls showed during one outer loop. Watching a run by this costs no pass over the rows."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Array


class Mixing(NamedTuple):
    """A vector before and after gossip."""

    before: Array
    after: Array


@dataclass
class Trace:
    """Numbers are sums over this rank's agents."""

    detailed: bool = False  # whether to record directions and mixings too
    losses: list[float] = field(default_factory=list)  # that came with the gradients
    sampled: bool = False  # whether any of those is an estimate from some of the rows
    last_visited: Array | None = None  # where the last step began
    direction_norms_sq: list[float] = field(default_factory=list)
    first_mixing: Mixing | None = None  # by custom, of the iterate
    last_mixing: Mixing | None = None  # and of the tracker

    @property
    def mean_loss(self) -> float:
        """NaN if the loop computed no loss."""
        return sum(self.losses) / len(self.losses) if self.losses else math.nan

    def add_mixing(self, before: list[Array], after: list[Array]) -> None:
        if not self.detailed:
            return
        if self.first_mixing is None:
            self.first_mixing = Mixing(before[0], after[0])
        self.last_mixing = Mixing(before[-1], after[-1])
