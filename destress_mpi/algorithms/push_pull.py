"""Push-Pull (Pu, Shi, Xu and Nedić, arXiv:1810.06653)."""

from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate x, the tracker y, and the last gradient estimate v."""

    x: Array
    y: Array
    v: Array


@dataclass(frozen=True, kw_only=True)
class PushPull(Method):
    """x <- R (x - eta y);    y <- P y + v_new - v,    with v_new = g(x). R takes means, and P splits."""

    network = "directed"
    takes_step_rule = True
    tracks_gradient = True
    lazy = True
    start_cost = Cost(passes=1)

    def init(self, agent: Agent, x: Array) -> State:
        v = agent.full_gradient(x)
        return State(x, v.astype(float), v)

    def step(self, agent: Agent, state: State) -> State:
        x, y, v = state
        for _ in range(self.inner_steps):
            agent.visit(x)
            x, y = agent.mix(x - self.step_size * agent.direction(y, x), pushed=[y])
            v_old = v
            v = agent.batch_gradient(x)
            y = y + v - v_old
        return State(x, y, v)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps * self.k_in, batches=self.inner_steps, vectors=2)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"inner_steps": 10}
