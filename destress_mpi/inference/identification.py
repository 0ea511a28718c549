"""Which weighted sums of a linear model's parameters the training rows do not determine, and why."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..models.information import Information
from ..storage.saved_model import SavedModel
from .terms import features_by_column, shift_and_scale

# Of the largest eigenvalue, where all columns have the length 1. Rounding leaves a thousandth of this.
NULL_SHARE = 1e-13
NO_SHARE = 1e-12  # of a sum; what rounding leaves of a difference that is 0
INVOLVED = 1e-3  # the share of a sum that must lie along some directions for it to depend on them
# Where classes are separated, or counts all 0, the fit drives the rows' variances to 0, and yet each Newton step would
# move their scores by 1 again. These are sums over all rows, along a direction that moves the scores by about 1.
VANISHED_VARIANCE = 0.01
LASTING_MOVE = 0.1  # squared


class _Split(NamedTuple):
    """Of a symmetric matrix, whose columns have been brought to the length 1."""

    lengths: Array
    null: Array  # an orthonormal basis
    whitening: Array  # of the rest

    @classmethod
    def of(cls, matrix: Array) -> "_Split":
        lengths = np.sqrt(np.maximum(matrix.diagonal(), 0))
        lengths[lengths == 0] = 1
        values, vectors = np.linalg.eigh(matrix / np.outer(lengths, lengths))
        is_null = values <= NULL_SHARE * values.max()
        return cls(lengths, vectors[:, is_null], vectors[:, ~is_null] / np.sqrt(values[~is_null]))


class Curvature:
    """The penalised Hessian along directions that each move the rows' scores by 1, in the root mean square.

    Its methods take `sums`: a matrix, each of whose rows holds the weights of one sum of the parameters.
    """

    def __init__(self, saved: SavedModel, information: Information, empty: list[int]) -> None:
        reach = _reach(saved, information, empty)
        self._columns = _Split.of(reach)

        penalty = np.diag(information.penalty)
        lengths, _, whitening = _Split.of(reach + penalty)
        whitening = whitening / lengths[:, None]
        curvatures, rotation = np.linalg.eigh(whitening.T @ (information.hessian + penalty) @ whitening)
        self._directions = whitening @ rotation

        slopes = information.gradient @ self._directions
        keeps_moving = information.rows * np.square(slopes) > LASTING_MOVE * np.square(curvatures)
        has_vanished = (information.rows * curvatures < VANISHED_VARIANCE) & (saved.blueprint.name != "least-squares")
        self._is_flat = (has_vanished & keeps_moving) | (curvatures <= NULL_SHARE * curvatures.max(initial=0))

        kept = self._directions[:, ~self._is_flat]
        self.inverse = (kept / curvatures[~self._is_flat]) @ kept.T

    def is_collinear(self, sums: Array) -> Array:
        scaled = sums / self._columns.lengths
        return _is_involved(scaled @ self._columns.null, scaled)

    def is_unbounded(self, sums: Array) -> Array:
        along = sums @ self._directions
        return _is_involved(along[:, self._is_flat], along)


def _is_involved(parts: Array, wholes: Array) -> Array:
    return np.linalg.norm(parts, axis=1) > INVOLVED * np.linalg.norm(wholes, axis=1)


def _reach(saved: SavedModel, information: Information, empty: list[int]) -> Array:
    """The mean square of what a change of the parameters does to the rows' scores."""
    gram = information.gram.copy()
    gram[empty] = 0
    gram[:, empty] = 0
    counted = np.eye(information.outputs)
    if saved.blueprint.name == "softmax":  # it does not see what all classes share
        counted -= 1 / information.outputs
    return np.kron(gram, counted)


def row_groups(saved: SavedModel, information: Information) -> Array:
    """Weights of the features and the intercept that give 1 for a group of rows, and 0 for the others.

    The groups are the ones and the zeros of each column that holds only those, and the gaps of each text column.
    """
    features = saved.blueprint.features
    identity = np.eye(len(information.gram))
    means = information.totals[:features, 0]
    is_indicator = np.isclose(means, information.gram.diagonal()[:features], rtol=NO_SHARE, atol=0)
    groups = list(identity[:features][is_indicator])
    if saved.blueprint.intercept:
        _, scale = shift_and_scale(saved)
        groups += [identity[-1] - ones for ones in groups]
        for name, places in features_by_column(saved.schema, features).items():
            if name in saved.schema.categories:
                groups.append(identity[-1] - scale[places] @ identity[places])
    matrix = np.reshape(groups, (-1, len(identity)))
    return matrix[matrix @ information.totals[:, 0] > 0.5 / information.rows]


def one_sided_moves(groups: Array, information: Information) -> Array:
    """Changes of the parameters that help the groups without some class, or with only the count 0, without end.

    Unlike a flat direction, these also show where a penalty or an early end has kept the parameters finite.
    """
    by_outcome = information.totals[:, 1:]
    lacks = np.abs(groups @ by_outcome) <= NO_SHARE * (np.abs(groups) @ np.abs(by_outcome))
    outputs = np.eye(information.outputs)
    moves = [np.kron(groups[group], outputs[outcome % len(outputs)]) for group, outcome in np.argwhere(lacks)]
    return np.reshape(moves, (-1, len(information.hessian)))


def lone_moves(groups: Array, information: Information) -> Array:
    """Those of the groups that have one subject or row. The fit leaves it no residual, to take a robust error from."""
    moves = np.kron(groups, np.eye(information.outputs))
    if information.scatter is None:
        return moves[:0]
    scatters = np.vecdot(moves @ information.scatter, moves)
    return moves[scatters <= NO_SHARE * scatters.max(initial=0)]


def depends_on(sums: Array, moves: Array) -> Array:
    return (np.abs(sums @ moves.T) > NO_SHARE * (np.abs(sums) @ np.abs(moves.T))).any(axis=1)
