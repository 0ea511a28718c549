"""Decentralized stochastic gradient descent: Algorithm 2 of arXiv:2110.01165, with mini-batches."""

from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Method, State, heavy_ball

DECAY_POWER = {"constant": 0.0, "sqrt": 0.5, "inverse": 1.0}


@dataclass(frozen=True, kw_only=True)
class Dsgd(Method):
    """x <- W (x - eta_t grad l(x; Z)), with eta_t = eta / (1 + t / decay_steps)^power for t = 0, 1, ...

    The method has no outer loop of its own: `inner_steps` steps count as one.
    """

    schedule: str = "sqrt"
    decay_steps: float = 100.0
    momentum: float = 0.0

    def init(self, agent: Agent, x: Array) -> State:
        return State(x)

    def step(self, agent: Agent, state: State) -> State:
        x, velocity, end = state.x, state.velocity, state.steps + self.inner_steps
        for t in range(state.steps, end):
            agent.visit(x)
            step_size = self.step_size / (1 + t / self.decay_steps) ** DECAY_POWER[self.schedule]
            velocity = heavy_ball(velocity, agent.batch_gradient(x, self.batch_size), self.momentum)
            x = agent.mix(x, self.k_in, "x", plus=velocity, times=-step_size)
        return State(x, velocity=velocity if self.momentum else None, steps=end)

    def cost(self, rows: float) -> tuple[int, float]:
        return self.inner_steps * self.k_in, self.inner_steps * min(self.batch_size, rows)
