"""The whole network, graph and weights. Only rank 0 builds it, so only rank 0 imports scipy for it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError
from ..runtime.threads import limited_threads
from . import topology as topologies
from .cycles import build_cycle
from .graph import Graph, check_edges_fit
from .polynomial import Spectrum
from .spectrum import laplacian_ends, product, spectrum
from .weights import Weights, checked, equal_shares, metropolis_edge_weights

Record = dict[str, Any]  # a layout as the run folder stores it, in JSON
BUILT_IN_WEIGHTS = ("fdla", "metropolis")
# The peak memory for each edge, as measured on complete, Erdős-Rényi and base graphs of a million edges.
LAYOUT_BYTES = 230
JOB_BYTES = 550  # with the ranks' wirings, and the record as JSON


@dataclass(frozen=True)
class Layout:
    """The graph and the weights of all agents."""

    topology: str
    graph: Graph  # every edge that any round uses
    cycle: list[Weights]  # one for each round; just one if the graph never changes
    spectrum: Spectrum
    notes: list[str]  # for the user: what was guessed, or done otherwise than asked

    @property
    def matrix(self) -> Array:
        """W, or the product of a cycle."""
        return product(self.cycle)

    def record(self) -> Record:
        """For the run folder: `weights` has [w_ij, w_ji] for each edge [i, j]."""
        record = {"nodes": self.graph.names, "directed": self.graph.directed, "spectrum": self.spectrum}
        if len(self.cycle) == 1:
            return record | _edges_and_weights(self.cycle[0])
        rounds = [_edges_and_weights(weights) for weights in self.cycle]
        return record | {"edges": self.graph.edges.tolist(), "weights": None, "rounds": rounds}


def _edges_and_weights(weights: Weights) -> Record:
    if weights.graph.directed:
        forwards = weights.values
        backwards = np.zeros(len(forwards))
    else:
        forwards, backwards = weights.values.reshape(2, -1)
    # The arc from i to j has the weight w_ji, so the backward arc comes first.
    return {"edges": weights.graph.edges.tolist(), "weights": np.column_stack([backwards, forwards]).tolist()}


def _recorded_weights(graph: Graph, recorded: Record, lazy: bool) -> Weights:
    """The symmetric weights of one recorded round, as they were before --lazy halved them."""
    values = np.reshape(recorded["weights"], (-1, 2))[:, 0]
    if lazy:
        values = values * 2
    return Weights.on_edges(graph, values)


def _recorded_cycle(recorded: Record, lazy: bool) -> list[Weights]:
    agents = len(recorded["nodes"])
    return [_recorded_weights(Graph.of(agents, part["edges"]), part, lazy) for part in recorded["rounds"]]


def _has_matrix(recorded: Record) -> bool:
    """Whether it records one fixed W, rather than a cycle."""
    return recorded["weights"] is not None


def _weights_from_file(
    path: str,
    topology: str | None,
    agents: int | None,
    seed: int,
    directed: bool,
    notes: list[str],
    earlier_reading: tuple[str, ...],
) -> Weights:
    """Without a topology, the graph is that of the matrix's nonzero entries."""
    if not os.path.exists(path):
        raise InputError(f"--weights {path} is neither a file nor one of {', '.join(BUILT_IN_WEIGHTS)}.")
    from .files.reading import read_matrix

    matrix = read_matrix(path, notes, earlier_reading)
    topologies.check_size(path, len(matrix), agents)
    if topology:
        graph = topologies.build_graph(topology, len(matrix), seed, directed, notes, earlier_reading)
    else:
        graph = Graph.of(len(matrix), np.argwhere(matrix.T), directed=directed)
        topologies.check_connected(path, graph)
    return checked(path, matrix, graph)


def _fdla_weights(graph: Graph, notes: list[str]) -> Weights:
    if graph.agents <= limits.DENSE_AGENTS:
        from .fdla import fdla

        matrix, finished = fdla(graph.agents, graph.edges)
        if not finished:
            notes.append("FDLA stopped at its work limit; these weights are its best so far")
        return Weights.from_dense(graph, matrix)
    notes.append(f"beyond {limits.DENSE_AGENTS:,} agents, FDLA takes the best weight that is the same on all edges")
    ones = np.ones(len(graph.edges))
    second, largest = laplacian_ends(Weights.on_edges(graph, ones))
    return Weights.on_edges(graph, ones * 2 / (second + largest))


