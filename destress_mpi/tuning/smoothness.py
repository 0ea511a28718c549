"""Measuring the smoothness L of the agents' losses, from which the default step sizes follow."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, Stream, generator, is_sparse
from ..models.curvature import ITERATIONS, curvature
from ..models.local_loss import LocalLoss
from ..options import Options
from ..runtime.team import Team
from ..training.ledger import Ledger
from ..training.problem import Problem

DOING = "measuring the smoothness"
LONGEST_ROWS = 4  # that stand in for the worst one, since a row's curvature grows with its length


class Effort(NamedTuple):
    """What each agent spends. L only has to be right to within a small factor."""

    rows: int
    iterations: int


USUAL_EFFORT = Effort(256, ITERATIONS)
LEAST_EFFORT = Effort(32, 3)  # where L sizes only the plain steps that a failing rule would give way to


def measure_smoothness(
    team: Team, problem: Problem, ledger: Ledger, x: Array, options: Options, effort: Effort
) -> float:
    """The agents' mean curvature at x. Corollary 1 wants the worst sample's, so it looks at the longest rows."""
    worst_row = bool(options.preset)

    def own_curvatures() -> list[float]:
        values = []
        for row, agent in enumerate(ledger.exact.network.agents.tolist()):
            rng = generator(options.seed, Stream.SMOOTHNESS, agent)
            value, gradients = _agent_curvature(problem.loss.parts[row], x, rng, worst_row, effort)
            values.append(value)
            ledger.setup_gradients[row] += gradients
        return values

    values = team.collect(DOING, own_curvatures, float)
    smoothness = max(values) if worst_row else math.fsum(values) / len(values)
    if not (problem.blueprint.intercept or options.init):  # Such a Poisson model starts at the rate 1.
        smoothness *= max(problem.curvature, 1)
    return smoothness or 1.0  # a loss with no curvature sets no limit


def _agent_curvature(
    loss: LocalLoss, x: Array, rng: np.random.Generator, worst_row: bool, effort: Effort
) -> tuple[float, int]:
    """The curvature, and the sample gradients that it took."""
    if worst_row:
        lengths = _squared_lengths(loss.rows)
        if loss.row_weights is not None:
            lengths = lengths * loss.row_weights
        longest = lengths.argsort()[-LONGEST_ROWS:]
        batches = [np.array([row]) for row in longest]
    else:
        count = len(loss.labels)
        batches = [rng.choice(count, min(count, effort.rows), replace=False)]
    values, gradients = zip(*(curvature(loss, x, batch, rng, effort.iterations) for batch in batches), strict=True)
    return max(values), sum(gradients)


def _squared_lengths(rows: Rows) -> Array:
    if is_sparse(rows):
        return np.ravel(rows.multiply(rows).sum(axis=1))
    return np.einsum("ij,ij->i", rows, rows)
