"""A graph as arrays, which stay small and quick where a networkx graph would not."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..runtime.memory import check_room

SORTING_BYTES = 60  # for each pair of agents, while `Graph.of` puts them in order


def check_edges_fit(name: str, edges: float, edge_bytes: int) -> None:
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
        ends = np.reshape(pairs, (-1, 2))
        check_edges_fit("the graph", len(ends), SORTING_BYTES)
        ends = ends.astype(np.int64)
        ends = ends[ends[:, 0] != ends[:, 1]]
        keys = np.sort((ends if directed else np.sort(ends, axis=1)) @ [agents, 1])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        return cls(agents, np.column_stack(divmod(keys, agents)), names or list(map(str, range(agents))), directed)

    @property
    def arcs(self) -> Array:
        """[sender, receiver] for each message of a round."""
        return self.edges if self.directed else np.concatenate([self.edges, self.edges[:, ::-1]])

    @property
    def degrees(self) -> Array:
        """How many agents each one sends to."""
        return np.bincount(self.arcs[:, 0], minlength=self.agents)

    def parts(self, backwards: bool = False) -> list[list[int]]:
        """The agents that a message from agent 0 can reach, then those from the first that is left, and so on."""
        senders, receivers = self.arcs.T[::-1] if backwards else self.arcs.T
        order = np.argsort(senders, kind="stable")
        starts, receivers = np.searchsorted(senders[order], np.arange(self.agents + 1)), receivers[order]
        seen, parts = np.zeros(self.agents, bool), []
        for first in range(self.agents):
            if seen[first]:
                continue
            seen[first] = True
            parts.append(part := [first])
            for agent in part:
                near = receivers[starts[agent] : starts[agent + 1]]
                part += (new := near[~seen[near]]).tolist()
                seen[new] = True
        return parts
