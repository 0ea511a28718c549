"""QG-DSGDm: DSGD with quasi-global momentum (Lin, Karimireddy, Stich and Jaggi, arXiv:2102.04761)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values

USUAL_MOMENTUM = 0.9


class State(NamedTuple):
    """The iterate, and the momentum u."""

    x: Array
    velocity: Array


@dataclass(frozen=True, kw_only=True)
class QgDsgdm(Method):
    """x_new = W (x - eta (beta u + g(x)));    u <- beta u + (1 - beta)(x - x_new) / eta."""

    momentum: float  # beta

    lazy = True
    momenta = ("velocity",)
    usual_schedule = "sqrt"

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.zeros_like(x))

    def step(self, agent: Agent, state: State) -> State:
        x, velocity = state
        beta = self.momentum
        for _ in range(self.inner_steps):
            agent.visit(x)
            old = x
            x = agent.mix(x - self.step_size * (beta * velocity + agent.batch_gradient(x)))
            velocity = beta * velocity + (1 - beta) / self.step_size * (old - x)
        return State(x, velocity)

    def cost(self) -> Cost:
        return Cost(rounds=self.inner_steps * self.k_in, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"step_size": facts.step / 2, "inner_steps": 10, "momentum": _momentum(facts)}


def _momentum(facts: Facts) -> float:
    """The momentum also repeats what gossip did, by beta (1 - beta) a round. Where gossip lags, on a one-way graph
    or with sparse messages, that must stay well below its rate, or the agents swing apart at any step size."""
    rate = 1.0
    if facts.one_way:
        rate = facts.gap
    elif facts.share < 1:
        rate = facts.share / facts.cycle
    if rate > 2 * USUAL_MOMENTUM * (1 - USUAL_MOMENTUM):
        return USUAL_MOMENTUM
    return float(f"{rate / 2:.2g}")
