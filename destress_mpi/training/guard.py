"""Noticing a blow-up, and remembering the outer loop to go back to."""

import math
from dataclasses import dataclass, field

from .agent import Snapshot

RISE = 0.25  # of the best loss so far
NOISE = 0.02  # of the first loss; keeps the guard calm when the loss is near zero
SHRINK = 0.5
WINDOW = 5  # outer loops over which progress is judged
DELIVERED = 0.01  # the least share of the promised decrease that counts as progress
RESOLUTION = 1e-4  # of the loss; smaller promises drown in noise
CALM = 5  # outer loops without a setback before a shrunken step grows again
PATIENCE = 60  # setbacks in a row before the run counts as diverged


@dataclass
class Guard:
    first_loss: float
    best_loss: float = math.inf
    best_outer: int = 0
    setbacks: int = 0  # since the best outer loop
    total_setbacks: int = 0
    calm: int = 0  # outer loops since the step last changed
    calm_needed: int = CALM
    window: list[list[float]] = field(default_factory=list)  # [loss, promise] for the last few outer loops
    best: Snapshot = field(default_factory=dict, repr=False)

    def blown_up(self, loss: float) -> bool:
        # A rise that smaller steps do not cure is no blow-up: on unlike shards, agents' own losses grow as they
        # come to agree. So each setback widens the margin.
        margin = (RISE * abs(self.best_loss) + NOISE * abs(self.first_loss)) * (1 + self.setbacks)
        return not (math.isfinite(loss) and loss <= self.best_loss + margin)

    def oscillates(self, loss: float, promise: float) -> bool:
        """A step a little too long circles the minimum: the gradient stays large, and the loss does not fall.

        `promise` is the decrease that the gradient predicts for the next outer loop.
        """
        self.window = [*self.window[-WINDOW:], [loss, promise]]
        promised = WINDOW * min(past for _, past in self.window)
        achieved = max(past for past, _ in self.window[:-1] or self.window) - loss
        return len(self.window) > WINDOW and promised > RESOLUTION * abs(loss) and achieved < DELIVERED * promised

    def remember(self, loss: float, outer: int, snapshot: Snapshot) -> None:
        if loss <= self.best_loss:
            self.best_loss, self.best_outer, self.best, self.setbacks = loss, outer, snapshot, 0

    def may_grow(self) -> bool:
        """Curvature is often worst at the start, so a shrunken step gets another try, ever more rarely."""
        self.calm += 1
        if self.setbacks or self.calm < self.calm_needed:
            return False
        self.calm, self.calm_needed = 0, 2 * self.calm_needed
        return True

    def fall_back(self) -> Snapshot | None:
        """The best outer loop, without its momentum; None when it is time to give up."""
        self.window, self.calm = [], 0
        self.setbacks += 1
        self.total_setbacks += 1
        if self.setbacks > PATIENCE:
            return None
        return {name: array for name, array in self.best.items() if name != "state.velocity"}
