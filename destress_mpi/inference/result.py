"""A finished run, as the Python API presents it. Needs no MPI."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ..arrays import Array, Rows
from ..data.labels import class_values
from ..errors import InputError
from ..models.catalogue import LINEAR
from ..models.module_record import ModuleRecord
from ..storage.folder import METRICS, SUMMARY, read_versioned
from ..storage.metrics import read_metrics
from ..storage.saved_model import SavedModel
from .coefficients import Coefficients, coefficients_of
from .description import describe
from .predictor import Predictor, model_as_saved


@dataclass(frozen=True)
class Run:
    """A run's result, from `train` or `load_run`."""

    summary: dict[str, Any]  # as in summary.json
    metrics: dict[str, Array] = field(repr=False)  # the columns of metrics.csv
    folder: Path | None  # None if the run wrote no files
    _saved: SavedModel | None = field(repr=False)  # None if the run diverged
    _model: object = field(default=None, repr=False)  # the user's own, if the run trained a Python object

    @property
    def status(self) -> str:
        """completed, converged, diverged or interrupted."""
        return str(self.summary["status"])

    @property
    def _result(self) -> SavedModel:
        if self._saved is None:
            raise InputError("the run diverged, so it has no model.")
        return self._saved

    @property
    def x(self) -> Array:
        """The trained parameters, flat."""
        return self._result.x

    @property
    def statistics(self) -> Array | None:
        """A torch module's running statistics, flat."""
        return self._result.statistics

    @property
    def _module_record(self) -> ModuleRecord | None:
        """For `TorchModel.load`."""
        return self._result.module

    @property
    def classes(self) -> Array | None:
        """The original labels, in the order of the columns of `probabilities`."""
        names = self._result.schema.classes
        return class_values(names) if names else None

    @cached_property
    def _coefficients(self) -> Coefficients:
        return coefficients_of(self._result, self.summary)

    @property
    def coefficients(self) -> dict[str, Array]:
        """A linear model's table, column by column. `describe` says what its intervals are worth."""
        return self._coefficients.columns

    @property
    def _is_linear(self) -> bool:
        return self._saved is not None and self._saved.blueprint.name in LINEAR

    def describe(self) -> str:
        """What the run was, cost and found, as `destress-mpi show` prints it."""
        return describe(self.summary, self._saved, self._coefficients if self._is_linear else None)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._result, self._model)

    def _features(self, rows: Rows) -> Rows:
        features, notes = self._predictor.from_rows(rows)
        for note in notes:
            warnings.warn(note, stacklevel=3)  # at the line that called `predict` or `probabilities`
        return features

    def predict(self, rows: Rows) -> Array:
        """Labels for a Dataset, or for raw rows, which are encoded and scaled as in training."""
        features = self._features(rows)
        return self._predictor.labels(features)

    def probabilities(self, rows: Rows) -> Array:
        """For raw rows, a matrix with a column for each of `classes`."""
        features = self._features(rows)
        probabilities = self._predictor.probabilities(features)
        if probabilities is None:
            raise InputError("this model gives no probabilities.")
        return probabilities

    def _scores(self, rows: Rows) -> Array:
        """For the estimators' `decision_function`."""
        features = self._features(rows)
        return self._predictor.scores(features)


def load_run(folder: str | Path, model: Any = None) -> Run:
    """Open a run folder. If the run trained a Python object, pass one like it as `model` to predict."""
    folder = Path(folder)
    if not (folder / SUMMARY).exists():
        raise InputError(f"{folder} has no {SUMMARY}: it is no run folder, or its run has not ended.")
    summary = read_versioned(folder / SUMMARY)
    saved = None if summary.get("status") == "diverged" else SavedModel.read(folder)
    if saved and model is not None:
        model = model_as_saved(saved, model)
    return Run(summary, read_metrics(folder / METRICS), folder, saved, model)
