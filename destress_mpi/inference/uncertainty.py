"""The standard errors of weighted sums of a linear model's parameters."""

import math

import numpy as np

from ..arrays import Array
from ..models.catalogue import LINEAR_CLASSIFIERS
from ..models.information import Information
from ..storage.saved_model import SavedModel
from .identification import Curvature, depends_on, lone_moves, one_sided_moves, row_groups

EXACT_FIT = 1e-12  # of the squared scores, that the squared residuals then stay below
# Why a sum has no error.
CONSTANT = "does not vary"
COLLINEAR = "collinear"
SEPARATED = "separated"
ALONE = "one case"


class Uncertainty:
    """Its methods take `sums`: a matrix, each of whose rows holds the weights of one sum of the parameters."""

    def __init__(self, saved: SavedModel, information: Information, is_perfect: bool) -> None:
        """`is_perfect` says that a classifier gets all its training rows right."""
        self.information = information
        self._model = saved.blueprint.name
        self._is_perfect = is_perfect
        sizes = np.sqrt(np.maximum(information.gram.diagonal()[: saved.blueprint.features], 0))
        self.empty = np.flatnonzero(saved.schema.is_left_by_centring(sizes)).tolist()  # features
        self._curvature = Curvature(saved, information, self.empty)
        self._inverse = self._curvature.inverse
        groups = row_groups(saved, information)
        self._one_sided = one_sided_moves(groups, information)
        self._alone = lone_moves(groups, information)

        scores_sq = np.vdot(information.hessian @ saved.x, saved.x)
        self.fits_exactly = bool(information.pearson.sum() < EXACT_FIT * scores_sq)
        fitted = float(np.vdot(self._inverse, information.hessian))  # the rank, unless a penalty holds some back
        separate_fits = 1 if self._model in LINEAR_CLASSIFIERS else information.outputs
        self.degrees_of_freedom = round(information.rows - fitted / separate_fits, 3)

    @property
    def poor_references(self) -> list[int]:
        """The features whose own rows leave them without an error."""
        moves = np.vstack([self._one_sided, self._alone])
        own_moves = moves[np.count_nonzero(moves, axis=1) == 1]
        return (np.nonzero(own_moves)[1] // self.information.outputs).tolist()

    def remarks(self, sums: Array) -> Array:
        """For each, why it has no error; or nothing."""
        is_separated = self._curvature.is_unbounded(sums) | depends_on(sums, self._one_sided) | self._is_perfect
        faults = [self._curvature.is_collinear(sums), is_separated, depends_on(sums, self._alone)]
        return np.select(faults, [COLLINEAR, SEPARATED, ALONE], "").astype(object)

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
        units = self.dispersions if self._model == "least-squares" else np.ones(self.information.outputs)
        return np.resize(units, len(self._inverse))

    def standard_errors(self, sums: Array) -> Array:
        """The sandwich formula. A penalty counts as a prior, and adds its own spread."""
        information = self.information
        roots = np.sqrt(self._variance_units())
        spread = np.outer(roots, roots) * information.hessian
        if information.scatter is not None:
            spread = information.scatter * self._correction_for_few_subjects()
        spread = spread + np.diag(np.square(roots) * information.penalty)
        influences = sums @ self._inverse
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
