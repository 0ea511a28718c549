"""GT-SARAH (Xin, Khan and Kar), as Algorithm 3 of arXiv:2110.01165 lists it."""

from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Method, State


@dataclass(frozen=True, kw_only=True)
class GtSarah(Method):
    """An outer loop is q = `inner_steps` steps of

    x <- W x - eta y
    v <- v + grad l(x_new; Z) - grad l(x_old; Z),    or grad f_i(x_new) at the q-th step
    y <- W y + v_new - v_old
    """

    def init(self, agent: Agent, x: Array) -> State:
        gradient = agent.full_gradient(x)
        return State(x, gradient.astype(float), gradient)

    def step(self, agent: Agent, state: State) -> State:
        assert state.tracker is not None and state.gradient is not None
        x, y, v = state.x, state.tracker, state.gradient
        for t in range(1, self.inner_steps + 1):
            agent.visit(x)
            x, x_old = agent.mix(x, self.k_in, "x") - self.step_size * y.astype(x.dtype, copy=False), x
            if t == self.inner_steps:
                v, v_old = agent.full_gradient(x), v
            else:
                v, v_old = agent.gradient_difference(x, x_old, self.batch_size) + v, v
            y = agent.mix(y, self.k_in, "tracker") + v - v_old
        return State(x, y, v)

    def cost(self, rows: float) -> tuple[int, float]:
        return 2 * self.inner_steps * self.k_in, rows + 2 * (self.inner_steps - 1) * min(self.batch_size, rows)
