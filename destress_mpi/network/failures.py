"""Seeded outages. Both ends of a link know of one, and keep its weight for themselves, so the mean is kept."""

from dataclasses import dataclass

from ..arrays import Array, Stream, generator
from .local import Wiring


@dataclass(frozen=True)
class Failures:
    """The chances that links and agents are out, drawn anew for each round."""

    links: float  # the chance that a link is out of a round
    agents: float  # the chance that an agent is out of a round, with all its links
    seed: int
    total: int  # the agents in the graph

    @property
    def delivered(self) -> float:
        """The chance that a link and both its agents work."""
        return (1 - self.links) * (1 - self.agents) ** 2

    def weights(self, wiring: Wiring, round_number: int) -> Array:
        """The wiring's weights in this round: 0 on the arcs that are out."""
        rng = generator(self.seed, Stream.FAILURES, round_number)
        edge_works = rng.random(wiring.edge_count) >= self.links
        agent_works = rng.random(self.total) >= self.agents
        arc_works = edge_works[wiring.edges] & agent_works[wiring.ends].all(axis=1)
        return wiring.weights * arc_works
