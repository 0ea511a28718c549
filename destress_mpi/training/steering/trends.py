"""What only several outer loops together show: that a run circles, or that it has converged."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from .signals import Signals

CIRCLING_LOOPS = 5  # over which progress is judged
DELIVERED_SHARE = 0.01  # the least of the promised decrease that counts as progress
EASED_SHARE = 0.5  # a promise that falls to this share shows progress, whatever the agents' own losses do
RESOLUTION = 1e-4  # of the loss; smaller promises drown in noise

FLAT_LOOPS = 5  # enough to outlast the short steps of a line search
FLAT_SHARE = 1e-10  # of the loss; leaves room for directions that are a million times flatter than the steps knew
ROUNDING_LOOPS = 15  # where rounding hides such small changes, it takes longer to be sure
LEVEL_SHARE = 1e-6  # of the loss, that a plain step may still promise; float32's rounding stays below this
VANISHED_SHARE = 1e-14  # likewise; even a direction that is a billion times flatter then holds next to nothing
FUTILE_FAILURES = 20  # of a line search, with several restarts among them, and no lower loss in between
# Shares of the first loss that count as none.
PERFECT_FIT = 1e-6  # the classes are separated, and going on would only grow the weights
EXACT_FIT = 1e-20  # for values, whose first loss may be mostly their mean


@dataclass
class Circling:
    """A step a little too long circles the minimum: the gradient stays large, and the loss does not fall."""

    losses: list[float] = field(default_factory=list)
    promises: list[float] = field(default_factory=list)

    def noticed(self, signals: Signals) -> bool:
        self.losses = [*self.losses[-CIRCLING_LOOPS:], signals.loss]
        self.promises = [*self.promises[-CIRCLING_LOOPS:], signals.promise]
        if len(self.losses) <= CIRCLING_LOOPS:
            return False
        eased = not signals.promise > EASED_SHARE * self.promises[0]
        # The agents' own losses climb steadily while unlike shards come to agree.
        climbs = all(after - before > DELIVERED_SHARE * signals.promise for before, after in pairwise(self.losses))
        if eased or climbs:
            return False
        promised = CIRCLING_LOOPS * min(self.promises)
        achieved = max(self.losses[:-1]) - signals.loss
        return promised > RESOLUTION * abs(signals.loss) and achieved < DELIVERED_SHARE * promised


@dataclass
class Convergence:
    """Tells from exact losses when a run is as good as done, and when the arithmetic can give no more."""

    losses: list[float] = field(default_factory=list)
    promises: list[float] = field(default_factory=list)
    lowest: float = math.inf
    failures: int = 0  # of the line search, since the lowest loss
    level: bool = False  # whether the gradient is small
    reached: bool = False
    exhausted: bool = False

    def observe(self, signals: Signals, first_loss: float, classifies: bool, epsilon: float) -> None:
        if signals.noisy:
            return
        loss = signals.loss
        self.losses = [*self.losses, loss][-ROUNDING_LOOPS:]
        self.promises = [*self.promises, signals.promise][-ROUNDING_LOOPS:]
        if loss + signals.flattery + signals.rounding < self.lowest:
            self.lowest = loss + signals.flattery
            self.failures = 0

        left = abs(loss / first_loss) if first_loss else math.inf
        fits = left < (PERFECT_FIT if classifies else EXACT_FIT)
        only_rounding = self._is_flat(ROUNDING_LOOPS, signals.rounding)
        # A loss also stands still when the steps are far too short, so the gradient must agree.
        self.level = signals.slope <= LEVEL_SHARE * max(abs(loss), LEVEL_SHARE * abs(first_loss))
        stands_still = only_rounding or self._is_flat(FLAT_LOOPS, FLAT_SHARE * abs(loss))
        # The agents' last disagreements stir their own losses for some loops after the gradient has vanished.
        vanished = signals.slope <= VANISHED_SHARE * abs(loss) and self._is_flat(FLAT_LOOPS, LEVEL_SHARE * abs(loss))
        self.reached = fits or vanished or (stands_still and self.level)
        # The gradient goes on falling for a while after the loss has stopped showing it.
        gradient_eases = min(self.promises[-FLAT_LOOPS:]) < EASED_SHARE * min(self.promises[:FLAT_LOOPS])
        self.exhausted = (classifies and left < epsilon) or (only_rounding and self.level and not gradient_eases)

    def line_search_failed(self) -> None:
        """Scores that nearly cancel have more rounding error than the loss's size tells."""
        self.failures += 1
        if self.failures >= FUTILE_FAILURES and self.level:
            self.reached = self.exhausted = True

    def _is_flat(self, loops: int, tolerance: float) -> bool:
        recent = self.losses[-loops:]
        return len(recent) == loops and all(abs(loss - recent[-1]) <= tolerance for loss in recent)
