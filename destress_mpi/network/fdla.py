"""Fastest distributed linear averaging (Xiao and Boyd): the symmetric weights with the smallest mixing rate.

The rate is a maximum of eigenvalues, which is convex but has kinks. L-BFGS minimises its log-sum-exp
smoothing, with less smoothing at each stage, so no semidefinite solver is needed.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from ..arrays import Array
from ..runtime.threads import limited_threads
from .weights import from_edge_weights, metropolis_edge_weights

# The smoothing of each stage, as a share of the spectral gap. Each starts from the result of the one before.
SMOOTHING = (1e-1, 2e-2, 4e-3, 8e-4, 1.6e-4, 3e-5)
# The budget, in the units of `_evaluation_cost`. It is a count and not a clock, so the load never changes the result.
WORK = 9.0
FEWEST_ITERATIONS = 10  # that a stage may plan for, however little work is left
NEGLIGIBLE_SHARE = 1e-14  # eigenvectors with less of a share in the gradient are left out of its product
# The tolerances are so tight that a stage ends only when it makes no more progress, or runs out of iterations.
LBFGS_OPTIONS = {"maxcor": 20, "ftol": 1e-13, "gtol": 1e-10}


class _OutOfWork(Exception):
    """Ends L-BFGS from inside its objective."""


def _stage_iterations(agents: int) -> int:
    """Enough for one stage: small graphs gain next to nothing from more."""
    return min(max(8 * agents, 100), 400)


def _evaluation_cost(agents: int, edges: int) -> float:
    """About the seconds that one evaluation takes on a current core."""
    return 1e-4 + 8e-8 * agents**2 + 1.6e-10 * agents**3 + 6e-7 * edges


class _Search:
    """The objective of L-BFGS, which counts its evaluations and keeps the best weights that it was given."""

    def __init__(self, agents: int, edges: Array) -> None:
        self.agents = agents
        self.edges = edges
        self.evaluations_left = int(WORK / _evaluation_cost(agents, len(edges)))
        # The best single weight for all edges is known in closed form, and is optimal on symmetric graphs.
        laplacian = np.eye(agents) - from_edge_weights(agents, edges, np.ones(len(edges)))
        eigenvalues = np.linalg.eigvalsh(laplacian)
        single_weight = 2 / (eigenvalues[1] + eigenvalues[-1])
        self.best_weights = np.full(len(edges), single_weight)
        self.best_rate = float(1 - eigenvalues[1] * single_weight)

    def smoothed_rate(self, weights: Array, smoothing: float) -> tuple[float, Array]:
        """The log-sum-exp of plus and minus the eigenvalues of W - 11'/n, and its gradient in the edges' weights."""
        if self.evaluations_left <= 0:
            raise _OutOfWork
        self.evaluations_left -= 1
        values, vectors = np.linalg.eigh(from_edge_weights(self.agents, self.edges, weights) - 1 / self.agents)
        rate = float(np.abs(values).max())
        if rate < self.best_rate:
            self.best_weights = weights.copy()
            self.best_rate = rate
        plus_terms = np.exp((values - rate) / smoothing)
        minus_terms = np.exp((-values - rate) / smoothing)
        total = plus_terms.sum() + minus_terms.sum()
        shares = (plus_terms - minus_terms) / total
        active = np.abs(shares) > NEGLIGIBLE_SHARE
        matrix_gradient = (vectors[:, active] * shares[active]) @ vectors[:, active].T
        # An edge's weight is added to W_ij and W_ji, and taken from W_ii and W_jj.
        i, j = self.edges.T
        gradient = 2 * matrix_gradient[i, j] - matrix_gradient[i, i] - matrix_gradient[j, j]
        return rate + smoothing * np.log(total), gradient


def fdla(agents: int, edges: Array) -> tuple[Array, bool]:
    """The mixing matrix, and whether the search finished rather than ran out of work."""
    is_complete = len(edges) == agents * (agents - 1) // 2
    if is_complete:
        return np.full((agents, agents), 1 / agents), True
    search = _Search(agents, edges)
    enough = _stage_iterations(agents)
    finished = False
    with suppress(_OutOfWork), limited_threads(1):  # scipy has a BLAS of its own, which may have loaded just now
        search.smoothed_rate(metropolis_edge_weights(agents, edges), 1.0)  # they may be the better start
        weights = search.best_weights
        for stage, share in enumerate(SMOOTHING):
            # On a large graph every stage gets its part of the work that is left.
            affordable = search.evaluations_left // (len(SMOOTHING) - stage)
            iterations = min(enough, max(FEWEST_ITERATIONS, affordable))
            smoothing = share * (1 - search.best_rate)
            result = minimize(
                search.smoothed_rate,
                weights,
                args=(smoothing,),
                jac=True,
                method="L-BFGS-B",
                options={"maxiter": iterations, **LBFGS_OPTIONS},
            )
            weights = result.x
            finished = result.nit < iterations or iterations == enough
    return from_edge_weights(agents, edges, search.best_weights), finished and search.evaluations_left > 0
