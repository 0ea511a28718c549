"""The whole network, graph and weights. Only rank 0 builds it, so only rank 0 imports scipy for it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import limits
from ..arrays import Array
from ..errors import InputError
from . import topology as topologies
from .cycles import build_cycle
from .graph import Graph, check_edges_fit
from .polynomial import Spectrum
from .spectrum import laplacian_ends, product, spectrum
from .weights import Weights, checked, equal_shares, metropolis_edge_weights

Record = dict[str, Any]
# The peak memory for each edge, as measured on complete, Erdős-Rényi and base graphs of a million edges.
LAYOUT_BYTES = 230
JOB_BYTES = 550  # with the ranks' wirings, and the record as JSON


@dataclass(frozen=True)
class Layout:
    topology: str
    graph: Graph  # every edge that any round uses
    cycle: list[Weights]  # one for each round; just one if the graph never changes
    spectrum: Spectrum
    notes: list[str]

    @property
    def matrix(self) -> Array:
        """W, or the product of a cycle."""
        return product(self.cycle)

    def record(self) -> Record:
        """For the run folder: `weights` has [w_ij, w_ji] for each edge [i, j]."""
        record = {"nodes": self.graph.names, "directed": self.graph.directed, "spectrum": self.spectrum}
        if len(self.cycle) == 1:
            return record | _edges_and_weights(self.cycle[0])
        rounds = list(map(_edges_and_weights, self.cycle))
        return record | {"edges": self.graph.edges.tolist(), "weights": None, "rounds": rounds}


def _edges_and_weights(weights: Weights) -> Record:
    values = np.append(weights.values, np.zeros(len(weights.values) * weights.graph.directed))
    return {"edges": weights.graph.edges.tolist(), "weights": values.reshape(2, -1)[::-1].T.tolist()}


def _recorded_cycle(recorded: Record, lazy: bool) -> list[Weights]:
    """The rounds of an undirected cycle, as they were before --lazy halved their weights."""
    cycle = []
    for part in recorded["rounds"]:
        graph = Graph.of(len(recorded["nodes"]), part["edges"])
        values = np.reshape(part["weights"], (-1, 2))[:, 0]
        if lazy:
            values = values * 2
        cycle.append(Weights.on_edges(graph, values))
    return cycle


def _from_file(
    path: str, topology: str | None, agents: int | None, seed: int, directed: bool, notes: list[str]
) -> Weights:
    if not os.path.exists(path):
        raise InputError(f"--weights {path} is neither a file nor one of fdla, metropolis.")
    from .files.reading import read_matrix

    matrix = read_matrix(path, notes)
    topologies.check_size(path, len(matrix), agents)
    if topology:
        graph = topologies.build_graph(topology, len(matrix), seed, directed, notes)
    else:
        graph = Graph.of(len(matrix), np.argwhere(matrix.T), directed=directed)
        topologies.check_connected(path, graph)
    return checked(path, matrix, graph)


def _fastest(graph: Graph, notes: list[str]) -> Weights:
    if graph.agents <= limits.DENSE_AGENTS:
        from .fdla import fdla

        matrix, finished = fdla(graph.agents, graph.edges)
        if not finished:
            notes.append("FDLA stopped at its work limit; these weights are its best so far")
        return Weights.from_dense(graph, matrix)
    notes.append(f"beyond {limits.DENSE_AGENTS:,} agents, FDLA takes the best weight that is the same on all edges")
    ones = np.ones(len(graph.edges))
    return Weights.on_edges(graph, ones * 2 / sum(laplacian_ends(Weights.on_edges(graph, ones))))


def _weigh(graph: Graph, kind: str, lazy: bool, failing: bool, recorded: Record | None, notes: list[str]) -> Weights:
    if graph.directed:
        return equal_shares(graph)
    if kind == "fdla" and recorded and recorded["weights"] is not None and recorded["edges"] == graph.edges.tolist():
        return Weights.on_edges(graph, np.reshape(recorded["weights"], (-1, 2))[:, 0] * (1 + lazy))
    if kind == "fdla":
        weights = _fastest(graph, notes)
        if not failing or weights.values.min(initial=0) >= 0:
            return weights
        notes.append("FDLA has negative weights here, which are unsafe when links fail; using Metropolis weights")
    return Weights.on_edges(graph, metropolis_edge_weights(graph.agents, graph.edges))


def build_layout(
    topology: str | None, weights: str, agents: int | None, seed: int = 0, lazy: bool = False,
    recorded: Record | None = None, directed: bool = False, failing: bool = False, edge_bytes: int = LAYOUT_BYTES,
) -> Layout:  # fmt: skip
    """`recorded` is an earlier `Layout.record()`. If its graph is this one, its weights stand in for FDLA's
    search and its spectrum for an equal matrix's, since both could differ in the last bits on another machine.
    Its cycle stands in for that of base:K, which was longer before format version 3.

    A graph is refused unless there is room for the `edge_bytes` that the caller will need for each edge.
    """
    notes: list[str] = []
    from_file = weights not in ("fdla", "metropolis")
    name = topology or (weights if from_file else topologies.DEFAULT)
    check_edges_fit(name, topologies.dense_edges(name, agents), edge_bytes)
    with threadpool_limits(1):  # the same bits for any thread count
        if cycle := build_cycle(name, agents, edge_bytes):
            if from_file:
                raise InputError(f"{name} has weights of its own. Leave out --weights.")
            if name.startswith("base:") and recorded and "rounds" in recorded:
                cycle = _recorded_cycle(recorded, lazy)
        elif from_file:
            cycle = [_from_file(weights, topology, agents, seed, directed, notes)]
            check_edges_fit(name, len(cycle[0].graph.edges), edge_bytes)
        else:
            graph = topologies.build_graph(name, agents, seed, directed, notes)
            check_edges_fit(name, len(graph.edges), edge_bytes)  # a file's are known only now
            cycle = [_weigh(graph, weights, lazy, failing, recorded, notes)]
        if lazy and not cycle[0].balanced:
            raise InputError(f"--lazy does not apply to {name}, whose weights follow from its degrees.")
        if lazy:
            cycle = [part._replace(values=part.values / 2) for part in cycle]
        graph = cycle[0].graph
        if len(cycle) > 1:
            graph = Graph.of(graph.agents, np.concatenate([part.graph.edges for part in cycle]), None, graph.directed)
        layout = Layout(name, graph, cycle, spectrum(weights, cycle), notes)
    if recorded and recorded["weights"] is not None and recorded["weights"] == layout.record()["weights"]:
        return replace(layout, spectrum=Spectrum(*recorded["spectrum"]))
    return layout
