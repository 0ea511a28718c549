"""Mixing matrices: Metropolis weights, the checks on a user's matrix, and the spectrum."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .polynomial import Spectrum

SUM_TOLERANCE = 2e-3  # room for weights typed with three digits; the sums are then made exact


def from_edge_weights(agents: int, edges: Array, weights: Array) -> Array:
    """The symmetric matrix with these weights on the edges, and rows that sum to 1."""
    matrix = np.zeros((agents, agents))
    i, j = edges.T
    matrix[i, j] = matrix[j, i] = weights
    np.fill_diagonal(matrix, 1 - matrix.sum(axis=1))
    return matrix


def metropolis_edge_weights(agents: int, edges: Array) -> Array:
    degrees = np.bincount(edges.ravel(), minlength=agents)
    return 1 / (1 + degrees[edges].max(axis=1, initial=0))


def checked(name: str, matrix: Array, edges: Array) -> Array:
    """A user's matrix, with its row and column sums made exact to rounding."""
    agents = len(matrix)
    allowed = np.eye(agents, dtype=bool)
    allowed[edges[:, 0], edges[:, 1]] = allowed[edges[:, 1], edges[:, 0]] = True
    for i, j in np.argwhere((matrix != 0) & ~allowed)[:1]:
        raise InputError(
            f"{name} has the weight {matrix[i, j]:g} between ranks {i} and {j}, which are not neighbours. "
            "Set it to 0, or leave out --topology to take the graph from the weights."
        )
    for axis, word in ((1, "row"), (0, "column")):
        sums = matrix.sum(axis=axis)
        for index in np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)[:1]:
            raise InputError(f"{name}: {word} {index + 1} sums to {sums[index]:g}. Rows and columns must sum to 1.")
    if np.allclose(matrix, matrix.T, rtol=0, atol=1e-12):
        return from_edge_weights(agents, edges, matrix[edges[:, 0], edges[:, 1]])
    # The smallest change r_i + c_j to the entries in use that repairs all the sums.
    used = ((matrix != 0) | np.eye(agents, dtype=bool)).astype(float)
    system = np.block([[np.diag(used.sum(axis=1)), used], [used.T, np.diag(used.sum(axis=0))]])
    shifts = np.linalg.lstsq(system, 1 - np.concatenate([matrix.sum(axis=1), matrix.sum(axis=0)]))[0]
    return matrix + used * (shifts[:agents, None] + shifts[agents:])


def spectrum(name: str, matrix: Array) -> Spectrum:
    agents = len(matrix)
    if not np.array_equal(matrix, matrix.T):
        found = Spectrum(float(np.linalg.norm(matrix - 1 / agents, 2)))
    elif agents == 1:
        found = Spectrum(0.0, (0.0, 0.0))
    else:
        values = np.linalg.eigvalsh(matrix)
        values = np.delete(values, np.abs(values - 1).argmin())  # that of the constant vector
        values[np.abs(values) < 1e-13] = 0
        found = Spectrum(float(np.abs(values).max()), (float(values[0]), float(values[-1])))
    if found.alpha > 1 - 1e-10:
        raise InputError(
            f"{name} has the mixing rate {found.alpha:.6g}, so gossip would never agree. It must be below 1: "
            "put weight on the diagonal and on edges that connect all agents."
        )
    return found
