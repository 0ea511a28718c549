"""DIGing (Nedić, Olshevsky and Shi), with mini-batches."""

from dataclasses import dataclass

from ..arrays import Array
from .base import Agent, Cost
from .tracking import State, Tracking


@dataclass(frozen=True, kw_only=True)
class Diging(Tracking):
    """x <- W x - eta y;    y <- W y + v_new - v,    where v is the gradient on a new mini-batch."""

    start_cost = Cost(batches=1)

    def init(self, agent: Agent, x: Array) -> State:
        v = agent.batch_gradient(x)
        return State(x, v.astype(float), v, x)

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        return state._replace(v=agent.batch_gradient(point))

    def cost(self) -> Cost:
        return self.loop_cost(batches=self.inner_steps)