def built_in_weights(
    graph: Graph, kind: str, lazy: bool, failing: bool, recorded: Record | None, notes: list[str]
) -> Weights:
    """The weights of this kind, or those that must stand in for them. --lazy has yet to halve them."""
    if graph.directed:
        return equal_shares(graph)
    if kind == "fdla":
        if recorded and _has_matrix(recorded) and recorded["edges"] == graph.edges.tolist():
            return _recorded_weights(graph, recorded, lazy)
        weights = _fdla_weights(graph, notes)
        if not failing or weights.values.min(initial=0) >= 0:
            return weights
        notes.append("FDLA has negative weights here, which are unsafe when links fail; using Metropolis weights")
    return Weights.on_edges(graph, metropolis_edge_weights(graph.agents, graph.edges))


def made_lazy(name: str, cycle: list[Weights]) -> list[Weights]:
    """(I + W) / 2 in place of each W."""
    if not cycle[0].balanced:
        raise InputError(f"--lazy does not apply to {name}, whose weights follow from its degrees.")
    return [Weights(weights.graph, weights.values / 2) for weights in cycle]


def _union(cycle: list[Weights]) -> Graph:
    """The graph of every edge that any round uses."""
    first = cycle[0].graph
    if len(cycle) == 1:
        return first
    edges = np.concatenate([weights.graph.edges for weights in cycle])
    return Graph.of(first.agents, edges, directed=first.directed)


def build_layout(
    topology: str | None,
    weights: str,
    agents: int | None,
    seed: int = 0,
    lazy: bool = False,
    recorded: Record | None = None,
    directed: bool = False,
    failing: bool = False,
    edge_bytes: int = LAYOUT_BYTES,
    earlier_reading: tuple[str, ...] = (),
) -> Layout:
    """The network that the options of these names describe. `failing` says whether links or agents may fail.

    `recorded` is an earlier `Layout.record()`. If its graph is this one, its weights stand in for FDLA's
    search and its spectrum for an equal matrix's, since both could differ in the last bits on another machine.
    Its cycle stands in for that of base:K, which was longer before format version 3.

    A graph is refused unless there is room for the `edge_bytes` that the caller will need for each edge.
    Files are read by the rules in `earlier_reading`, as the option of that name gives them.
    """
    notes: list[str] = []
    from_file = weights not in BUILT_IN_WEIGHTS
    default_name = weights if from_file else topologies.DEFAULT
    name = topology or default_name
    check_edges_fit(name, topologies.dense_edges(name, agents), edge_bytes)
    with limited_threads(1):  # so that the bits do not depend on the number of threads
        cycle = build_cycle(name, agents, edge_bytes)
        if cycle:
            if from_file:
                raise InputError(f"{name} has weights of its own. Leave out --weights.")
            if name.startswith("base:") and recorded and "rounds" in recorded:
                cycle = _recorded_cycle(recorded, lazy)
        elif from_file:
            cycle = [_weights_from_file(weights, topology, agents, seed, directed, notes, earlier_reading)]
            check_edges_fit(name, len(cycle[0].graph.edges), edge_bytes)
        else:
            graph = topologies.build_graph(name, agents, seed, directed, notes, earlier_reading)
            check_edges_fit(name, len(graph.edges), edge_bytes)  # the edges of a file are known only now
            cycle = [built_in_weights(graph, weights, lazy, failing, recorded, notes)]
        if lazy:
            cycle = made_lazy(name, cycle)
        return layout_of(name, weights, cycle, notes, recorded)


def layout_of(name: str, weights: str, cycle: list[Weights], notes: list[str], recorded: Record | None) -> Layout:
    """With the recorded spectrum, if the weights are the recorded ones. `weights` names them in an error."""
    layout = Layout(name, _union(cycle), cycle, spectrum(weights, cycle), notes)
    if recorded and _has_matrix(recorded) and recorded["weights"] == layout.record()["weights"]:
        return replace(layout, spectrum=Spectrum(*recorded["spectrum"]))
    return layout


def recorded_layout(name: str, recorded: Record) -> Layout:
    """Undoes `Layout.record`, for a graph that does not change."""
    graph = Graph.of(len(recorded["nodes"]), recorded["edges"], recorded["nodes"], recorded["directed"])
    backwards, forwards = np.reshape(recorded["weights"], (-1, 2)).T
    values = forwards if graph.directed else np.concatenate([forwards, backwards])
    return Layout(name, graph, [Weights(graph, values)], Spectrum(*recorded["spectrum"]), [])
