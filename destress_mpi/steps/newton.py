"""Newton's method, with the mean of the agents' Hessians as gossip gives it."""

import math
from typing import ClassVar

import numpy as np

from ..arrays import Array, from_triangle, upper_triangle
from .base import Memory
from .line_searching import LineSearching

FLAT = 1e-12  # of the largest curvature. A flatter direction may be flat but for rounding, and is left alone


def hessian_cost(parameters: int) -> int:
    """The sample gradients that have as much arithmetic as the Hessian of one dense row."""
    return math.ceil(parameters / 4)


class Newton(LineSearching):
    """Step along H^-1 v.

    H only has to be about right, since v decides where the steps come to rest. No step goes along a direction that
    the loss does not see, so collinear columns and a softmax end at their shortest optimum, as under other rules.
    """

    contraction: ClassVar[float] = 0.03

    def message(self, hessian: Array) -> Array:
        """What an agent sends of its own Hessian."""
        return upper_triangle(self.scaled_gradient(self.scaled_gradient(hessian).T))

    def remember(self, messages: Array) -> Memory:
        """From what gossip has made of those messages."""
        if not np.isfinite(messages).all():  # the line search is about to go back
            return {}
        curvatures, directions = np.linalg.eigh(from_triangle(messages))
        curvatures = np.abs(curvatures)  # --reg and inexact gossip can make some negative
        largest = curvatures.max(axis=1, keepdims=True)
        shares = curvatures / largest
        # The cut is steep, or rounding errors would add up along the flat directions.
        inverses = np.where(largest > 0, shares**3 / (shares**4 + FLAT**4) / largest, 0)
        return {"inverse": (directions * inverses[:, None]) @ directions.mT}

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        if not memory:
            return self._safe_direction(estimate).astype(x.dtype), memory
        gradient = self.scaled_gradient(estimate.astype(float))
        move = (memory["inverse"] @ gradient[:, :, None])[:, :, 0]
        return self._as_move(move).astype(x.dtype), memory

    def loss_left(self, memory: Memory, estimate: Array) -> float:
        if not memory:
            return math.nan
        direction, _ = self.direction(memory, estimate, estimate)
        return float(np.vdot(direction, estimate)) / 2

    def vectors(self, parameters: int) -> int:
        """A few matrices: the inverse, that of the best loop, the messages, and the work on them."""
        return 6 * parameters
