"""The built-in graphs. Node i is rank i, and carries its name in the attribute `name`."""

import math
import os
import re
from collections.abc import Callable

import networkx as nx

from .. import limits
from ..arrays import Stream, generator
from ..errors import InputError, listing

DEFAULT = "er:0.3"
ER_DRAWS = 300


def _grid(agents: int, columns: int | None = None) -> nx.Graph:
    """Row by row. Where no rectangle is within 1:3 of a square, the last row is left short."""
    if columns is None:
        side = math.isqrt(agents)
        rows = next(count for count in range(side, 0, -1) if agents % count == 0)
        columns = agents // rows if agents <= 3 * rows * rows else math.ceil(agents / side)
    graph = nx.empty_graph(agents)
    graph.add_edges_from((i, i + 1) for i in range(agents - 1) if (i + 1) % columns)
    graph.add_edges_from((i, i + columns) for i in range(agents - columns))
    return graph


def _powers_of_two(agents: int) -> list[int]:
    return [2**k for k in range((agents - 1).bit_length())]


def _hypercube(agents: int) -> nx.Graph:
    graph = nx.empty_graph(agents)
    graph.add_edges_from((i, i ^ bit) for i in range(agents) for bit in _powers_of_two(agents) if i & bit)
    return graph


def _erdos_renyi(agents: int, probability: float, seed: int) -> nx.Graph:
    rng = generator(seed, Stream.GRAPH)
    for _ in range(ER_DRAWS):
        graph = nx.empty_graph(agents)
        for i in range(agents):
            later = (rng.random(agents - i - 1) < probability).nonzero()[0] + i + 1
            graph.add_edges_from((i, j) for j in later.tolist())
        if nx.is_connected(graph):
            return graph
    raise InputError(
        f"er:{probability:g} gave a disconnected graph on {agents} agents in each of {ER_DRAWS} draws. "
        f"Raise the probability, to about {min(1, 2 * math.log(agents) / agents):.2g}."
    )


FAMILIES: dict[str, Callable[[int], nx.Graph]] = {
    "grid": _grid,
    "path": nx.path_graph,
    "ring": nx.cycle_graph,
    "star": lambda agents: nx.star_graph(agents - 1),
    "complete": nx.complete_graph,
    "exponential": lambda agents: nx.circulant_graph(agents, _powers_of_two(agents)),
    "hypercube": _hypercube,
}


def check_size(name: str, nodes: int, agents: int | None = None) -> None:
    if not 1 <= nodes <= limits.AGENTS:
        raise InputError(f"{name} has {nodes:,} nodes; a graph needs from 1 to {limits.AGENTS:,}.")
    if agents is not None and nodes != agents:
        raise InputError(f"{name} has {nodes} nodes but the job has {agents} ranks. Start it with `mpirun -n {nodes}`.")


def check_connected(name: str, graph: nx.Graph) -> None:
    parts = sorted(nx.connected_components(graph), key=len)
    if len(parts) > 1:
        apart = listing(graph.nodes[node].get("name", node) for node in sorted(parts[0]))
        raise InputError(
            f"{name} is disconnected: it has {len(parts)} separate parts, and the smallest holds {apart}. "
            "Add edges that join them."
        )


def _build(topology: str, agents: int | None, seed: int) -> nx.Graph:
    family, _, detail = topology.partition(":")
    if shape := re.fullmatch(r"grid:(\d+)[xX](\d+)", topology):
        nodes = int(shape[1]) * int(shape[2])
        check_size(topology, nodes, agents)
        return _grid(nodes, int(shape[2]))
    if topology in FAMILIES or (family == "er" and re.fullmatch(r"(\d+\.?\d*|\.\d+)(e-\d+)?|", detail)):
        if agents is None:
            raise InputError(f"the topology {topology} comes in any size. Add --agents N.")
        check_size(topology, agents)
        if family != "er":
            return FAMILIES[topology](agents)
        if not 0 < (probability := float(detail or 0.3)) <= 1:
            raise InputError(f"the probability in {topology} must be above 0 and at most 1.")
        return _erdos_renyi(agents, probability, seed)
    if not os.path.exists(topology):
        raise InputError(f"--topology {topology} is neither a file nor one of er:P, grid:RxC, {', '.join(FAMILIES)}.")
    from .graph_files import read_graph

    graph = read_graph(topology)
    check_size(topology, len(graph), agents)
    return graph


def build_graph(topology: str, agents: int | None, seed: int = 0) -> nx.Graph:
    """A connected, simple graph on the nodes 0 to n-1. `agents` may be None where the topology has its own size."""
    graph = _build(topology, agents, seed)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    check_connected(topology, graph)
    return graph
