"""The classifier. `train` gets each label's position among the classes, so the labels themselves never change."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if

from ..arrays import Array
from ..data.labels import FEW_CLASSES, MOSTLY_DISTINCT
from ..errors import InputError, listing
from ..inference.result import Run
from ..models.catalogue import LINEAR_CLASSIFIERS
from ..options import Options
from ..options.texts import in_words
from ..runtime.team import Team
from .base import DestressEstimator, Labelled
from .columns import as_column
from .ranks import DOING, all_labels, on_each_rank


class DestressClassifier(ClassifierMixin, DestressEstimator):
    """A scikit-learn classifier that is trained by DESTRESS. Without arguments it chooses its own model.

    `model` is "auto", "logistic", "softmax", "mlp", a `Model` or a torch module. `random_state` is the option `seed`,
    and `options` is a dict of any further fields of `Options`. The other parameters are the options of their names,
    and None leaves one at its default. `class_weight` may also be a dict from labels to weights. `cv` gives
    "auto" its folds, as a number, a splitter or a list of splits.

    After `fit`, `classes_` has the sorted labels of all ranks, and `run_` is the `Run`.
    """

    _task = "classification"
    _unsuited_models = ("least-squares", "poisson")

    def __init__(
        self,
        model: Any = "auto",
        *,
        l2: float | None = None,
        hidden: int | None = None,
        class_weight: str | Mapping[Any, float] | None = None,
        tune: bool = True,
        agents: int | None = None,
        topology: str | None = None,
        cv: Any = None,
        random_state: int | np.random.RandomState | None = None,
        options: Mapping[str, Any] | None = None,
        sites: str | PathLike[str] | None = None,
        key: str | PathLike[str] | None = None,
    ) -> None:
        super().__init__(
            model,
            l2=l2,
            hidden=hidden,
            tune=tune,
            agents=agents,
            topology=topology,
            cv=cv,
            random_state=random_state,
            options=options,
            sites=sites,
            key=key,
        )
        self.class_weight = class_weight

    def predict(self, X: Any) -> Array:
        """Each row's class, as one of `classes_`."""
        rows = self._rows_to_predict(X)
        positions = self.run_.predict(rows)
        if not np.isin(positions, np.arange(len(self.classes_))).all():
            raise InputError("the model's predict() must return class indices from 0.")
        return self.classes_[positions.astype(np.intp)]

    def predict_proba(self, X: Any) -> Array:
        """A matrix with a column for each of `classes_`."""
        rows = self._rows_to_predict(X)
        return self.run_.probabilities(rows)

    @available_if(lambda self: isinstance(self.model, str) and self.model in ("auto", *LINEAR_CLASSIFIERS))
    def decision_function(self, X: Any) -> Array:
        """Each class's score; with two classes, the log odds of the second. It is there whatever "auto" chooses."""
        rows = self._rows_to_predict(X)
        scores = _without_a_first_of_two(self.run_._scores(rows).T)
        return scores[0] if len(scores) == 1 else scores.T

    @property
    def coef_(self) -> Array:
        """A linear model's weight of each unscaled column: a row for each class, or one row for two."""
        weights, _ = self._raw_weights()
        return _without_a_first_of_two(weights)

    @property
    def intercept_(self) -> Array:
        _, intercepts = self._raw_weights()
        return _without_a_first_of_two(intercepts)

    def _checked_labels(self, y: Any) -> Array:
        return as_column(y, "y")

    def _encoded(self, parts: list[Labelled], team: Team) -> list[Labelled]:
        own_sets = on_each_rank(team, lambda: [np.unique(part.labels) for part in parts])
        label_sets = all_labels(team, own_sets)
        (rows,) = team.sum([sum(len(part.labels) for part in parts)], DOING)
        self.classes_ = _classes(label_sets, rows)
        return [Labelled(part.rows, np.searchsorted(self.classes_, part.labels)) for part in parts]

    def _with_class_weight(self, options: Options) -> Options:
        if not isinstance(self.class_weight, Mapping):
            return replace(options, class_weight=self.class_weight)
        classes = self.classes_.tolist()
        unknown = [label for label in self.class_weight if label not in classes]
        # A fold may lack a rare class. But if a class also has no weight, the likely cause is a misspelt label.
        if unknown and not all(label in self.class_weight for label in classes):
            raise InputError(f"class_weight has {unknown[0]!r}, but the classes are {listing(map(repr, classes))}.")
        weights = [str(self.class_weight.get(label, 1)) for label in classes]
        return replace(options, class_weight=",".join(weights))

    def _unsettled(self) -> dict[str, str]:
        weights = self.class_weight
        if isinstance(weights, Mapping):
            weights = ", ".join(sorted(f"{label}: {weight:g}" for label, weight in weights.items()))
        return super()._unsettled() | {"--class-weight": in_words(weights)}

    def _class_names(self) -> list[str]:
        return [str(label) for label in self.classes_]

    def _check_run(self, run: Run) -> None:
        if run.classes is None:
            raise InputError(f"the model {self.model!r} does not classify. Choose another, or use DestressRegressor.")
        if len(run.classes) < len(self.classes_):
            lost = np.delete(self.classes_, run.classes)
            raise InputError(f"every row of the classes {listing(lost)} was dropped. Fill their missing values.")


def _without_a_first_of_two(by_output: Array) -> Array:
    """Two outputs become one: the second less the first."""
    return by_output[1:] - by_output[:1] if len(by_output) == 2 else by_output


def _classes(label_sets: list[Array], rows: int) -> Array:
    """The union of the sets, which come from so many rows in all."""
    if len({isinstance(labels[0], str) for labels in label_sets}) > 1:
        shown = " and ".join(dict.fromkeys(f"{{{listing(labels, 3)}}}" for labels in label_sets))
        raise InputError(f"some labels are texts and others are numbers: {shown}. Give all of them one type.")
    classes = np.unique(np.concatenate(label_sets))
    if len(classes) < 2:
        raise InputError(f"y has only one class, {classes[0]}. A classifier needs two or more.")
    has_fractions = any(isinstance(label, float) and not label.is_integer() for label in classes.tolist())
    if has_fractions and len(classes) > min(FEW_CLASSES, MOSTLY_DISTINCT * rows):
        raise InputError(
            f"Unknown label type: continuous. y has {len(classes):,} distinct values, not all of them whole. "
            "Use DestressRegressor, or pass them as texts if they are classes."
        )
    return classes
