"""GT-SARAH (Xin, Khan and Kar), as Algorithm 3 of arXiv:2110.01165 lists it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate x, the tracker y, and the full gradient v that ended the last loop."""

    x: Array
    tracker: Array
    gradient: Array


@dataclass(frozen=True, kw_only=True)
class GtSarah(Method):
    """An outer loop is q = `inner_steps` steps of

    x <- W x - eta y
    v <- v + grad l(x_new; Z) - grad l(x_old; Z),    or grad f_i(x_new) at the q-th step
    y <- W y + v_new - v_old
    """

    local_steps: int = 1
    one_message: bool = False  # the same iterates in half the rounds

    takes_step_rule = True
    tracks_gradient = True
    lazy = True
    start_cost = Cost(passes=1)

    def init(self, agent: Agent, x: Array) -> State:
        gradient = agent.full_gradient(x)
        return State(x, gradient.astype(float), gradient)

    def step(self, agent: Agent, state: State) -> State:
        x, y, v = state
        for t in range(1, self.inner_steps + 1):
            agent.visit(x)
            x_old = x
            v_old = v
            direction = agent.direction(y.astype(x.dtype, copy=False), x)
            if t % self.local_steps == 0 or t == self.inner_steps:
                if self.one_message:
                    x, y = agent.mix(x, y)
                else:
                    x = agent.mix(x)
                    y = agent.mix(y)
            x = x - self.step_size * direction
            v = agent.full_gradient(x) if t == self.inner_steps else agent.gradient_difference(x, x_old) + v
            y = y + v - v_old
        return State(x, y, v)

    def cost(self) -> Cost:
        mixings = math.ceil(self.inner_steps / self.local_steps) * (1 if self.one_message else 2)
        vectors = 2 if self.one_message else 1
        return Cost(rounds=mixings * self.k_in, passes=1, batches=2 * (self.inner_steps - 1), vectors=vectors)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        safe_share = facts.caution if facts.lowest is None else math.sqrt(facts.gap)
        return super().defaults(facts) | {"step_size": facts.step * safe_share, "inner_steps": 10}

    @classmethod
    def tuned(cls, rule: str) -> Values | None:
        return None if rule == "quasi-newton" else {"one_message": True}
