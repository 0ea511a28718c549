"""The whole network, graph and weights. Only rank 0 builds it, so only rank 0 imports networkx and scipy."""

import os
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError
from . import topology as topologies
from .neighbourhood import Neighbourhood
from .polynomial import Spectrum
from .weights import checked, from_edge_weights, metropolis_edge_weights, spectrum


@dataclass(frozen=True)
class Layout:
    topology: str
    graph: nx.Graph
    matrix: Array
    spectrum: Spectrum
    note: str | None = None

    @property
    def names(self) -> list[str]:
        """The node that each rank stands for."""
        return [str(self.graph.nodes[rank].get("name", rank)) for rank in range(len(self.graph))]

    def neighbourhoods(self) -> list[Neighbourhood]:
        parents, depth = dict(nx.bfs_predecessors(self.graph, 0)), nx.eccentricity(self.graph, 0)
        views = []
        for rank in range(len(self.graph)):
            ranks = sorted(self.graph[rank])
            parent = ranks.index(parents[rank]) if rank else None
            views.append(Neighbourhood(ranks, self.matrix[rank, ranks], self.spectrum, parent, depth))
        return views

    def record(self) -> dict[str, Any]:
        """For the run folder: `weights` has [w_ij, w_ji] for each edge [i, j]."""
        edges = _edges(self.graph)
        weights = np.stack([self.matrix[edges[:, 0], edges[:, 1]], self.matrix[edges[:, 1], edges[:, 0]]], axis=1)
        return {"nodes": self.names, "edges": edges.tolist(), "weights": weights.tolist(), "spectrum": self.spectrum}


def _edges(graph: nx.Graph) -> Array:
    return np.array(sorted(sorted(edge) for edge in graph.edges), int).reshape(-1, 2)


def _from_file(path: str, topology: str | None, agents: int | None, seed: int) -> tuple[nx.Graph, Array]:
    if not os.path.exists(path):
        raise InputError(f"--weights {path} is neither a file nor one of fdla, metropolis.")
    from .graph_files import read_matrix

    matrix = read_matrix(path)
    topologies.check_size(path, len(matrix), agents)
    if topology:
        graph = topologies.build_graph(topology, len(matrix), seed)
    else:
        graph = nx.from_numpy_array(((matrix != 0) | (matrix.T != 0)) & ~np.eye(len(matrix), dtype=bool))
        topologies.check_connected(path, graph)
    return graph, checked(path, matrix, _edges(graph))


def build_layout(
    topology: str | None, weights: str, agents: int | None, seed: int = 0, lazy: bool = False,
    recorded: dict[str, Any] | None = None,
) -> Layout:  # fmt: skip
    """`recorded` is an earlier `Layout.record()`. If its graph is this one, its weights stand in for FDLA's
    search and its spectrum for an equal matrix's, since both could differ in the last bits on another machine.
    """
    note = None
    with threadpool_limits(1):  # the same bits for any thread count
        if weights not in ("fdla", "metropolis"):
            graph, matrix = _from_file(weights, topology, agents, seed)
        else:
            topology = topology or topologies.DEFAULT
            graph = topologies.build_graph(topology, agents, seed)
            agents, edges = len(graph), _edges(graph)
            if weights == "metropolis":
                matrix = from_edge_weights(agents, edges, metropolis_edge_weights(agents, edges))
            elif recorded and recorded["edges"] == edges.tolist():
                matrix = from_edge_weights(agents, edges, np.reshape(recorded["weights"], (-1, 2))[:, 0] * (1 + lazy))
            else:
                from .fdla import fdla

                matrix, finished = fdla(agents, edges)
                note = None if finished else "FDLA stopped at its work limit; these weights are its best so far"
        if lazy:
            matrix = (np.eye(len(matrix)) + matrix) / 2
        layout = Layout(topology or weights, graph, matrix, spectrum(weights, matrix), note)
    if recorded and recorded["weights"] == layout.record()["weights"]:
        return Layout(layout.topology, graph, matrix, Spectrum(*recorded["spectrum"]))
    return layout
