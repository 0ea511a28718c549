"""The regressor."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array

from ..arrays import Array
from .base import DestressEstimator


class DestressRegressor(RegressorMixin, DestressEstimator):
    """A scikit-learn regressor that is trained by DESTRESS. Without arguments it chooses its own model.

    `model` is "auto", "least-squares", "poisson", "mlp", a `Model` or a torch module. `random_state` is the option
    `seed`, and `options` is a dict of any further fields of `Options`. The other parameters are the options of their
    names, and None leaves one at its default. `cv` gives "auto" its folds, as a number, a splitter or a list of splits.

    After `fit`, `run_` is the `Run`.
    """

    _task = "regression"
    _unsuited_models = ("logistic", "softmax")

    def predict(self, X: Any) -> Array:
        """A value for each row, or several if `y` had several columns."""
        rows = self._rows_to_predict(X)
        return self.run_.predict(rows)

    @property
    def coef_(self) -> Array:
        """A linear model's weight of each unscaled column; with several labels, a row of them for each."""
        weights, _ = self._raw_weights()
        return weights[0] if len(weights) == 1 else weights

    @property
    def intercept_(self) -> Array | float:
        _, intercepts = self._raw_weights()
        return float(intercepts[0]) if len(intercepts) == 1 else intercepts

    def _checked_labels(self, y: Any) -> Array:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.model == "poisson"
        return tags
