"""The agents and the scorer of a private run. Their `loss` is that of made-up rows, and gives only the penalty."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..storage.checkpoints import Snapshot
from .agents import Agents
from .measuring.scoring import Outcome, Scorer, Scores

if TYPE_CHECKING:
    from ..privacy.releases import Releases


class PrivateAgents(Agents):
    """Every gradient that a method asks for is one release, on a new sample of about `batch_rows` rows an agent."""

    releases: "Releases"
    batch_rows: int
    is_rehearsing = False  # while a method's `init` only gives the form of the state that a checkpoint fills

    @property
    def spent_gradients(self) -> int:
        """With those that a crash has lost, so that the budget in gradients ends with the last release."""
        return self.releases.account.used * self.batch_rows

    def full_gradient(self, x: Array) -> Array:
        return self._released(self._point(x, "full_gradient"))

    def batch_gradient(self, *points: Array) -> Any:
        gradients = [self._released(self._point(x, "batch_gradient")) for x in points]
        return gradients[0] if len(gradients) == 1 else gradients

    def gradient_difference(self, new: Array, old: Array, where: Array | None = None) -> Array:
        at_new, at_old = (self._released(self._point(x, "gradient_difference")) for x in (new, old))
        if not at_old.any():  # The budget ran out between the two.
            return at_old
        is_active = True if where is None else np.ravel(where).astype(bool)[:, None]
        return (at_new - at_old) * is_active

    def part_gradient(self, x: Array, part: Array | int, parts: int) -> Array:
        """Fixed parts would not do, since one more row would move all the others."""
        return self._released(self._point(x, "part_gradient"))

    def _released(self, x: Array) -> Array:
        """Zeros once the budget is spent. That happens only in a loop which takes more than the method has said."""
        sums = None if self.is_rehearsing else self.releases.gradients(x)
        self.ledger.gradients[:] = self.spent_gradients
        if sums is None:
            return np.zeros_like(x)
        gradients = (sums / self.batch_rows).astype(x.dtype, copy=False)
        self.loss.penalty.add_gradient(gradients, x, 1)
        return gradients


class PrivateScorer(Scorer):
    """It forms the result, and scores nothing."""

    def outcome(self, model: Snapshot, settled: bool = False) -> Outcome:
        x = self.agents.averager.result(model["x"], settled)
        return Outcome(x[0].copy(), None, Scores(), has_loss=False, information=None)
