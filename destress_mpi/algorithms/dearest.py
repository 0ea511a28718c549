"""DEAREST (Luo and Ye, arXiv:2210.13931). On one agent it is PAGE."""

import math
from dataclasses import dataclass

from ..arrays import Array
from ..network.polynomial import CONTRACTION
from .base import Agent, Cost, Facts, Values
from .tracking import Order, State, Tracking


@dataclass(frozen=True, kw_only=True)
class Dearest(Tracking):
    """By one coin that all agents share, v <- grad f_i(x_new) with chance p, and else v + g(x_new) - g(x).

    It mixes for K rounds, and y starts as the global gradient.
    """

    chance: float  # p
    one_message: bool = False

    order = Order.UPDATE_THEN_MIX
    lazy = False
    start_cost = Cost(passes=1, trackers=1)

    def init(self, agent: Agent, x: Array) -> State:
        v = agent.full_gradient(x)
        return State(x, agent.first_tracker(v), v, x)

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        if agent.coin(self.chance):
            return state._replace(v=agent.full_gradient(point))
        return state._replace(v=state.v + agent.gradient_difference(point, state.point))

    def cost(self) -> Cost:
        return self.loop_cost(passes=self.inner_steps, batches=2 * self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        """p is PAGE's b / (m + b), or more, to pass as often as other methods do under this step rule."""
        batch = min(facts.batch_size, facts.rows)
        chance = max(batch / (facts.rows + batch), 1 / facts.given.get("inner_steps", math.inf))
        values = {"step_size": facts.step, "k_in": facts.rounds_for(CONTRACTION), "chance": float(f"{chance:.2g}")}
        return super().defaults(facts) | values | {"inner_steps": 5}
