"""BEER (Zhao, Li, Li, Richtárik and Chi, arXiv:2201.13320). Its compressor is that of --compress."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate x, the tracker y, the gradient estimate v, and what the last round said of x and y."""

    x: Array
    y: Array
    v: Array
    x_flux: Array  # W h - h
    y_flux: Array  # W k - k


@dataclass(frozen=True, kw_only=True)
class Beer(Method):
    """x <- x + gamma (W h - h) - eta y;    y <- y + gamma (W k - k) + v_new - v,    with v_new = g(x).

    Then h <- h + C(x - h) and k <- k + C(y - k), in one message.
    """

    gamma: float

    takes_step_rule = True
    tracks_gradient = True
    lazy = True
    start_cost = Cost(passes=1)
    ignores = ("k_in",)

    def init(self, agent: Agent, x: Array) -> State:
        v = agent.full_gradient(x)
        return State(x, v.astype(float), v, np.zeros_like(x), np.zeros(x.shape))

    def step(self, agent: Agent, state: State) -> State:
        for _ in range(self.inner_steps):
            agent.visit(state.x)
            x = state.x + self.gamma * state.x_flux - self.step_size * agent.direction(state.y, state.x)
            v = agent.batch_gradient(x)
            y = state.y + self.gamma * state.y_flux + v - state.v
            state = State(x, y, v, *agent.flux(x, y))
        return state

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps, batches=self.inner_steps, vectors=2)

    def vectors(self) -> int:
        return 12

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"gamma": facts.gossip_step, "inner_steps": 10}
