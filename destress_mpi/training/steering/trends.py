"""What only several outer loops together show: that a run circles, or that it has converged."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from .signals import Signals

CIRCLING_LOOPS = 5  # over which progress is judged
DELIVERED_SHARE = 0.01  # the least of the predicted decrease that counts as progress
EASED_SHARE = 0.5  # a prediction that falls to this share shows progress, whatever the agents' own losses do
RESOLUTION = 1e-4  # of the loss; smaller predictions drown in noise

FLAT_LOOPS = 5  # enough to outlast the short steps of a line search
FLAT_SHARE = 1e-10  # of the loss; leaves room for directions that are a million times flatter than the steps knew
ROUNDING_LOOPS = 15  # where rounding hides such small changes, it takes longer to be sure
LEVEL_SHARE = 1e-6  # of the loss, that a plain step may still take off; float32's rounding stays below this
VANISHED_SHARE = 1e-14  # likewise; even a direction that is a billion times flatter then holds next to nothing
LEFT_SHARE = 1e-18  # of the loss, that a rule which knows the curvature may leave; x then has about nine digits
LOSS_FLOOR = 1e-6  # of the first loss
FUTILE_FAILURES = 20  # of a line search, with several restarts among them, and no lower loss in between
# Shares of the first loss that count as none.
PERFECT_FIT = 1e-6  # the classes are separated, and going on would only grow the weights
EXACT_FIT = 1e-20  # for values, whose first loss may be mostly their mean


@dataclass
class Circling:
    """A step a little too long circles the minimum: the gradient stays large, and the loss does not fall."""

    losses: list[float] = field(default_factory=list)
    predictions: list[float] = field(default_factory=list)

    def noticed(self, signals: Signals) -> bool:
        self.losses = [*self.losses[-CIRCLING_LOOPS:], signals.loss]
        self.predictions = [*self.predictions[-CIRCLING_LOOPS:], signals.predicted_decrease]
        if len(self.losses) <= CIRCLING_LOOPS:
            return False
        eased = not signals.predicted_decrease > EASED_SHARE * self.predictions[0]
        # The agents' own losses climb steadily while unlike shards come to agree.
        least_rise = DELIVERED_SHARE * signals.predicted_decrease
        climbs = all(after - before > least_rise for before, after in pairwise(self.losses))
        if eased or climbs:
            return False
        predicted = CIRCLING_LOOPS * min(self.predictions)
        achieved = max(self.losses[:-1]) - signals.loss
        return predicted > RESOLUTION * abs(signals.loss) and achieved < DELIVERED_SHARE * predicted


def _is_level(signals: Signals, first_loss: float) -> bool:
    """Whether the gradient is small beside the loss. A loss that is all but zero is no yardstick, so it has a floor."""
    yardstick = max(abs(signals.loss), LOSS_FLOOR * abs(first_loss))
    return signals.safe_decrease <= LEVEL_SHARE * yardstick


@dataclass
class Convergence:
    """Tells from exact losses when a run is as good as done, and when the arithmetic can give no more."""

    losses: list[float] = field(default_factory=list)
    predictions: list[float] = field(default_factory=list)
    lowest: float = math.inf
    loss_left: float = math.inf  # as of the last loop
    failures: int = 0  # of the line search, since the lowest loss
    level: bool = False  # whether the gradient is small
    reached: bool = False
    exhausted: bool = False

    def observe(self, signals: Signals, first_loss: float, classifies: bool, epsilon: float) -> None:
        if signals.noisy:
            return
        loss = signals.loss
        self.losses = [*self.losses, loss][-ROUNDING_LOOPS:]
        self.predictions = [*self.predictions, signals.predicted_decrease][-ROUNDING_LOOPS:]
        if loss + signals.consensus_bias + signals.rounding < self.lowest:
            self.lowest = loss + signals.consensus_bias
            self.failures = 0

        share_left = abs(loss / first_loss) if first_loss else math.inf
        self.level = _is_level(signals, first_loss)
        fits = share_left < (PERFECT_FIT if classifies else EXACT_FIT)
        is_at_minimum = self.level and signals.loss_left <= LEFT_SHARE * abs(loss)
        still_gains = signals.loss_left < EASED_SHARE * self.loss_left  # though the loss may no longer show it
        self.loss_left = signals.loss_left
        is_at_rest = self._has_come_to_rest(signals) or self._gradient_has_vanished(signals)
        self.reached = fits or is_at_minimum or (is_at_rest and not still_gains)
        self.exhausted = (classifies and share_left < epsilon) or self._only_rounding_is_left(signals)

    def _has_come_to_rest(self, signals: Signals) -> bool:
        """A loss also stands still when the steps are far too short, so the gradient must agree."""
        barely_changes = self._is_flat(FLAT_LOOPS, FLAT_SHARE * abs(signals.loss))
        return self.level and (barely_changes or self._is_flat(ROUNDING_LOOPS, signals.rounding))

    def _gradient_has_vanished(self, signals: Signals) -> bool:
        """The agents' last disagreements go on stirring their own losses for some loops after that."""
        loss = abs(signals.loss)
        return signals.safe_decrease <= VANISHED_SHARE * loss and self._is_flat(FLAT_LOOPS, LEVEL_SHARE * loss)

    def _only_rounding_is_left(self, signals: Signals) -> bool:
        """The gradient goes on falling for a while after the loss has stopped showing it."""
        still_falls = min(self.predictions[-FLAT_LOOPS:]) < EASED_SHARE * min(self.predictions[:FLAT_LOOPS])
        return self.level and not still_falls and self._is_flat(ROUNDING_LOOPS, signals.rounding)

    def line_search_failed(self) -> None:
        """Scores that nearly cancel have more rounding error than the loss's size tells."""
        self.failures += 1
        if self.failures >= FUTILE_FAILURES and self.level:
            self.reached = self.exhausted = True

    def _is_flat(self, loops: int, tolerance: float) -> bool:
        recent = self.losses[-loops:]
        return len(recent) == loops and all(abs(loss - recent[-1]) <= tolerance for loss in recent)
