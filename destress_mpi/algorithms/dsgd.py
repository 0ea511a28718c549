"""Decentralized stochastic gradient descent: Algorithm 2 of arXiv:2110.01165, with mini-batches."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from ..steps.schedules import slowing
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the number t of steps so far."""

    x: Array
    steps: int = 0


@dataclass(frozen=True, kw_only=True)
class Dsgd(Method):
    """x <- W (x - eta_t grad l(x; Z)), with eta_t = eta / (1 + t / decay_steps)^power for t = 0, 1, ...

    The method has no outer loop of its own: `inner_steps` steps count as one.
    """

    schedule: str = "sqrt"
    decay_steps: float = 100.0
    local_steps: int = 1

    takes_step_rule = True
    lasting = ("steps",)

    def init(self, agent: Agent, x: Array) -> State:
        return State(x)

    def step(self, agent: Agent, state: State) -> State:
        x = state.x
        end = state.steps + self.inner_steps
        for t in range(state.steps, end):
            agent.visit(x)
            step_size = self.step_size / slowing(self.schedule, t / self.decay_steps)
            x = x - step_size * agent.direction(agent.batch_gradient(x), x)
            if (t + 1) % self.local_steps == 0:
                x = agent.mix(x)
        return State(x, end)

    def cost(self) -> Cost:
        return Cost(rounds=math.ceil(self.inner_steps / self.local_steps) * self.k_in, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        steps = max(10, math.ceil(math.sqrt(facts.rows)))
        return super().defaults(facts) | {"step_size": facts.step, "inner_steps": steps}
