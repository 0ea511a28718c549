"""One rank's view of the network: its agents, and the links that touch them.

A rank's *halo* is the agents on other ranks whose vectors it receives in a round. The round's messages land in one
array, with a row for each own agent and then a row for each agent of the halo.
"""

from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Array
from .polynomial import Spectrum

# From the strongest guarantee to the weakest. A symmetric network has one fixed, symmetric W. On a balanced one, every
# round still keeps the agents' mean. A directed one does not even do that.
Kind = Literal["symmetric", "balanced", "directed"]
KINDS: tuple[Kind, ...] = ("symmetric", "balanced", "directed")


class Wiring(NamedTuple):
    """One rank's part of one round: what it sends and receives, and its rows of W without the diagonal.

    The rows of W are numbered by the own agents, and the columns by the own agents and then the halo.
    """

    sources: dict[int, int]  # how many vectors come from each rank
    destinations: dict[int, int]  # how many vectors go to each rank
    outgoing: Array  # the own agents whose vectors are sent, destination by destination
    degrees: Array  # how many agents each own agent sends to
    # The next five have an entry for each arc that ends at an own agent.
    rows: Array  # the receiver's row
    columns: Array  # the sender's column
    weights: Array
    edges: Array  # the number of the arc's edge in the round's graph
    ends: Array  # [sender, receiver], as the graph's nodes
    edge_count: int  # of the round's whole graph

    @property
    def halo_size(self) -> int:
        """The size of the halo."""
        return sum(self.sources.values())


class BroadcastTree(NamedTuple):
    """How the first agent's vector reaches a rank's agents, when it is handed on from neighbour to neighbour."""

    parents: Array  # the column from which each own agent takes the vector
    arrivals: Array  # the round in which it does so; -1 for the first agent
    depth: int  # the rounds until all agents of all ranks have it


class LocalNetwork(NamedTuple):
    """All that one rank knows of the network."""

    agents: Array  # the numbers of this rank's agents, ascending
    agent_count: int  # on all ranks; absent agents are no part of the network
    wirings: list[Wiring]  # one for each round of the graph's cycle; just one if the graph never changes
    spectrum: Spectrum
    kind: Kind
    influence: Array  # of each own agent; see `spectrum.influence`
    tree: BroadcastTree
    arc_counts: list[int]  # of the whole graph, in each round of its cycle
    absent: tuple[int, ...] = ()

    @property
    def run_agents(self) -> int:
        """How many agents the run has, absent ones too."""
        return self.agent_count + len(self.absent)

    @property
    def present(self) -> Array:
        """The numbers of the agents on all ranks, which are the graph's nodes in this order."""
        return np.delete(np.arange(self.run_agents), self.absent)

    @property
    def lead_in(self) -> int:
        """The rounds before alpha holds. On a directed network it is no norm, and news must first cross the graph."""
        return self.agent_count if self.kind == "directed" else 0

    @property
    def mean_degree(self) -> float:
        """How many agents an agent sends to, in the round of the cycle that has the most arcs."""
        return max(self.arc_counts) / self.agent_count
