"""The best outer loop so far, and whether a run has strayed far enough from it to go back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...steps.base import StepRule
from ...steps.plain import Plain
from ...storage.checkpoints import Snapshot
from .signals import Signals

BEYOND_DOUBT = 10.0  # an own loss this many times the first is no flattery and no noise
MOST_DOUBT_GROWTH = 10.0  # in one loop; a wild step makes its own loss uncertain, and must not be excused by that
LONG_STEP = 0.5  # as a share of the iterate's length
LONG_STEP_GAIN = 1e-4  # the share of the loss that such a step must take off; less than any result depends on


class Margin(NamedTuple):
    """How far the loss may rise, in shares of the best loss and of the first, which keeps it calm near zero."""

    of_best: float
    of_first: float


PLAIN_MARGIN = Margin(0.25, 0.02)
FIXED_LENGTH_MARGIN = Margin(1.0, 0.1)  # such steps overshoot now and then, and recover as they shrink


@dataclass
class Record:
    """The numbers of the way back, which go into checkpoints."""

    first_loss: float
    best_loss: float  # the agents' own
    best_outer: int = 0
    best_doubt: float = 0.0  # how far that loss may be from the loss of the agents' mean
    best_agreed_loss: float = math.nan  # the latter, once it has been needed
    noise: float = 0.0  # a rise of the own loss that has proved to mean nothing
    alarmed: bool = False  # whether a loop has ever had to be judged at the agents' mean
    setbacks: int = 0  # since the best outer loop
    total_setbacks: int = 0


class WayBack:
    """`agreed_loss` gives the loss of a snapshot's mean over the agents, at the price of gossip and some rows."""

    def __init__(self, record: Record, best: Snapshot, agreed_loss: Callable[[Snapshot], float]) -> None:
        self.record = record
        self.best = best
        self._agreed_loss = agreed_loss

    def remember(self, outer: int, snapshot: Snapshot, signals: Signals) -> None:
        self.best = snapshot
        self.record.best_outer = outer
        self.record.best_loss = signals.loss
        self.record.best_doubt = signals.flattery + signals.rounding
        self.record.best_agreed_loss = math.nan
        self.record.setbacks = 0

    def line_search_failed(self, signals: Signals) -> bool:
        """Whether the loss rose by more than the two loops' losses may be off."""
        record = self.record
        own_doubt = min(signals.flattery + signals.rounding, MOST_DOUBT_GROWTH * record.best_doubt)
        doubt = (record.best_doubt + own_doubt) * 2**record.setbacks  # each failure calls that estimate into question
        if signals.reach > LONG_STEP:  # where the loss is flat, nothing else would hold the weights back
            return signals.loss > record.best_loss - LONG_STEP_GAIN * abs(record.best_loss)
        return signals.loss > record.best_loss + doubt

    def confirm_blow_up(self, outer: int, now: Callable[[], Snapshot], signals: Signals, rule: StepRule) -> bool:
        """The own losses only raise the alarm. They are noisy, and rise when unlike shards come to agree.

        A false alarm widens the margin, and makes this loop the best if it is.
        """
        record = self.record
        rise = signals.loss - record.best_loss
        if not rise > self._allowed_rise(record.best_loss, rule) + record.noise:
            return False
        if signals.loss > BEYOND_DOUBT * max(abs(record.first_loss), abs(record.best_loss)):
            return True
        agreed_rise = self.judge(outer, now(), signals)
        if not agreed_rise <= self._allowed_rise(record.best_agreed_loss, rule) / 2:
            return True
        record.noise = rise
        return False

    def judge(self, outer: int, now: Snapshot, signals: Signals) -> float:
        """How much worse than the best this loop is where the agents agree. If it is no worse, it becomes the best."""
        record = self.record
        record.alarmed = True
        if math.isnan(record.best_agreed_loss):
            record.best_agreed_loss = self._agreed_loss(self.best)
        loss = self._agreed_loss(now)
        rise = loss - record.best_agreed_loss
        if rise <= 0:
            self.remember(outer, now, signals)
            record.best_agreed_loss = loss
        return rise

    def _allowed_rise(self, loss: float, rule: StepRule) -> float:
        margin = PLAIN_MARGIN if isinstance(rule, Plain) else FIXED_LENGTH_MARGIN
        return margin.of_best * abs(loss) + margin.of_first * abs(self.record.first_loss)

    def go(self, forget: bool) -> Snapshot:
        """Count a setback, and give the best loop; with `forget`, without the step rule's memory."""
        self.record.setbacks += 1
        self.record.total_setbacks += 1
        return {name: array for name, array in self.best.items() if not (forget and name.startswith("rule."))}
