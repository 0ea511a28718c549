"""Network-SVRG and Network-SARAH (Li, Cen, Chen and Chi, arXiv:1909.05844)."""

from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from ..network.polynomial import CONTRACTION
from .base import Agent, Cost, Facts, Method, Values


class State(NamedTuple):
    """The iterate, and the gradients at the anchor a of its outer loop."""

    x: Array
    tracker: Array  # s, which estimates the global gradient ...
    anchor: Array  # ... here
    gradient: Array  # grad f_i there


@dataclass(frozen=True, kw_only=True)
class NetworkSvrg(Method):
    """a = W x;    s <- W s + grad f_i(a) - grad f_i(a_old);    then from u = a and v = s, with no message, S steps of

    u <- u - eta v;    v = s + g(u) - g(a)
    """

    takes_step_rule = True
    tracks_gradient = True
    start_cost = Cost(passes=1)

    def estimate(self, agent: Agent, state: State, v: Array, new: Array, old: Array) -> Array:
        """The next v, after the step from `old` to `new`."""
        return agent.gradient_difference(new, state.anchor) + state.tracker.astype(v.dtype, copy=False)

    def init(self, agent: Agent, x: Array) -> State:
        gradient = agent.full_gradient(x)
        return State(x, gradient.astype(float), x, gradient)

    def step(self, agent: Agent, state: State) -> State:
        u, tracker = agent.mix(state.x, state.tracker)
        gradient = agent.full_gradient(u)
        state = State(u, tracker + gradient - state.gradient, u, gradient)
        v = state.tracker.astype(u.dtype, copy=False)
        for step in range(1, self.inner_steps + 1):
            agent.visit(u)
            old = u
            u = u - self.step_size * agent.direction(v, u)
            if step < self.inner_steps:  # the last v is never read
                v = self.estimate(agent, state, v, u, old)
        return state._replace(x=u)

    def cost(self) -> Cost:
        return Cost(rounds=self.k_in, passes=1, batches=2 * (self.inner_steps - 1), vectors=2)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        """Unlike shards drift apart in the local steps, so those are short."""
        values = {"step_size": facts.step / 10, "inner_steps": 5, "k_in": facts.rounds_for(CONTRACTION**2)}
        return super().defaults(facts) | values


@dataclass(frozen=True, kw_only=True)
class NetworkSarah(NetworkSvrg):
    """The same with v <- v + g(u_new) - g(u)."""

    def estimate(self, agent: Agent, state: State, v: Array, new: Array, old: Array) -> Array:
        return v + agent.gradient_difference(new, old)
