"""The best outer loop so far, and whether a run has strayed far enough from it to go back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...steps.base import StepRule
from ...steps.plain import Plain
from ...storage.checkpoints import Snapshot
from .signals import Signals

BEYOND_DOUBT = 10.0  # an own loss this many times the first is due to neither noise nor disagreement
MOST_UNCERTAINTY_GROWTH = 10.0  # in one loop; a wild step makes its own loss uncertain, and must not be excused by that
LONG_STEP = 0.5  # as a share of the iterate's length
LONG_STEP_GAIN = 1e-4  # the share of the loss that such a step must take off; less than any result depends on


class Margin(NamedTuple):
    """How far the loss may rise, in shares of the best loss and of the first, which keeps it calm near zero."""

    of_best: float
    of_first: float


PLAIN_MARGIN = Margin(0.25, 0.02)  # a stable plain step hardly raises the loss; this allows for noise
FIXED_LENGTH_MARGIN = Margin(1.0, 0.1)  # such steps overshoot now and then, and recover as they shrink
CONFIRMING_SHARE = 0.5  # of the margin; the loss at the mean, on the same rows twice, has less noise to allow for


@dataclass
class Standing:
    """How the run stands against its best outer loop. This goes into checkpoints."""

    first_loss: float
    best_loss: float  # the agents' own
    best_outer: int = 0
    best_uncertainty: float = 0.0  # how far that loss may be from the loss of the agents' mean
    best_loss_at_mean: float = math.nan  # the latter, once it has been needed
    noise: float = 0.0  # a rise of the own loss that has proved to mean nothing
    alarmed: bool = False  # whether a loop has ever had to be judged at the agents' mean
    setbacks: int = 0  # since the best outer loop
    total_setbacks: int = 0


class Rollback:
    """Keeps the best outer loop, and decides whether a later one is so much worse that the run should return to it.

    `loss_at_mean` gives the loss of a snapshot's mean over the agents, at the price of gossip and some rows.
    """

    def __init__(self, standing: Standing, best: Snapshot, loss_at_mean: Callable[[Snapshot], float]) -> None:
        self.standing = standing
        self.best = best
        self._loss_at_mean = loss_at_mean

    def remember(self, outer: int, snapshot: Snapshot, signals: Signals) -> None:
        self.best = snapshot
        self.standing.best_outer = outer
        self.standing.best_loss = signals.loss
        self.standing.best_uncertainty = signals.consensus_bias + signals.rounding
        self.standing.best_loss_at_mean = math.nan
        self.standing.setbacks = 0

    def line_search_failed(self, signals: Signals) -> bool:
        """Whether the loss rose by more than the two loops' losses may be off."""
        standing = self.standing
        if signals.relative_step > LONG_STEP:  # where the loss is flat, nothing else would hold the weights back
            return signals.loss > standing.best_loss - LONG_STEP_GAIN * abs(standing.best_loss)
        most = MOST_UNCERTAINTY_GROWTH * standing.best_uncertainty
        own_uncertainty = min(signals.consensus_bias + signals.rounding, most)
        # These are estimates, which each failure calls into question.
        allowed_rise = (standing.best_uncertainty + own_uncertainty) * 2**standing.setbacks
        return signals.loss > standing.best_loss + allowed_rise

    def confirm_blow_up(self, outer: int, now: Callable[[], Snapshot], signals: Signals, rule: StepRule) -> bool:
        """The own losses only raise the alarm. They are noisy, and rise when unlike shards come to agree.

        A false alarm widens the margin, and makes this loop the best if it is.
        """
        standing = self.standing
        rise = signals.loss - standing.best_loss
        if not rise > self._allowed_rise(standing.best_loss, rule) + standing.noise:
            return False
        if self.is_beyond_doubt(signals):
            return True
        rise_at_mean = self.judge(outer, now(), signals)
        if not rise_at_mean <= self._allowed_rise(standing.best_loss_at_mean, rule) * CONFIRMING_SHARE:
            return True
        standing.noise = rise
        return False

    def is_beyond_doubt(self, signals: Signals) -> bool:
        return signals.loss > BEYOND_DOUBT * max(abs(self.standing.first_loss), abs(self.standing.best_loss))

    def judge(self, outer: int, now: Snapshot, signals: Signals) -> float:
        """How much worse than the best this loop is where the agents agree. If it is no worse, it becomes the best."""
        standing = self.standing
        standing.alarmed = True
        if math.isnan(standing.best_loss_at_mean):
            standing.best_loss_at_mean = self._loss_at_mean(self.best)
        loss = self._loss_at_mean(now)
        rise = loss - standing.best_loss_at_mean
        if rise <= 0:
            self.remember(outer, now, signals)
            standing.best_loss_at_mean = loss
        return rise

    def _allowed_rise(self, loss: float, rule: StepRule) -> float:
        margin = PLAIN_MARGIN if isinstance(rule, Plain) else FIXED_LENGTH_MARGIN
        return margin.of_best * abs(loss) + margin.of_first * abs(self.standing.first_loss)

    def go(self, forget: bool) -> Snapshot:
        """Count a setback, and give the best loop; with `forget`, without the step rule's memory."""
        self.standing.setbacks += 1
        self.standing.total_setbacks += 1
        return {name: array for name, array in self.best.items() if not (forget and name.startswith("rule."))}
