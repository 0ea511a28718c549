"""A graph as arrays, which stay small and quick where a networkx graph would not."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..runtime.memory import check_room

SORTING_BYTES = 60  # for each pair of agents, while `Graph.of` puts them in order


def check_edges_fit(name: str, edges: float, edge_bytes: int) -> None:
    """Refuse a graph unless there is room for `edge_bytes` for each of its edges."""
    what = f"{name}, with about {edges:,.0f} edges,"
    check_room(edges * edge_bytes, what, "Use fewer agents, or a sparse graph such as exponential.")


@dataclass(frozen=True)
class Graph:
    """Node i is agent i. A directed edge [i, j] means that i sends to j; otherwise i < j."""

    agents: int
    edges: Array  # sorted, with no loop or repeat
    names: list[str]
    directed: bool = False

    @classmethod
    def of(cls, agents: int, pairs: ArrayLike, names: list[str] | None = None, directed: bool = False) -> "Graph":
        """The graph with these pairs as its edges. They may come in any order, with loops and repeats."""
        ends = np.reshape(pairs, (-1, 2))
        check_edges_fit("the graph", len(ends), SORTING_BYTES)
        ends = ends.astype(np.int64)
        ends = ends[ends[:, 0] != ends[:, 1]]
        if not directed:
            ends.sort(axis=1)
        # As the single number i n + j, an edge is quick to sort and to tell from its repeats.
        keys = np.sort(ends @ [agents, 1])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        edges = np.column_stack(divmod(keys, agents))
        return cls(agents, edges, names or [str(agent) for agent in range(agents)], directed)

    @property
    def arcs(self) -> Array:
        """[sender, receiver] for each message of a round: the edges and, unless directed, the same reversed."""
        if self.directed:
            return self.edges
        return np.concatenate([self.edges, self.edges[:, ::-1]])

    @property
    def degrees(self) -> Array:
        """How many agents each one sends to."""
        return np.bincount(self.arcs[:, 0], minlength=self.agents)

    def among(self, nodes: Array) -> "Graph":
        """The graph of these nodes, which are ascending. Its edges keep their order."""
        renumbered = np.full(self.agents, -1)
        renumbered[nodes] = np.arange(len(nodes))
        ends = renumbered[self.edges]
        names = [self.names[node] for node in nodes]
        return Graph(len(nodes), ends[(ends >= 0).all(axis=1)], names, self.directed)

    def parts(self, backwards: bool = False) -> list[list[int]]:
        """The agents that a message from agent 0 can reach, then those from the first that is left, and so on.

        With `backwards`, messages go against the edges' directions.
        """
        senders, receivers = self.arcs.T
        if backwards:
            senders, receivers = receivers, senders
        order = np.argsort(senders, kind="stable")
        receivers = receivers[order]
        starts = np.searchsorted(senders[order], np.arange(self.agents + 1))  # of each sender's receivers
        seen = np.zeros(self.agents, bool)
        parts = []
        for first in range(self.agents):
            if seen[first]:
                continue
            seen[first] = True
            part = [first]
            for agent in part:  # a breadth-first search, since the list grows as it is read
                neighbours = receivers[starts[agent] : starts[agent + 1]]
                new = neighbours[~seen[neighbours]]
                seen[new] = True
                part.extend(new.tolist())
            parts.append(part)
        return parts
