"""NIDS (Li, Shi and Yan, arXiv:1704.07807), which is also Exact Diffusion and, with mini-batches, D²."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the sum of what mixing has moved it."""

    x: Array
    correction: Array  # x - p


@dataclass(frozen=True, kw_only=True)
class Nids(Method):
    """p_new = x - eta g(x);    x <- V (p_new + x - p),    with V = (I + W) / 2.

    So x - p sums what V has moved. A `gain` below 1 makes that sum follow more slowly.
    """

    gain: float

    network = "symmetric"
    takes_step_rule = True

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.zeros(x.shape))

    def step(self, agent: Agent, state: State) -> State:
        x, correction = state
        for _ in range(self.inner_steps):
            agent.visit(x)
            corrected = x - self.step_size * agent.direction(agent.batch_gradient(x), x) + correction
            flux = (agent.mix(corrected) - corrected) / 2
            x = (corrected + flux).astype(x.dtype)
            correction = correction + self.gain * flux
        return State(x, correction)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps * self.k_in, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"step_size": facts.step / 2, "inner_steps": 10, "gain": facts.correction_gain}
