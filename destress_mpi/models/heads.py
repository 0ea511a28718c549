"""Losses on a model's output scores.

Scores are outputs by rows, so that sums over outputs are vectorised. Like the labels, they may have a first axis of
agents.
"""

from typing import Protocol

import numpy as np

from ..arrays import Array
from ..kernels import cross_entropy, sigmoid
from .base import Loss


def softmax(scores: Array) -> Array:
    """Turn each row's scores into probabilities, in place."""
    scores -= scores.max(axis=-2, keepdims=True)
    np.exp(scores, out=scores)
    scores /= scores.sum(axis=-2, keepdims=True)
    return scores


def _diagonal(values: Array) -> Array:
    """For each row, the matrix with its values on the diagonal."""
    return np.eye(len(values))[:, :, None] * values


class Head(Protocol):
    """The end of a built-in model: it turns scores into a loss, and into predictions."""

    outputs: int
    classifies: bool

    def row_losses(self, scores: Array, labels: Array) -> Array: ...

    def loss(self, scores: Array, labels: Array) -> Loss:
        """The mean loss."""
        return self.row_losses(scores, labels).mean(axis=-1, dtype=float)

    def slope(self, scores: Array, labels: Array) -> Array:
        """Each row's loss differentiated by its scores. The result overwrites the scores."""

    def loss_and_slope(self, scores: Array, labels: Array) -> tuple[Loss, Array]:
        loss = self.loss(scores, labels)  # This comes first, while the scores are still there.
        return loss, self.slope(scores, labels)

    def bend(self, scores: Array, labels: Array) -> Array:
        """Each row's loss differentiated twice by its scores: outputs by outputs by rows, for one agent."""

    def predict(self, scores: Array) -> Array:
        """A class index, or the values, for each row."""

    def probabilities(self, scores: Array) -> Array | None:
        """Rows by classes; None if the labels are values."""


class BinaryCrossEntropy(Head):
    """log(1 + exp(z)) - y z, for y in {0, 1}."""

    outputs = 1
    classifies = True

    def row_losses(self, scores: Array, labels: Array) -> Array:
        z = scores[..., 0, :]
        # In this form the exponential cannot overflow.
        return np.log1p(np.exp(-np.abs(z))) + (np.maximum(z, 0) - z * labels)

    def slope(self, scores: Array, labels: Array) -> Array:
        return np.subtract(sigmoid(scores), labels[..., None, :], out=scores)

    def bend(self, scores: Array, labels: Array) -> Array:
        lesser_odds = np.exp(-np.abs(scores))
        return _diagonal(lesser_odds / np.square(1 + lesser_odds))

    def predict(self, scores: Array) -> Array:
        return (scores[..., 0, :] > 0).astype(np.intp)

    def probabilities(self, scores: Array) -> Array:
        return sigmoid(np.concatenate([-scores, scores])).T


class CrossEntropy(Head):
    """log sum_k exp(z_k) - z_y."""

    classifies = True

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def row_losses(self, scores: Array, labels: Array) -> Array:
        shifted = scores - scores.max(axis=-2, keepdims=True)
        own = np.take_along_axis(shifted, labels[..., None, :], axis=-2)[..., 0, :]
        return np.log(np.exp(shifted).sum(axis=-2)) - own

    def loss(self, scores: Array, labels: Array) -> Loss:
        return cross_entropy(scores.copy(), labels, with_loss=True)

    def slope(self, scores: Array, labels: Array) -> Array:
        cross_entropy(scores, labels, with_loss=False)
        return scores

    def loss_and_slope(self, scores: Array, labels: Array) -> tuple[Loss, Array]:
        loss = cross_entropy(scores, labels, with_loss=True)  # It leaves the slope in `scores`.
        return loss, scores

    def bend(self, scores: Array, labels: Array) -> Array:
        probabilities = softmax(scores.copy())
        between_classes = probabilities[:, None] * probabilities * (1 - np.eye(self.outputs))[:, :, None]
        return _diagonal(between_classes.sum(axis=0)) - between_classes  # p (1 - p) would cancel where p is near 1

    def predict(self, scores: Array) -> Array:
        return scores.argmax(axis=-2)

    def probabilities(self, scores: Array) -> Array:
        return softmax(scores).T


class RowWeighted(Head):
    """A loss in which each row counts by its weight."""

    def __init__(self, plain: Head, weights: Array) -> None:
        self.plain = plain
        self.outputs = plain.outputs
        self.classifies = plain.classifies
        self._weights = weights

    def _of_rows(self, labels: Array) -> Array:
        return self._weights

    def row_losses(self, scores: Array, labels: Array) -> Array:
        return self._of_rows(labels) * self.plain.row_losses(scores, labels)

    def slope(self, scores: Array, labels: Array) -> Array:
        slope = self.plain.slope(scores, labels)
        slope *= self._of_rows(labels)[..., None, :]
        return slope

    def bend(self, scores: Array, labels: Array) -> Array:
        return self._of_rows(labels) * self.plain.bend(scores, labels)

    def predict(self, scores: Array) -> Array:
        return self.plain.predict(scores)

    def probabilities(self, scores: Array) -> Array | None:
        return self.plain.probabilities(scores)


class ClassWeighted(RowWeighted):
    """Its weights are those of the classes."""

    def _of_rows(self, labels: Array) -> Array:
        return self._weights[labels]


class _OfValues(Head):
    """For labels that are values. With several outputs, they are rows by outputs."""

    classifies = False

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs

    def _as_scores(self, labels: Array) -> Array:
        """The labels, laid out like the scores."""
        return labels[..., None, :] if self.outputs == 1 else labels.mT

    def predict(self, scores: Array) -> Array:
        return scores[..., 0, :] if self.outputs == 1 else scores.mT

    def probabilities(self, scores: Array) -> None:
        return None


class SquaredError(_OfValues):
    """|z - y|^2 / 2."""

    def row_losses(self, scores: Array, labels: Array) -> Array:
        return np.square(scores - self._as_scores(labels), dtype=float).sum(axis=-2) / 2

    def slope(self, scores: Array, labels: Array) -> Array:
        return np.subtract(scores, self._as_scores(labels), out=scores)

    def bend(self, scores: Array, labels: Array) -> Array:
        return _diagonal(np.ones(scores.shape))


class PoissonDeviance(_OfValues):
    """exp(z) - y + y (log y - z): half the deviance of the count y at the rate exp(z), which is 0 where they agree."""

    def row_losses(self, scores: Array, labels: Array) -> Array:
        counts = self._as_scores(labels)
        is_positive = counts > 0
        log_ratio = scores - np.log(np.where(is_positive, counts, 1))
        # In this form large counts do not cancel, which would leave a line search only rounding errors.
        losses = np.where(is_positive, counts * (np.expm1(log_ratio) - log_ratio), np.exp(log_ratio))
        return losses.sum(axis=-2)

    def slope(self, scores: Array, labels: Array) -> Array:
        return np.subtract(np.exp(scores), self._as_scores(labels), out=scores)

    def bend(self, scores: Array, labels: Array) -> Array:
        return _diagonal(np.exp(scores))

    def predict(self, scores: Array) -> Array:
        return super().predict(np.exp(scores))
