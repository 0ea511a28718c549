"""GT-SVRG (Xin, Khan and Kar, arXiv:1912.04230). On one agent it is SVRG."""

import math
from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Cost, Facts, Values
from .tracking import State, Tracking


@dataclass(frozen=True, kw_only=True)
class GtSvrg(Tracking):
    """v = g(x) - g(a) + grad f_i(a), on one mini-batch. The last step of each loop moves a to x."""

    def init(self, agent: Agent, x: Array) -> State:
        state = super().init(agent, x)
        return state._replace(kept=x, kept_gradient=state.v)

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        assert state.kept is not None and state.kept_gradient is not None
        if step < self.inner_steps:
            return state._replace(v=agent.gradient_difference(point, state.kept) + state.kept_gradient)
        gradient = agent.full_gradient(point)
        return state._replace(v=gradient, kept=point, kept_gradient=gradient)

    def cost(self) -> Cost:
        return self.loop_cost(passes=1, batches=2 * (self.inner_steps - 1))

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"inner_steps": max(10, math.ceil(facts.rows / facts.batch_size))}
