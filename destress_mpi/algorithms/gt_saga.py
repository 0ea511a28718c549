"""GT-SAGA (Xin, Khan and Kar, arXiv:1912.04230)."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .base import Agent, Cost, Facts, Values
from .tracking import State, Tracking


@dataclass(frozen=True, kw_only=True)
class GtSaga(Tracking):
    """v = g_r - T_r + mean T for a random r, and then T_r <- g_r.

    The table T has a gradient for each fixed part of about b rows, so b = 1 is SAGA itself, and memory falls with b.
    """

    parts: int = field(metadata={"most": 10_000_000})

    def __post_init__(self) -> None:
        if self.parts < 1:
            raise InputError(f"--set parts must be above 0, not {self.parts}.")

    def init(self, agent: Agent, x: Array) -> State:
        table = np.stack([agent.part_gradient(x, part, self.parts) for part in range(self.parts)], axis=1)
        mean = table.mean(axis=1, dtype=float)
        return State(x, mean, mean.astype(x.dtype), x, table, mean)

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        assert state.kept is not None and state.kept_gradient is not None
        table = state.kept.copy() if step == 1 else state.kept  # the run may have to return to the last loop's
        agents = np.arange(len(point))
        drawn = agent.draw(self.parts)
        gradient = agent.part_gradient(point, drawn, self.parts)
        change = gradient - table[agents, drawn]
        table[agents, drawn] = gradient
        v = change + state.kept_gradient.astype(point.dtype)
        return state._replace(v=v, kept=table, kept_gradient=state.kept_gradient + change / self.parts)

    def cost(self) -> Cost:
        return self.loop_cost(rows=self.inner_steps * (self.batch_size + 1))

    def vectors(self) -> int:
        return super().vectors() + 2 * self.parts

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        """An outer loop is about one pass over the table, but from 10 to 30 steps."""
        parts = math.ceil(facts.rows / facts.batch_size)
        return super().defaults(facts) | {"parts": parts, "inner_steps": max(10, min(parts, 30))}
