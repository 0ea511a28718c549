"""Logistic regression, softmax regression and least squares, on dense or sparse rows."""

import numpy as np

from ..arrays import Array, Rows
from .base import Objective
from .heads import Head


class Linear(Objective):
    """Scores are rows @ weights + intercept. x holds the features-by-outputs weights, then the intercepts."""

    def __init__(self, features: int, head: Head, intercept: bool) -> None:
        self.head, self.intercept, self.classifies = head, intercept, head.classifies
        self.weight_count = features * head.outputs
        self.size = self.weight_count + head.outputs * intercept
        self.chunk_rows = max(256, 2**18 // head.outputs)

    def initial(self, rng: np.random.Generator) -> Array:
        return np.zeros(self.size)

    def _scores(self, x: Array, rows: Rows) -> Array:
        scores = np.ascontiguousarray((rows @ x[: self.weight_count].reshape(-1, self.head.outputs)).T)
        if self.intercept:
            scores += x[self.weight_count :, None]
        return scores

    def _backward(self, slope: Array, rows: Rows) -> Array:
        slope /= rows.shape[0]
        gradient = (rows.T @ slope.T).ravel()
        return np.concatenate([gradient, slope.sum(axis=1)]) if self.intercept else gradient

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        scores = self._scores(x, rows)
        return self.head.loss(scores, labels), self._backward(self.head.slope(scores, labels), rows)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        slope = self.head.slope(self._scores(new, rows), labels)
        slope -= self.head.slope(self._scores(old, rows), labels)
        return self._backward(slope, rows)

    def predict(self, x: Array, rows: Rows) -> Array:
        return self.head.predict(self._scores(x, rows))

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        return self.head.probabilities(self._scores(x, rows))
