"""EXTRA (Shi, Ling, Wu and Yin, arXiv:1404.6264)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the sum c of the disagreements so far."""

    x: Array
    correction: Array


@dataclass(frozen=True, kw_only=True)
class Extra(Method):
    """x_new = W x - eta grad f_i(x) + c;    c <- c + gain (W x - x) / 2.

    With the gain 1 this is the paper's recursion on two iterates, summed, in which form the step size may change.
    """

    gain: float

    network = "symmetric"
    takes_step_rule = True
    ignores = ("batch_size",)

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.zeros(x.shape))

    def step(self, agent: Agent, state: State) -> State:
        x, correction = state
        for _ in range(self.inner_steps):
            agent.visit(x)
            precise = x.astype(float)  # in float64 the sum of the flux stays 0, and so does that of c
            flux = agent.mix(precise) - precise
            moved = x - self.step_size * agent.direction(agent.full_gradient(x), x)
            x = moved + (flux + correction).astype(x.dtype)
            correction = correction + flux * (self.gain / 2)
        return State(x, correction)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps * self.k_in, passes=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"step_size": facts.step / 3, "inner_steps": 5, "gain": facts.correction_gain}
