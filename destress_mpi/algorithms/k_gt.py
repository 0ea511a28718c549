"""K-GT (Liu, Lin, Koloskova and Stich, arXiv:2301.01313)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the c that turns an agent's own gradient towards the global one."""

    x: Array
    correction: Array


@dataclass(frozen=True, kw_only=True)
class KGt(Method):
    """S local steps u <- u - eta (g(u) + c). With z the mean of those g(u) + c:    c <- c - z + W z;    x <- W u."""

    takes_step_rule = True
    tracks_gradient = True
    lazy = True

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.zeros(x.shape))

    def step(self, agent: Agent, state: State) -> State:
        u = state.x
        correction = state.correction.astype(u.dtype, copy=False)
        z = np.zeros(u.shape)  # a sum here, which is divided by S at the end
        for _ in range(self.inner_steps):
            agent.visit(u)
            estimate = agent.batch_gradient(u) + correction
            z += estimate
            u = u - self.step_size * agent.direction(estimate, u)
        x, mixed = agent.mix(u, z)
        return State(x, state.correction + (mixed - z) / self.inner_steps)

    def cost(self) -> Cost:
        return Cost(rounds=self.k_in, batches=self.inner_steps, vectors=2)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        steps = facts.given.get("inner_steps", 5)
        cautious_steps = 1 if facts.one_way else 2  # that a loop's steps add up to; symmetric weights bear more
        return super().defaults(facts) | {
            "step_size": facts.step * min(1, cautious_steps / steps) * facts.caution,
            "inner_steps": steps,
        }
