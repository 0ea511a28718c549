"""What a method's calls showed during one outer loop. Watching a run by this costs no pass over the rows."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Array, norm_sq
from ..network.mixing import PIECE_WIDTH
from ..steps.base import StepRule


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
    visited: bool = False  # whether the method's last `step` has called `visit`
    last_visited: Array | None = None  # where the last step began; kept only while losses are exact
    direction_norms_sq: list[float] = field(default_factory=list)
    first_mixed_sq: float | None = None  # how far the first mixing moved its vector, by custom the iterate
    last_mixing: Mixing | None = None  # by custom, of the tracker; kept only for a line search

    @property
    def mean_loss(self) -> float:
        """NaN if the loop computed no loss."""
        return sum(self.losses) / len(self.losses) if self.losses else math.nan

    def add_mixing(self, before: list[Array], after: list[Array], rule: StepRule, like: Array) -> None:
        """Only vectors `like` the iterate tell anything."""
        if not self.detailed:
            return
        if self.first_mixed_sq is None:
            self.first_mixed_sq = 0.0
            if before[0].shape == like.shape:
                self.first_mixed_sq = _distance_sq(after[0], before[0], rule)
        if rule.searches_line:
            self.last_mixing = Mixing(before[-1], after[-1])


def _distance_sq(new: Array, old: Array, rule: StepRule) -> float:
    """In the coordinates of the rule. Only a line search has its own, so for any other no whole copy is made."""
    if rule.searches_line:
        return norm_sq(rule.scaled_point(new - old))
    pieces = (slice(first, first + PIECE_WIDTH) for first in range(0, new.shape[1], PIECE_WIDTH))
    return sum(norm_sq(new[:, piece] - old[:, piece]) for piece in pieces)
