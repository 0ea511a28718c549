"""DESTRESS: Algorithm 1 of Li, Li and Chi, arXiv:2110.01165."""

from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Method, State, heavy_ball


@dataclass(frozen=True, kw_only=True)
class Destress(Method):
    """From u = x and v = s, take S steps of

        u <- W_in (u - eta v)
        v <- W_in (v + lambda/p (grad l(u_new; Z) - grad l(u_old; Z))),    lambda ~ Bernoulli(p),

    then track the global gradient: s <- W_out (s + grad f_i(u) - grad f_i(x)), and x <- u.

    The listing tracks at the top of a loop, where its first update changes nothing. Tracking at the bottom gives
    the same iterates, and a gradient estimate for each one. With momentum, u steps along a heavy-ball sum of v.
    """

    k_out: int = 1  # K_out
    activation: float = 1.0  # p
    momentum: float = 0.0

    def init(self, agent: Agent, x: Array) -> State:
        gradient = agent.full_gradient(x)
        return State(x, agent.average(gradient), gradient)

    def step(self, agent: Agent, state: State) -> State:
        assert state.tracker is not None and state.gradient is not None
        u, v, velocity = state.x, state.tracker.astype(state.x.dtype, copy=False), state.velocity
        for s in range(1, self.inner_steps + 1):
            agent.visit(u)
            velocity = heavy_ball(velocity, v, self.momentum)
            u, previous = agent.mix(u, self.k_in, "x", plus=velocity, times=-self.step_size), u
            if s == self.inner_steps:
                break  # the last v is never read
            active = agent.activated(self.activation)
            change = agent.gradient_difference(u, previous, self.batch_size) if active else None
            v = agent.mix(v, self.k_in, "v", plus=change, times=1 / self.activation)
        gradient = agent.full_gradient(u)
        tracker = agent.mix(state.tracker + gradient - state.gradient, self.k_out, "tracker")
        return State(u, tracker, gradient, velocity if self.momentum else None)

    def cost(self, rows: float) -> tuple[int, float]:
        batches = 2 * self.activation * (self.inner_steps - 1)
        return (2 * self.inner_steps - 1) * self.k_in + self.k_out, rows + batches * min(self.batch_size, rows)
