"""What the linear models and the network have in common."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np

from ..arrays import Array, Rows, is_sparse
from .base import Loss, Objective
from .heads import ClassWeighted, Head, RowWeighted

MOST_ROWS_APART = 8192


class BuiltIn(Objective):
    """A model that ends in a linear layer and a `Head`. That layer's intercepts, if any, are the end of x."""

    head: Head
    intercept: bool
    size: int
    output_layer: slice  # of x, with the intercepts

    @abstractmethod
    def scores(self, x: Array, rows: Rows) -> Array:
        """What goes into the head: outputs by rows."""

    @property
    def weighted_head(self) -> Head:
        """For the loss of the rows at hand."""
        return self.head if self.row_weights is None else RowWeighted(self.head, self.row_weights)

    def mean_loss(self, x: Array, rows: Rows, labels: Array) -> Loss:
        return self.weighted_head.loss(self._shared_scores(x, rows), labels)

    def predict(self, x: Array, rows: Rows) -> Array:
        return self.head.predict(self._shared_scores(x, rows))

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        return self.head.probabilities(self._shared_scores(x, rows).copy())

    def _shared_scores(self, x: Array, rows: Rows) -> Array:
        return self._once("scores", lambda: self.scores(x, rows))

    def rows_apart(self, parameters: int) -> int:
        """Their gradients are never formed. Longer sums would have larger rounding errors."""
        return min(self.chunk_rows, MOST_ROWS_APART)

    def predict_apart(self, x: Array, rows: Rows, labels: Array) -> tuple[Array, Array]:
        return self.head.predict(self.scores(x, rows)), labels

    def _layer_norms_sq(self, by_outputs: Array, inputs: Rows) -> Array:
        """Of each row's gradient by a layer: the outer product of its inputs and its column of `by_outputs`."""
        if is_sparse(inputs):
            squares = type(inputs)((np.square(inputs.data), inputs.indices, inputs.indptr), inputs.shape)
            inputs_sq = squares @ np.ones(inputs.shape[1])
        else:
            inputs_sq = np.vecdot(inputs, inputs).astype(float)
        return np.einsum("ij,ij->j", by_outputs, by_outputs, dtype=float) * (inputs_sq + self.intercept)

    def with_class_weights(self, weights: Array) -> Self:
        return self._with_head(ClassWeighted(self.head, weights))

    def unweighted(self) -> Self:
        return self._with_head(self.head.plain) if isinstance(self.head, ClassWeighted) else self

    def _with_head(self, head: Head) -> Self:
        other = copy.copy(self)
        other.head = head
        return other
