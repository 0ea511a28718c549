"""The built-in graphs, and the choice between one of them and a file."""

import math
import os
import re
from collections.abc import Callable, Sequence

import numpy as np

from .. import limits
from ..arrays import Array, Stream, generator
from ..errors import InputError, listing
from .graph import Graph

DEFAULT = "er:0.3"
ER_DRAWS = 300


def _grid(agents: int, columns: int | None = None) -> Graph:
    """Row by row. Where no rectangle is within 1:3 of a square, the last row is left short."""
    if columns is None:
        side = math.isqrt(agents)
        rows = next(count for count in range(side, 0, -1) if agents % count == 0)
        columns = agents // rows if agents <= 3 * rows * rows else math.ceil(agents / side)
    across = [(i, i + 1) for i in range(agents - 1) if (i + 1) % columns]
    return Graph.of(agents, across + [(i, i + columns) for i in range(agents - columns)])


def powers_of_two(agents: int) -> list[int]:
    return [2**k for k in range((agents - 1).bit_length())]


def circulant(agents: int, offsets: Sequence[int], directed: bool = False) -> Graph:
    return Graph.of(agents, [(i, (i + step) % agents) for i in range(agents) for step in offsets], directed=directed)


def _hypercube(agents: int) -> Graph:
    return Graph.of(agents, [(i, i ^ bit) for i in range(agents) for bit in powers_of_two(agents) if i & bit])


def _erdos_renyi(agents: int, probability: float, seed: int) -> Graph:
    def row(i: int) -> Array:
        later = (rng.random(agents - i - 1) < probability).nonzero()[0] + i + 1
        return np.column_stack([np.full_like(later, i), later])

    rng = generator(seed, Stream.GRAPH)
    for _ in range(ER_DRAWS):
        graph = Graph.of(agents, np.concatenate([row(i) for i in range(agents)]))
        if len(graph.parts()) == 1:
            return graph
    raise InputError(
        f"er:{probability:g} gave a disconnected graph on {agents} agents in each of {ER_DRAWS} draws. "
        f"Raise the probability, to about {min(1, 2 * math.log(agents) / agents):.2g}."
    )


FAMILIES: dict[str, Callable[[int], Graph]] = {
    "grid": _grid,
    "path": lambda agents: _grid(agents, agents),
    "ring": lambda agents: circulant(agents, [1]),
    "star": lambda agents: Graph.of(agents, [(0, i) for i in range(agents)]),
    "complete": lambda agents: Graph.of(agents, np.column_stack(np.triu_indices(agents, 1))),
    "exponential": lambda agents: circulant(agents, powers_of_two(agents)),
    "hypercube": _hypercube,
    "directed-ring": lambda agents: circulant(agents, [1], directed=True),
    "directed-exponential": lambda agents: circulant(agents, powers_of_two(agents), directed=True),
}


def check_size(name: str, nodes: int, agents: int | None = None) -> None:
    if not 1 <= nodes <= limits.AGENTS:
        raise InputError(f"{name} has {nodes:,} nodes; a graph needs from 1 to {limits.AGENTS:,}.")
    if agents is not None and nodes != agents:
        raise InputError(
            f"{name} has {nodes} nodes but the job has {agents} agents. Give --agents {nodes}, or start it with "
            f"`mpirun -n {nodes}`."
        )


def sized(topology: str, agents: int | None) -> int:
    """The agents of a topology that has no size of its own."""
    if agents is None:
        raise InputError(f"the topology {topology} comes in any size. Add --agents N.")
    check_size(topology, agents)
    return agents


def check_connected(name: str, graph: Graph) -> None:
    for backwards in (False, True) if graph.directed else (False,):
        parts = graph.parts(backwards)
        if len(parts) > 1 and graph.directed:
            one, other = (graph.names[part[0]] for part in parts[:2][:: -1 if backwards else 1])
            raise InputError(
                f"{name} is not strongly connected: no path leads from {one} to {other}. Add edges, or leave out "
                "--directed."
            )
        if len(parts) > 1:
            smallest = min(parts, key=len)
            apart = listing(graph.names[agent] for agent in sorted(smallest))
            raise InputError(
                f"{name} is disconnected: it has {len(parts)} separate parts, and the smallest holds {apart}. "
                "Add edges that join them."
            )


def _er_probability(topology: str) -> float | None:
    """None if it names no Erdős-Rényi graph."""
    family, _, detail = topology.partition(":")
    if family != "er" or not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e-\d+)?|", detail):
        return None
    probability = float(detail or 0.3)
    if not 0 < probability <= 1:
        raise InputError(f"the probability in {topology} must be above 0 and at most 1.")
    return probability


def dense_edges(topology: str, agents: int | None) -> float:
    """The edges to expect of a built-in graph whose edges grow as the square of its agents; 0 for any other."""
    share = 1.0 if topology == "complete" else _er_probability(topology)
    if share is None:
        return 0
    return share * math.comb(sized(topology, agents), 2)


def _built_in(topology: str, agents: int | None, seed: int) -> Graph | None:
    if shape := re.fullmatch(r"grid:(\d+)[xX](\d+)", topology):
        nodes = int(shape[1]) * int(shape[2])
        check_size(topology, nodes, agents)
        return _grid(nodes, int(shape[2]))
    if topology in FAMILIES:
        return FAMILIES[topology](sized(topology, agents))
    probability = _er_probability(topology)
    if probability is not None:
        return _erdos_renyi(sized(topology, agents), probability, seed)
    return None


def build_graph(
    topology: str, agents: int | None, seed: int = 0, directed: bool = False, notes: list[str] | None = None
) -> Graph:
    """A connected graph. `agents` may be None where the topology has its own size; `notes` gets what was guessed."""
    if graph := _built_in(topology, agents, seed):
        if directed and not graph.directed:
            raise InputError(f"--directed applies to a graph file. {topology} has no directions; try directed-ring.")
        return graph
    if not os.path.exists(topology):
        raise InputError(
            f"--topology {topology} is neither a file nor one of er:P, grid:RxC, {', '.join(FAMILIES)}, base:K, "
            "one-peer."
        )
    from .files.reading import read_graph

    graph = read_graph(topology, directed, [] if notes is None else notes)
    check_size(topology, graph.agents, agents)
    check_connected(topology, graph)
    return graph
