"""CHOCO-SGD (Koloskova, Stich and Jaggi, arXiv:1902.00340). Its compressor is that of --compress."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate alone. The compressor keeps h."""

    x: Array


@dataclass(frozen=True, kw_only=True)
class Choco(Method):
    """z = x - eta g(x);    h <- h + C(z - h);    x <- z + gamma (W h - h). Only C(z - h) travels."""

    gamma: float

    takes_step_rule = True
    usual_schedule = "sqrt"
    ignores = ("k_in",)

    def init(self, agent: Agent, x: Array) -> State:
        return State(x)

    def step(self, agent: Agent, state: State) -> State:
        x = state.x
        for _ in range(self.inner_steps):
            agent.visit(x)
            x = x - self.step_size * agent.direction(agent.batch_gradient(x), x)
            x = x + self.gamma * agent.flux(x)
        return State(x)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        values = {"step_size": facts.step * math.sqrt(facts.share), "gamma": facts.gossip_step, "inner_steps": 10}
        return super().defaults(facts) | values
