"""The method's last full pass, which the monitor and steering can read for nothing."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array


class Evaluation(NamedTuple):
    """Each agent's loss and gradient."""

    losses: Array
    gradients: Array

    @classmethod
    def unknown(cls, x: Array) -> "Evaluation":
        return cls(np.full(len(x), np.nan), np.full_like(x, np.nan))


class LastPass:
    """With `copies`, it allows for a user's method, which may copy its arrays or change them in place."""

    def __init__(self, copies: bool) -> None:
        self._copies = copies
        self._x: Array | None = None
        self._evaluation: Evaluation | None = None

    def remember(self, x: Array, losses: Array, gradients: Array) -> None:
        if self._copies:
            x = x.copy()
            gradients = gradients.copy()
        self._x = x
        self._evaluation = Evaluation(losses, gradients)

    def at(self, x: Array) -> Evaluation | None:
        """What that pass found, if it was at this point."""
        if self._x is x or (self._copies and self._x is not None and np.array_equal(self._x, x)):
            return self._evaluation
        return None
