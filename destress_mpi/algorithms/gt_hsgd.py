"""GT-HSGD (Xin, Khan and Kar, arXiv:2102.06752)."""

from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Cost
from .tracking import Order, State, Tracking


@dataclass(frozen=True, kw_only=True)
class GtHsgd(Tracking):
    """v <- g(x_new) + (1 - beta)(v - g(x)), on one mini-batch, from a full pass or a large batch."""

    beta: float = 0.1
    one_message: bool = False

    order = Order.UPDATE_THEN_MIX

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        new, old = agent.batch_gradient(point, state.point)
        return state._replace(v=new + (1 - self.beta) * (state.v - old))

    def cost(self) -> Cost:
        return self.loop_cost(batches=2 * self.inner_steps)
