"""How the step size falls during a run."""

import math
from dataclasses import dataclass

DECAY_POWER = {"sqrt": 0.5, "inverse": 1.0}


def slowing(name: str, time: float) -> float:
    """What divides the step after `time` times --decay-steps, in the schedules that go by steps."""
    return float((1 + time) ** DECAY_POWER.get(name, 0.0))


@dataclass(frozen=True)
class Schedule:
    """The values of --schedule and --decay-steps, as a factor on the step size."""

    name: str
    decay_steps: float

    def factor(self, steps: int, spent: float) -> float:
        """That of the outer loop that starts after these steps, and whose middle is at this share of the budget."""
        if self.name == "linear":
            return min(1.0, 2 * (1 - spent))  # whole for half of the budget, and then down to 0
        if self.name == "cosine":
            return (1 + math.cos(math.pi * spent)) / 2
        return 1 / slowing(self.name, steps / self.decay_steps)
