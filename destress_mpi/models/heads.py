"""Losses on a model's output scores. Scores are outputs by rows, so that sums over outputs are vectorised."""

from typing import Protocol

import numpy as np

from ..arrays import Array


def sigmoid(z: Array) -> Array:
    """1 / (1 + exp(-z)), in place. An overflow gives 1 / inf = 0, which is the right limit."""
    np.negative(z, out=z)
    with np.errstate(over="ignore"):
        np.exp(z, out=z)
    z += 1
    return np.reciprocal(z, out=z)


def softmax(scores: Array) -> Array:
    """Over the first axis, in place."""
    scores -= scores.max(axis=0)
    np.exp(scores, out=scores)
    scores /= scores.sum(axis=0)
    return scores


class Head(Protocol):
    outputs: int
    classifies: bool

    def loss(self, scores: Array, labels: Array) -> float:
        """The mean loss."""

    def slope(self, scores: Array, labels: Array) -> Array:
        """Each row's loss differentiated by its scores. Overwrites `scores`."""

    def predict(self, scores: Array) -> Array: ...

    def probabilities(self, scores: Array) -> Array | None: ...


class BinaryCrossEntropy:
    """log(1 + exp(z)) - y z, for y in {0, 1}."""

    outputs = 1
    classifies = True

    def loss(self, scores: Array, labels: Array) -> float:
        return float(np.logaddexp(0, np.where(labels, -scores, scores)).mean(dtype=float))

    def slope(self, scores: Array, labels: Array) -> Array:
        return np.subtract(sigmoid(scores), labels, out=scores)

    def predict(self, scores: Array) -> Array:
        return (scores[0] > 0).astype(np.intp)

    def probabilities(self, scores: Array) -> Array:
        return sigmoid(np.concatenate([-scores, scores])).T


class CrossEntropy:
    """log sum_k exp(z_k) - z_y."""

    classifies = True

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def loss(self, scores: Array, labels: Array) -> float:
        shifted = scores - scores.max(axis=0)
        chosen = shifted[labels, np.arange(len(labels))]
        return float((np.log(np.exp(shifted, out=shifted).sum(axis=0)) - chosen).mean(dtype=float))

    def slope(self, scores: Array, labels: Array) -> Array:
        softmax(scores)[labels, np.arange(len(labels))] -= 1
        return scores

    def predict(self, scores: Array) -> Array:
        return scores.argmax(axis=0)

    def probabilities(self, scores: Array) -> Array:
        return softmax(scores).T


class SquaredError:
    """(z - y)^2 / 2."""

    outputs = 1
    classifies = False

    def loss(self, scores: Array, labels: Array) -> float:
        return float(np.square(scores - labels, dtype=float).mean() / 2)

    def slope(self, scores: Array, labels: Array) -> Array:
        return np.subtract(scores, labels, out=scores)

    def predict(self, scores: Array) -> Array:
        return scores[0]

    def probabilities(self, scores: Array) -> None:
        return None
