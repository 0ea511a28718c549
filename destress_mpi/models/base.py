"""The interface that training sees of every model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Rows


class Objective(ABC):
    """A mean sample loss over a flat parameter vector.

    `noise` seeds whatever is random inside a `stochastic` model, such as dropout; None turns that off.
    """

    classifies = False  # labels are class indices, not values
    stochastic = False
    chunk_rows = 1024  # rows taken at once, which bounds the memory for activations

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Array:
        """The starting point."""

    def suited_to(self, x: Array, feature_size: float) -> Array:
        """The starting point x, adapted to features of this unusual root mean square."""
        return x

    @abstractmethod
    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        """The mean loss, and its gradient as a fresh array of x's dtype."""

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        difference = self.loss_and_gradient(new, rows, labels, noise)[1]
        difference -= self.loss_and_gradient(old, rows, labels, noise)[1]
        return difference

    @abstractmethod
    def predict(self, x: Array, rows: Rows) -> Array | None:
        """A class index or a value for each row; None if the model makes no predictions."""

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        """Rows by classes; None if the model has none."""
        return None

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut `count` rows into even pieces of at most `chunk_rows`."""
        pieces = -(-count // self.chunk_rows)
        return (slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces))
