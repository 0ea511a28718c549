"""The estimate itself, or with momentum its heavy-ball sum."""

import math

from ..arrays import Array
from .base import Memory, StepRule


class Plain(StepRule):
    """m <- beta m + v, and step along m."""

    usual_momentum = 0.0

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        if not self.momentum:
            return estimate, memory
        velocity = estimate
        if memory:
            velocity = self.momentum * memory["velocity"] + estimate
        return velocity, {"velocity": velocity}

    def step(self) -> float:
        """1 / L, and less with momentum, whose sum lengthens the steps."""
        return math.sqrt(1 - self.momentum) / self.setting.smoothness

    def vectors(self, parameters: int) -> int:
        return int(self.momentum > 0)
