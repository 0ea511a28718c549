"""The paper's network: one hidden layer of sigmoid units, or else of rectified linear ones."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, is_sparse, transposed
from ..kernels import sigmoid, through_sigmoid
from .base import Layer, Loss, RowGradients
from .built_in import BuiltIn
from .heads import Head


def _relu(inputs: Array, biases: Array | None) -> Array:
    """In place, like `sigmoid`."""
    if biases is not None:
        inputs += biases[..., None]
    return np.maximum(inputs, 0, out=inputs)


def _through_relu(derivatives: Array, outputs: Array) -> None:
    derivatives *= outputs > 0


# Each is the function, and what turns derivatives by its outputs into those by its inputs.
NONLINEARITIES = {"sigmoid": (sigmoid, through_sigmoid), "relu": (_relu, _through_relu)}


class Layers(NamedTuple):
    """Views into a flat vector, in its order. Without an intercept the biases are empty."""

    first: Array  # hidden by features: BLAS is faster on this than on its transpose
    first_bias: Array
    second: Array  # outputs by hidden
    second_bias: Array


class _Derivatives(NamedTuple):
    """The backward pass, short of its dearest step: the product with the rows. These are of the mean loss."""

    by_hidden: Array  # by the inputs of the hidden units: hidden by rows
    by_scores: Array  # outputs by rows
    by_second: Array  # by the second layer's weights


class Mlp(BuiltIn):
    """Scores are second @ nonlinearity(first @ row + first_bias) + second_bias."""

    stacks = True

    def __init__(self, features: int, hidden: int, head: Head, intercept: bool, nonlinearity: str = "sigmoid") -> None:
        self._activate, self._back_through = NONLINEARITIES[nonlinearity]
        self.hidden = hidden
        self.head = head
        self.intercept = intercept
        self.classifies = head.classifies

        first = Layer(hidden, features, intercept)
        second = Layer(head.outputs, hidden, intercept)
        self.layers = [first, second]
        self.size = first.size + second.size
        # These say where the four parts lie in x.
        self._first = slice(0, hidden * features)
        self._first_bias = slice(self._first.stop, first.size)
        self._second = slice(first.size, first.size + head.outputs * hidden)
        self._second_bias = slice(self._second.stop, None)
        self.output_layer = slice(first.size, None)

    def initial(self, rng: np.random.Generator) -> Array:
        """Normal weights of variance 1 / fan-in, and zero biases."""
        x = np.zeros(self.size)
        layers = self._layers(x)
        for weights in (layers.first, layers.second):
            fan_in = weights.shape[1]
            weights[:] = rng.standard_normal(weights.shape) / np.sqrt(fan_in)
        return x

    def units(self, feature_size: float) -> Array:
        """With first weights of this size, the features neither saturate nor idle the hidden units."""
        is_first_weight = np.arange(self.size) < self._first.stop
        return np.where(is_first_weight, 1 / feature_size, 1.0)

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Loss, Array]:
        layers = self._layers(x)
        hidden, scores = self._forward(layers, rows)
        loss, slope = self.weighted_head.loss_and_slope(scores, labels)
        return loss, self._gradient(self._backward(layers, hidden, slope), rows)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        """The gradient is linear in the derivatives, so subtracting those first saves one product with the rows."""
        difference = self._derivatives(new, rows, labels)
        at_old = self._derivatives(old, rows, labels)
        for part, old_part in zip(difference, at_old, strict=True):
            part -= old_part
        return self._gradient(difference, rows)

    def row_gradients(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> RowGradients:
        layers = self._layers(x)
        hidden, scores = self._forward(layers, rows)
        slope = self.head.slope(scores, labels)
        by_hidden = layers.second.mT @ slope
        self._back_through(by_hidden, hidden.copy())
        norms_sq = self._layer_norms_sq(by_hidden, rows) + self._layer_norms_sq(slope, hidden.T)

        def weighted_sum(factors: Array) -> Array:
            factors = factors.astype(slope.dtype)
            by_scores = slope * factors
            return self._gradient(_Derivatives(by_hidden * factors, by_scores, by_scores @ hidden.T), rows)

        return RowGradients(np.sqrt(norms_sq), weighted_sum)

    def _layers(self, x: Array) -> Layers:
        agents = x.shape[:-1]  # empty, unless x is a stack
        return Layers(
            x[..., self._first].reshape(*agents, self.hidden, -1),
            x[..., self._first_bias],
            x[..., self._second].reshape(*agents, -1, self.hidden),
            x[..., self._second_bias],
        )

    def _forward(self, layers: Layers, rows: Rows) -> tuple[Array, Array]:
        """The hidden units' outputs and the scores, each with a column for every row."""
        inputs = np.ascontiguousarray(layers.first @ transposed(rows))
        hidden = self._activate(inputs, layers.first_bias if self.intercept else None)
        scores = layers.second @ hidden
        if self.intercept:
            scores += layers.second_bias[..., None]
        return hidden, scores

    def scores(self, x: Array, rows: Rows) -> Array:
        _, scores = self._forward(self._layers(x), rows)
        return scores

    def _backward(self, layers: Layers, hidden: Array, slope: Array) -> _Derivatives:
        """Go back from each row's derivatives by its scores. It overwrites those, and may overwrite `hidden`."""
        slope /= slope.shape[-1]
        by_second = slope @ hidden.mT
        by_hidden = layers.second.mT @ slope
        self._back_through(by_hidden, hidden)
        return _Derivatives(by_hidden, slope, by_second)

    def _derivatives(self, x: Array, rows: Rows, labels: Array) -> _Derivatives:
        """Go forward and back, without computing the loss."""
        layers = self._layers(x)
        hidden, scores = self._forward(layers, rows)
        return self._backward(layers, hidden, self.weighted_head.slope(scores, labels))

    def _gradient(self, derivatives: _Derivatives, rows: Rows) -> Array:
        """Finish the backward pass, writing each part straight into the flat gradient."""
        by_hidden, by_scores, by_second = derivatives
        gradient = np.empty((*by_hidden.shape[:-2], self.size), by_hidden.dtype)
        parts = self._layers(gradient)
        if is_sparse(rows):
            parts.first[:] = by_hidden @ rows
        else:
            np.matmul(by_hidden, rows, out=parts.first)
        parts.second[:] = by_second
        if self.intercept:
            np.add.reduce(by_hidden, axis=-1, out=parts.first_bias)
            np.add.reduce(by_scores, axis=-1, out=parts.second_bias)
        return gradient
