"""What a method may ask of its agent, and what the driver asks of a method."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..arrays import Array


class Agent(Protocol):
    """One agent's means: its own rows, its own random numbers and its neighbours. Results are fresh arrays."""

    def mix(self, vector: Array, rounds: int, channel: str, plus: Array | None = None, times: float = 1.0) -> Array:
        """W^(rounds) (vector + times * plus). `channel` names the quantity, so that compression can send changes."""

    def average(self, vector: Array) -> Array:
        """The mean over all agents in float64, by gossip to rounding error."""

    def full_gradient(self, x: Array) -> Array:
        """grad f_i(x)."""

    def batch_gradient(self, x: Array, batch_size: int) -> Array:
        """The gradient at x on a new mini-batch."""

    def gradient_difference(self, new: Array, old: Array, batch_size: int) -> Array:
        """The gradient at `new` minus that at `old`, both on the same new mini-batch."""

    def activated(self, probability: float) -> bool:
        """A Bernoulli draw."""

    def visit(self, x: Array) -> None:
        """Enter x in the draw for the uniformly chosen output."""


class State(NamedTuple):
    """A method's state between outer loops, and so its checkpoint. Its arrays are never changed in place."""

    x: Array
    tracker: Array | None = None  # estimates the global gradient; float64, since it sums errors for the whole run
    gradient: Array | None = None  # grad f_i(x)
    velocity: Array | None = None
    steps: int = 0


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method is its parameters, `init` and `step`. The driver owns the loop."""

    step_size: float  # eta
    batch_size: int  # b
    inner_steps: int  # S
    k_in: int = 1  # K_in

    def init(self, agent: Agent, x: Array) -> State:
        raise NotImplementedError

    def step(self, agent: Agent, state: State) -> State:
        """One outer loop."""
        raise NotImplementedError

    def cost(self, rows: float) -> tuple[int, float]:
        """The rounds and gradients that an outer loop is expected to take; for planning, never for reporting."""
        raise NotImplementedError


def heavy_ball(velocity: Array | None, gradient: Array, momentum: float) -> Array:
    """velocity <- momentum * velocity + gradient."""
    return momentum * velocity + gradient if momentum and velocity is not None else gradient
