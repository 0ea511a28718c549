"""Stochastic gradient push (Assran, Loizou, Ballas and Rabbat, arXiv:1811.10792)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the push-sum weight w."""

    x: Array  # z / w
    weight: Array


@dataclass(frozen=True, kw_only=True)
class Sgp(Method):
    """z <- P (z - eta g(z / w));    w <- P w,    where with P each sender splits what it has among its receivers."""

    network = "directed"
    takes_step_rule = True
    usual_schedule = "sqrt"

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.ones_like(x[:, :1]))

    def step(self, agent: Agent, state: State) -> State:
        x, weight = state
        for _ in range(self.inner_steps):
            agent.visit(x)
            z = weight * x - self.step_size * agent.direction(agent.batch_gradient(x), x)
            z, weight = agent.mix(pushed=[z, weight])
            x = z / weight
        return State(x, weight)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps * self.k_in, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"step_size": facts.step / 2, "inner_steps": 10}
