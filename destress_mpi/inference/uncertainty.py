"""What the training rows can tell of a linear model's parameters: their covariance, and where there is none."""

import math

import numpy as np

from ..arrays import Array
from ..models.catalogue import LINEAR_CLASSIFIERS
from ..models.information import Information
from ..storage.saved_model import SavedModel
from .terms import shift_and_scale

COLLINEAR = 1e-10  # of the largest eigenvalue, where all columns have the length 1: they agree to five digits
CONSTANT = 1e-12  # of its mean; what centring leaves of a column is then rounding error
# Where the classes are separated, the fit drives the rows' variances to 0. So does a count that is always 0.
LEAST_VARIANCE = 0.01  # summed over all rows, along a direction that moves their scores by about 1
EXACT_FIT = 1e-12  # of the squared scores, that the squared residuals then stay below
INVOLVED = 1e-3  # the share of an estimate that must lie along such directions for it to depend on them


def _eigen_split(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' lengths, and for columns of the length 1 a basis of the null space, and a whitening of the rest."""
    lengths = np.sqrt(np.maximum(matrix.diagonal(), 0))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(lengths, lengths))
    is_null = values <= COLLINEAR * values.max()
    return lengths, vectors[:, is_null], vectors[:, ~is_null] / np.sqrt(values[~is_null])


def _is_involved(parts: Array, wholes: Array) -> Array:
    return np.linalg.norm(parts, axis=1) > INVOLVED * np.linalg.norm(wholes, axis=1)


class Uncertainty:
    """Its methods take `estimates`: a matrix, each of whose rows is a weighted sum of the parameters."""

    def __init__(self, saved: SavedModel, information: Information, is_perfect: bool) -> None:
        """`is_perfect` says that a classifier gets all its training rows right."""
        self.information = information
        self._model = saved.blueprint.name
        self._is_perfect = is_perfect
        self._outputs = len(information.pearson)
        shift, scale = shift_and_scale(saved)
        sizes = np.sqrt(np.maximum(information.gram.diagonal()[: len(shift)], 0))
        self.empty = np.flatnonzero(sizes <= CONSTANT * np.abs(shift / scale)).tolist()  # features
        scores_sq = np.vdot(information.hessian @ saved.x, saved.x)
        self.fits_exactly = bool(information.pearson.sum() < EXACT_FIT * scores_sq)
        self._one_sided = self._one_sided_parameters()

        reach = self._reach()
        self._lengths, self._null, _ = _eigen_split(reach)
        penalty = np.diag(information.penalty)
        lengths, _, whitening = _eigen_split(reach + penalty)
        whitening = whitening / lengths[:, None]
        curvatures, directions = np.linalg.eigh(whitening.T @ (information.hessian + penalty) @ whitening)
        self._directions = whitening @ directions
        self._is_flat = information.rows * curvatures < LEAST_VARIANCE
        kept = self._directions[:, ~self._is_flat]
        self._inverse = (kept / curvatures[~self._is_flat]) @ kept.T

        fitted = float(np.vdot(self._inverse, information.hessian))  # the rank, unless a penalty holds some back
        separate_fits = 1 if self._model in LINEAR_CLASSIFIERS else self._outputs
        self.degrees_of_freedom = round(information.rows - fitted / separate_fits, 3)

    def _reach(self) -> Array:
        """The mean square of what a change of the parameters does to the rows' scores."""
        gram = self.information.gram.copy()
        gram[self.empty] = 0
        gram[:, self.empty] = 0
        counted = np.eye(self._outputs)
        if self._model == "softmax":  # it does not see what all classes share
            counted -= 1 / self._outputs
        return np.kron(gram, counted)

    def _one_sided_parameters(self) -> Array:
        """Features by outputs: where a column is 0 or 1, and its rows lack a class or have only the count 0.

        Unlike a flat direction, this also shows where a penalty or an early end has kept the parameter finite.
        """
        sums, *by_outcome = self.information.totals.T
        if not by_outcome:
            return np.zeros((len(sums), self._outputs), bool)
        is_indicator = (sums > 0) & np.isclose(sums, self.information.gram.diagonal(), rtol=1e-9, atol=0)
        lacks = (np.transpose(by_outcome) == 0) & is_indicator[:, None]
        return lacks.any(axis=1, keepdims=True) if self._model == "logistic" else lacks

    @property
    def one_sided(self) -> list[int]:
        """Those features."""
        return np.flatnonzero(self._one_sided.any(axis=1)).tolist()

    @property
    def is_robust(self) -> bool:
        return self.information.scatter is not None

    @property
    def has_enough_rows(self) -> bool:
        """To tell how widely the residuals scatter, where the errors need that."""
        needs_residuals = self.is_robust or self._model == "least-squares"
        return not needs_residuals or (self.degrees_of_freedom >= 1 and self.information.subjects != 1)

    @property
    def dispersions(self) -> Array:
        """For each output, the residuals' variance over that of the model."""
        return self.information.pearson * self.information.rows / max(self.degrees_of_freedom, 1)

    def _variance_units(self) -> Array:
        """For each parameter."""
        units = self.dispersions if self._model == "least-squares" else np.ones(self._outputs)
        return np.resize(units, len(self._inverse))

    def is_collinear(self, estimates: Array) -> Array:
        scaled = estimates / self._lengths
        return _is_involved(scaled @ self._null, scaled)

    def is_separated(self, estimates: Array) -> Array:
        along = estimates @ self._directions
        is_unbounded = _is_involved(along[:, self._is_flat], along)
        return is_unbounded | estimates[:, self._one_sided.ravel()].any(axis=1) | self._is_perfect

    def standard_errors(self, estimates: Array) -> Array:
        """The sandwich formula. A penalty counts as a prior, and adds its own spread."""
        information = self.information
        roots = np.sqrt(self._variance_units())
        spread = np.outer(roots, roots) * information.hessian
        if information.scatter is not None:
            spread = information.scatter * self._correction_for_few_subjects()
        spread = spread + np.diag(np.square(roots) * information.penalty)
        influences = estimates @ self._inverse
        return np.sqrt(np.maximum(np.vecdot(influences @ spread, influences), 0) / information.rows)

    def _correction_for_few_subjects(self) -> float:
        """That of Stata and statsmodels."""
        subjects = self.information.subjects
        if subjects < 2:
            return 1.0
        return subjects / (subjects - 1) * (self.information.rows - 1) / max(self.degrees_of_freedom, 1)

    def distance_to_optimum(self) -> float:
        """The most standard errors that any estimate would still move in a Newton step, taking the model's own."""
        units = self._variance_units()
        gradient = self.information.gradient / np.sqrt(np.where(units > 0, units, math.inf))
        return math.sqrt(max(self.information.rows * gradient @ self._inverse @ gradient, 0))
