"""Adam (Kingma and Ba, arXiv:1412.6980), with each agent's own moments."""

import numpy as np

from ..arrays import Array
from .base import Memory, StepRule

# Both are the values that the paper recommends.
SECOND_MOMENTUM = 0.999  # beta_2
EPSILON = 1e-8
STEP = 0.01


class Adam(StepRule):
    """m <- beta m + (1 - beta) v;  q <- 0.999 q + 0.001 v^2;  step along m / (sqrt(q) + 1e-8), both unbiased."""

    usual_momentum = 0.9
    contraction = 0.35
    suggestions = {"schedule": "linear", "inner_steps": 10}  # noqa: RUF012

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        estimate = self.in_units(estimate)
        steps = int(memory.get("shared.steps", 0)) + 1
        first = self.momentum * memory.get("first", 0) + (1 - self.momentum) * estimate
        second = SECOND_MOMENTUM * memory.get("second", 0) + (1 - SECOND_MOMENTUM) * np.square(estimate)
        # Both moments start at 0, which these divisions make up for.
        first_bias = 1 - self.momentum**steps
        second_bias = 1 - SECOND_MOMENTUM**steps
        direction = first / first_bias / (np.sqrt(second / second_bias) + EPSILON)
        return self.in_units(direction), {"first": first, "second": second, "shared.steps": np.array(steps)}

    def step(self) -> float:
        """Each parameter moves by about this much in a step, whatever the smoothness."""
        return STEP
