"""Finding out whether a linear model's features are badly scaled, and the coordinates that make up for it."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..data.pooled import Pooled
from ..errors import listing
from ..models.linear import Linear
from ..models.local_loss import Penalty
from ..runtime.team import Team
from ..steps.standardising import Standardising
from ..training.problem import USUAL_SIZES, Problem

DOING = "measuring the columns"
USUAL_OFFSET = 4  # standard deviations, that a column's mean may be away from 0
CLASSIFIER_CURVATURE = 0.02  # of a cross-entropy near a good fit, by a score; that of a squared error is 1
CHUNK_NUMBERS = 2**20  # converted to float64 at once
CONSTANT = 1e-6  # a standard deviation below this share of the mean is rounding error
OUTLIER_DISTANCE = 1000  # interquartile ranges from the median; heavy tails in real tables stay below this
QUARTILE_ROWS = (12, 1000)  # the fewest whose quartiles mean something, and the most that are worth sorting


class Moments(NamedTuple):
    """Sums over rows, for each column."""

    nonzero: Array
    values: Array
    squares: Array


class Columns(NamedTuple):
    """What each column looks like."""

    mean: Array
    deviation: Array
    size: Array  # the root mean square of the nonzero values, so that a rare one-hot column has the size 1
    has_zeros: Array

    @classmethod
    def of(cls, moments: Moments, rows: int) -> "Columns":
        mean = moments.values / rows
        deviation = np.sqrt(np.maximum(moments.squares / rows - mean**2, 0))
        size = np.sqrt(moments.squares / np.maximum(moments.nonzero, 1))
        return cls(mean, deviation, np.where(size > 0, size, 1.0), moments.nonzero < rows)

    @property
    def is_constant(self) -> Array:
        return self.deviation <= CONSTANT * np.abs(self.mean)

    @property
    def is_offset(self) -> Array:
        """Like a year. A one-hot column that is nearly always 1 is not, and is better left as it is."""
        return (np.abs(self.mean) > USUAL_OFFSET * self.deviation) & ~self.has_zeros

    def are_usual(self, least_size: float) -> bool:
        smallest, largest = USUAL_SIZES
        size = np.hypot(self.size, least_size)
        odd_size = (size < smallest) | (size > largest)
        return not (odd_size | (self.is_offset & ~self.is_constant)).any()


def _moments(rows: Rows) -> Moments:
    width = rows.shape[1]
    if is_sparse(rows):
        values = rows.data.astype(float)
        return Moments(*(np.bincount(rows.indices, part, width) for part in (values != 0, values, values**2)))
    sums = np.zeros((3, width))
    chunk_rows = max(1, CHUNK_NUMBERS // width)
    for start in range(0, len(rows), chunk_rows):
        chunk = rows[start : start + chunk_rows].astype(float)
        sums += [np.count_nonzero(chunk, axis=0), chunk.sum(axis=0), np.square(chunk).sum(axis=0)]
    return Moments(*sums)


def unusual_columns(team: Team, problem: Problem, least_size: float) -> Array | None:
    """The fields of their `Columns`, one below the other; None if all are usual."""
    loss = problem.loss
    moments = _moments(loss.rows)
    # The columns' sums are as long as the model, so they are shared only if some rank sees a reason to.
    if not team.sum([not Columns.of(moments, len(loss.labels)).are_usual(least_size)], DOING)[0]:
        return None
    columns = Columns.of(Moments(*team.sum(np.array(moments), DOING)), int(problem.sizes.sum()))
    return None if columns.are_usual(least_size) else np.array(columns)


def standardising(team: Team, pooled: Pooled, problem: Problem) -> Standardising | None:
    """None for other models, and where the features are fine as they are."""
    if not isinstance(problem.loss.model, Linear):
        return None
    penalty = problem.loss.penalty
    found = pooled.get("unusual_columns", lambda: unusual_columns(team, problem, _least_size(problem, penalty)))
    return None if found is None else standardising_of(found, problem, penalty)


def _curvature_of(penalty: Penalty, problem: Problem) -> float:
    """In units of that of a row's loss."""
    return (penalty.l2 + 2 * penalty.reg) / problem.curvature


def _least_size(problem: Problem, penalty: Penalty) -> float:
    """A penalty adds its own curvature. That rules in a column smaller than this, which then needs no enlarging."""
    curvature = _curvature_of(penalty, problem)
    return math.sqrt(curvature / CLASSIFIER_CURVATURE if problem.loss.model.classifies else curvature)


def standardising_of(found: Array, problem: Problem, penalty: Penalty) -> Standardising:
    """From what `unusual_columns` has found."""
    model = problem.loss.model
    assert isinstance(model, Linear)
    mean, deviation, size, has_zeros = found
    columns = Columns(mean, deviation, size, has_zeros.astype(bool))

    centred = columns.is_offset & model.intercept
    spread = np.where(centred & ~columns.is_constant, columns.deviation, columns.size)
    spread[problem.schema.is_left_by_centring(columns.size)] = 1  # Enlarged, its weight would be noise times 1e16.
    scale = np.hypot(spread, _least_size(problem, penalty))
    shift = np.where(centred, columns.mean, 0.0)
    on_intercept = _curvature_of(penalty, problem) if penalty.covered is None else 0.0
    return Standardising(scale, shift, model.intercept, model.head.outputs, on_intercept, problem.curvature)


def outlier_notes(team: Team, problem: Problem) -> list[str]:
    """One huge value hides the rest of its column. The loss then has a plateau that passes for its minimum."""
    if not isinstance(problem.loss.model, Linear):
        return []
    columns = sorted(set(team.gather_joined(_outlying_columns(problem.loss.rows), int, DOING)))
    if not columns:
        return []
    numeric = problem.schema.numeric
    names = [repr(numeric[column]) if column < len(numeric) else f"feature {column + 1}" for column in columns]
    return [
        f"a value in {listing(names)} is over {OUTLIER_DISTANCE:,} times further out than the usual ones, so the run "
        "may stop short of the optimum. If it stands for a gap, treat it as missing"
    ]


def _outlying_columns(rows: Rows) -> list[int]:
    """The first few, which is enough for a note."""
    fewest, most = QUARTILE_ROWS
    if is_sparse(rows) or len(rows) < fewest:
        return []
    sample = rows[:: math.ceil(len(rows) / most)]
    lower, median, upper = np.quantile(sample, [0.25, 0.5, 0.75], axis=0)
    distance = np.maximum(rows.max(axis=0) - median, median - rows.min(axis=0))
    is_outlying = (upper > lower) & (distance > OUTLIER_DISTANCE * (upper - lower))
    return np.flatnonzero(is_outlying)[:10].tolist()
