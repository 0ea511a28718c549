"""Logistic regression, softmax regression and least squares, on dense or sparse rows."""

from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, Rows, is_sparse, row_range, transposed
from .base import Layer, Loss, RowGradients
from .built_in import BuiltIn
from .heads import Head

# The scores are a linear model's only activations, so its chunks can be long. This bounds their memory.
CHUNK_SCORES = 2**18
FEWEST_CHUNK_ROWS = 256  # Each chunk makes a whole gradient, which is dear when there are many outputs.
GRAM_ROWS = 2048  # that are copied at once for a product with their weights


class Linear(BuiltIn):
    """Scores are rows @ weights + intercept. x holds the features-by-outputs weights, then the intercepts."""

    convex = True
    has_hessian = True
    stacks = True

    def __init__(self, features: int, head: Head, intercept: bool) -> None:
        self.head = head
        self.intercept = intercept
        self.classifies = head.classifies
        self.weight_count = features * head.outputs
        self.chunk_rows = max(FEWEST_CHUNK_ROWS, CHUNK_SCORES // head.outputs)
        # The intercepts are one more row of the matrix, as if for a feature that is always 1.
        matrix = Layer(features + 1 if intercept else features, head.outputs)
        self.layers = [matrix]
        self.size = matrix.size
        self.output_layer = slice(None)

    def initial(self, rng: np.random.Generator) -> Array:
        return np.zeros(self.size)

    def units(self, feature_size: float) -> Array:
        is_weight = np.arange(self.size) < self.weight_count
        return np.where(is_weight, 1 / feature_size, 1.0)

    def intercepts(self) -> Array:
        return np.arange(self.size) >= self.weight_count

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Loss, Array]:
        loss, slope = self.weighted_head.loss_and_slope(self.scores(x, rows), labels)
        return loss, self._gradient(slope, rows)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        """The gradient is linear in the slopes, so subtracting those first saves one product with the rows."""
        slope = self.weighted_head.slope(self.scores(new, rows), labels)
        slope -= self.weighted_head.slope(self.scores(old, rows), labels)
        return self._gradient(slope, rows)

    def row_gradients(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> RowGradients:
        slope = self.head.slope(self.scores(x, rows), labels)

        def weighted_sum(factors: Array) -> Array:
            return self._gradient(slope * (len(labels) * factors).astype(slope.dtype), rows)

        return RowGradients(np.sqrt(self._layer_norms_sq(slope, rows)), weighted_sum)

    def hessian(self, x: Array, rows: Rows, labels: Array) -> Array:
        return self.outer_products(rows, self.weighted_head.bend(self.scores(x.astype(float), rows), labels))

    def outer_products(self, rows: Rows, by_scores: Array) -> Array:
        """The mean of J' M J over the rows. A row's J is its scores' derivative by x, and its M is in `by_scores`."""
        outputs = self.head.outputs
        total = np.zeros((self.size, self.size))
        for first, second in combinations_with_replacement(range(outputs), 2):
            if by_scores[first, second].any():
                block = self.gram(rows, by_scores[first, second])
                total[first::outputs, second::outputs] = block
                total[second::outputs, first::outputs] = block
        return total / rows.shape[0]

    def gram(self, rows: Rows, weights: Array) -> Array:
        """X' diag(weights) X, where X has a column of ones for an intercept. Sparse rows stay sparse."""
        count, width = rows.shape
        products = np.zeros((width, width))
        for start in range(0, count, GRAM_ROWS):
            chunk = row_range(rows, start, min(start + GRAM_ROWS, count))
            own_weights = weights[start : start + GRAM_ROWS, None]
            if is_sparse(chunk):
                products += (chunk.T @ chunk.multiply(own_weights)).toarray()
            else:
                products += chunk.T @ (chunk * own_weights)
        if not self.intercept:
            return products
        sums = transposed(rows) @ weights
        return np.block([[products, sums[:, None]], [sums, weights.sum()]])

    def scores(self, x: Array, rows: Rows) -> Array:
        weights = x[..., : self.weight_count].reshape(*x.shape[:-1], -1, self.head.outputs)
        scores = np.ascontiguousarray((rows @ weights).mT)
        if self.intercept:
            scores += x[..., self.weight_count :, None]
        return scores

    def _gradient(self, slope: Array, rows: Rows) -> Array:
        """The mean loss's gradient, from each row's derivatives by its scores, which it overwrites."""
        slope /= slope.shape[-1]
        by_weights = (transposed(rows) @ slope.mT).reshape(*slope.shape[:-2], -1)
        if not self.intercept:
            return by_weights
        by_intercepts = slope.sum(axis=-1)
        return np.concatenate([by_weights, by_intercepts], axis=-1)
