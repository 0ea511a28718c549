"""DiLoCo (Douillard et al., arXiv:2311.08105), with gossip in place of its mean over all agents."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .base import Agent, Cost, Facts, Method, Values

LOCAL_STEPS = 20
OUTER_MOMENTUM = 0.9
LAGGING_MOMENTUM = 0.6  # random coordinates bring news a loop late, and more momentum then swings the agents apart
MEAN_CONTRACTION = 0.1  # that the default rounds reach. The outer step magnifies what they leave


class State(NamedTuple):
    """The iterate, and the outer momentum m."""

    x: Array
    velocity: Array


@dataclass(frozen=True, kw_only=True)
class DiLoCo(Method):
    """From u = x, take S steps of the agent's own step rule, which keeps its memory from loop to loop. Then

        d = x - W^K u;    m <- beta m + d;    x <- x - gamma (d + beta m).

    On the complete graph, d is the mean of the agents' moves. Elsewhere it also pulls their iterates together, which
    mixing only the moves would never do. With gamma 1 and beta 0 this is FedAvg.
    """

    outer_step: float = 0.7  # gamma
    outer_momentum: float  # beta

    takes_step_rule = True
    momenta = ("velocity",)

    def __post_init__(self) -> None:
        if not (self.outer_step > 0 and 0 <= self.outer_momentum < 1):
            raise InputError("diloco needs an outer_step above 0, and an outer_momentum of at least 0 and below 1.")

    @property
    def local_steps(self) -> int:
        """From one mixing to the next. The guard reads a gradient off the last step only where that is 1."""
        return self.inner_steps

    def init(self, agent: Agent, x: Array) -> State:
        return State(x, np.zeros_like(x))

    def step(self, agent: Agent, state: State) -> State:
        u = state.x
        for _ in range(self.inner_steps):
            agent.visit(u)
            u = u - self.step_size * agent.direction(agent.batch_gradient(u), u)
        d = state.x - agent.mix(u)
        velocity = self.outer_momentum * state.velocity + d
        return State(state.x - self.outer_step * (d + self.outer_momentum * velocity), velocity)

    def cost(self) -> Cost:
        return Cost(rounds=self.k_in, batches=self.inner_steps)

    @classmethod
    def defaults(cls, facts: Facts) -> Values:
        """The outer momentum lengthens a loop's move several times, so its steps are short. It needs dozens of loops to
        settle, which a thorough mixing of sparse messages would not leave it."""
        values = super().defaults(facts) | {
            "step_size": facts.step / 4,
            "outer_momentum": OUTER_MOMENTUM,
            "inner_steps": LOCAL_STEPS,
            "k_in": math.ceil(facts.share * facts.rounds_for(MEAN_CONTRACTION)),
        }
        if facts.gossip_step < 1:
            # Sparse and coarse messages garble what the local steps put between the agents. Only a falling step ends
            # that noise.
            values |= {"step_size": facts.step / 2, "schedule": "cosine"}
        if facts.random_coordinates:
            values["outer_momentum"] = LAGGING_MOMENTUM
        return values

    @classmethod
    def tuned(cls, rule: str) -> Values | None:
        """Steps of a fixed length would have to fall well before the end, since the outer momentum carries them on."""
        return {} if rule == "plain" else None
