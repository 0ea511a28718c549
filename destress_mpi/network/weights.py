"""Mixing matrices: their sparse form, the weights that follow from degrees, and the checks on a user's matrix."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .graph import Graph

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SUM_TOLERANCE = 2e-3  # room for weights typed with three digits; the sums are then made exact
EQUAL_WITHIN = 1e-12  # weights, or sums of them, that are this close differ only by rounding error


class Weights(NamedTuple):
    """One round's W: a weight for each of the graph's arcs. An agent's own weight is what is left to 1."""

    graph: Graph
    values: Array  # what the receiver gives to the sender's vector

    @classmethod
    def on_edges(cls, graph: Graph, values: Array) -> "Weights":
        """Symmetric weights, from one value for each edge of an undirected graph."""
        return cls(graph, np.tile(values, 2))

    @classmethod
    def from_dense(cls, graph: Graph, matrix: Array) -> "Weights":
        senders, receivers = graph.arcs.T
        return cls(graph, matrix[receivers, senders])

    @property
    def symmetric(self) -> bool:
        if self.graph.directed:
            return False
        forwards, backwards = self.values.reshape(2, -1)
        return np.array_equal(forwards, backwards)

    @property
    def balanced(self) -> bool:
        """Whether the columns sum to 1 like the rows, so that a round keeps the agents' mean."""
        senders, receivers = self.graph.arcs.T
        given = np.bincount(senders, self.values, self.graph.agents)
        taken = np.bincount(receivers, self.values, self.graph.agents)
        return bool(np.allclose(given, taken, rtol=0, atol=EQUAL_WITHIN))

    def dense(self) -> Array:
        senders, receivers = self.graph.arcs.T
        matrix = np.zeros((self.graph.agents, self.graph.agents))
        matrix[receivers, senders] = self.values
        np.fill_diagonal(matrix, 1 - matrix.sum(axis=1))
        return matrix

    def sparse(self) -> "csr_array":
        from scipy.sparse import csr_array, diags_array

        senders, receivers = self.graph.arcs.T
        matrix = csr_array((self.values, (receivers, senders)), (self.graph.agents, self.graph.agents))
        return matrix + diags_array(1 - matrix.sum(axis=1))


def from_edge_weights(agents: int, edges: Array, weights: Array) -> Array:
    """The symmetric matrix with these weights on the edges, and rows that sum to 1."""
    matrix = np.zeros((agents, agents))
    i, j = edges.T
    matrix[i, j] = weights
    matrix[j, i] = weights
    np.fill_diagonal(matrix, 1 - matrix.sum(axis=1))
    return matrix


def metropolis_edge_weights(agents: int, edges: Array) -> Array:
    """1 / (1 + the larger degree of its two ends), for each edge."""
    degrees = np.bincount(edges.ravel(), minlength=agents)
    return 1 / (1 + degrees[edges].max(axis=1, initial=0))


def equal_shares(graph: Graph) -> Weights:
    """Each agent takes the plain mean of its own vector and those that it receives."""
    receivers = graph.arcs[:, 1]
    in_degrees = np.bincount(receivers, minlength=graph.agents)
    return Weights(graph, 1 / (1 + in_degrees[receivers]))


def checked(name: str, matrix: Array, graph: Graph) -> Weights:
    """A user's matrix, with its row and column sums made exact to rounding."""
    _check_only_neighbours(name, matrix, graph)
    _check_sums(name, "row", matrix.sum(axis=1))
    _check_sums(name, "column", matrix.sum(axis=0))
    if not graph.directed and np.allclose(matrix, matrix.T, rtol=0, atol=EQUAL_WITHIN):
        # The diagonal takes what is left of each row, and by symmetry that repairs the columns too.
        i, j = graph.edges.T
        return Weights.on_edges(graph, matrix[i, j])
    return Weights.from_dense(graph, _with_exact_sums(matrix))


def among(weights: Weights, nodes: Array) -> Weights:
    """The weights of these nodes alone, with which a round still keeps their mean.

    If they are symmetric, each node keeps for itself what it gave to the others.
    """
    graph = weights.graph.among(nodes)
    matrix = weights.dense()[np.ix_(nodes, nodes)]
    if not weights.symmetric:
        matrix = _with_exact_sums(matrix)
    return Weights.from_dense(graph, matrix)


def _check_only_neighbours(name: str, matrix: Array, graph: Graph) -> None:
    senders, receivers = graph.arcs.T
    allowed = np.eye(len(matrix), dtype=bool)
    allowed[receivers, senders] = True
    misplaced = np.argwhere((matrix != 0) & ~allowed)
    if len(misplaced):
        i, j = misplaced[0]
        raise InputError(
            f"{name} has the weight {matrix[i, j]:g} between agents {i} and {j}, which are not neighbours. "
            "Set it to 0, or leave out --topology to take the graph from the weights."
        )


def _check_sums(name: str, line: str, sums: Array) -> None:
    for number, total in enumerate(sums, 1):
        if abs(total - 1) > SUM_TOLERANCE:
            raise InputError(f"{name}: {line} {number} sums to {total:g}. Rows and columns must sum to 1.")


def _with_exact_sums(matrix: Array) -> Array:
    """Make the smallest change r_i + c_j to the entries in use that brings all row and column sums to 1."""
    agents = len(matrix)
    used = ((matrix != 0) | np.eye(agents, dtype=bool)).astype(float)
    system = np.block([[np.diag(used.sum(axis=1)), used], [used.T, np.diag(used.sum(axis=0))]])
    shortfalls = 1 - np.concatenate([matrix.sum(axis=1), matrix.sum(axis=0)])
    shifts, *_ = np.linalg.lstsq(system, shortfalls)
    row_shifts, column_shifts = np.split(shifts, 2)
    return matrix + used * (row_shifts[:, None] + column_shifts)
