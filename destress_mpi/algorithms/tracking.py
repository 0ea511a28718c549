"""Gradient tracking, around any estimator of the agents' own gradients."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

from ..arrays import Array
from .base import Agent, Cost, Facts, Method, Values


class Order(Enum):
    """Which of an agent's two updates its neighbours see in the same step."""

    MIX_THEN_STEP = auto()  # x <- W x - eta y;      y <- W y + v_new - v
    STEP_THEN_MIX = auto()  # x <- W (x - eta y);    y <- W y + v_new - v
    UPDATE_THEN_MIX = auto()  # x <- W (x - eta y);    y <- W (y + v_new - v)


class State(NamedTuple):
    """The iterate x, the tracker y, and the gradient estimate v with what its estimator remembers."""

    x: Array
    y: Array  # its mean over the agents is that of v; float64, since it sums errors for the whole run
    v: Array  # estimates grad f_i ...
    point: Array  # ... here
    kept: Array | None = None  # the estimator's own
    kept_gradient: Array | None = None


def _unmixed(*vectors: Array) -> Any:
    """Stands in for `Agent.mix` in a local step."""
    return vectors if len(vectors) > 1 else vectors[0]


@dataclass(frozen=True, kw_only=True)
class Tracking(Method):
    """An outer loop is S steps of x and y, in the method's `order`."""

    local_steps: int = 1
    one_message: bool = True

    order: ClassVar[Order] = Order.MIX_THEN_STEP
    takes_step_rule = True
    tracks_gradient = True
    lazy = True
    start_cost = Cost(passes=1)

    def estimate(self, agent: Agent, state: State, point: Array, step: int) -> State:
        """The state with v estimated at the new point, in this step of the loop, from 1."""
        raise NotImplementedError

    def init(self, agent: Agent, x: Array) -> State:
        v = agent.full_gradient(x)
        return State(x, v.astype(float), v, x)

    def step(self, agent: Agent, state: State) -> State:
        for step in range(1, self.inner_steps + 1):
            agent.visit(state.x)
            move = self.step_size * agent.direction(state.y, state.x)
            mixes = step % self.local_steps == 0 or step == self.inner_steps
            mix: Any = agent.mix if mixes else _unmixed
            if self.order is Order.UPDATE_THEN_MIX:
                state = self._update_then_mix(agent, state, move, mix, step)
            else:
                state = self._mix_then_track(agent, state, move, mix, step)
        return state

    def _mix_then_track(self, agent: Agent, state: State, move: Array, mix: Any, step: int) -> State:
        steps_first = self.order is Order.STEP_THEN_MIX
        x = state.x - move if steps_first else state.x
        if self.one_message:
            x, y = mix(x, state.y)
        else:
            x = mix(x)
            y = mix(state.y)
        if not steps_first:
            x = x - move
        new = self.estimate(agent, state, x, step)
        return new._replace(x=x, y=y + new.v - state.v, point=x)

    def _update_then_mix(self, agent: Agent, state: State, move: Array, mix: Any, step: int) -> State:
        """One message needs v_new before x is mixed, so v_new is then taken at the unmixed point."""
        point = state.x - move
        if not self.one_message:
            point = mix(point)
        new = self.estimate(agent, state, point, step)
        y = state.y + new.v - state.v
        if self.one_message:
            x, y = mix(point, y)
            return new._replace(x=x, y=y, point=point)
        return new._replace(x=point, y=mix(y), point=point)

    def rounds(self) -> int:
        """Those of an outer loop."""
        mixing_steps = math.ceil(self.inner_steps / self.local_steps)
        messages = 1 if self.one_message else 2
        return mixing_steps * messages * self.k_in

    def loop_cost(self, passes: float = 0, batches: float = 0, rows: float = 0) -> Cost:
        """That of an outer loop with these gradients."""
        return Cost(self.rounds(), passes, batches, rows, vectors=2 if self.one_message else 1)

    def vectors(self) -> int:
        return 10

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        return super().defaults(facts) | {"inner_steps": 10}

    @classmethod
    def tuned(cls, rule: str) -> Values | None:
        return None if rule == "quasi-newton" else {"one_message": True}
