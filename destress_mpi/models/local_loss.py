"""One agent's objective f_i: a model on that agent's rows, with the regularisers and the shard's weight."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Rows
from .base import Objective


@dataclass(frozen=True)
class LocalLoss:
    """f_i(x) = weight * (mean sample loss + reg * sum x^2/(1+x^2) + l2/2 |x|^2).

    With weight = n m_i / N, the mean of the f_i is the mean loss over all rows, however unequal the shards.
    A `batch` is an array of row numbers; None means every row.
    """

    model: Objective
    rows: Rows
    labels: Array
    weight: float = 1.0
    reg: float = 0.0
    l2: float = 0.0

    def _pieces(self, batch: Array | None, noise: int | None) -> Iterator[tuple[float, tuple[Rows, Array, int | None]]]:
        count = len(self.labels if batch is None else batch)
        for number, chunk in enumerate(self.model.chunks(count)):
            picked = chunk if batch is None else batch[chunk]
            whole = batch is None and count <= self.model.chunk_rows  # slicing a sparse matrix would copy it
            rows, labels = self.rows if whole else self.rows[picked], self.labels[picked]
            yield self.weight * len(labels) / count, (rows, labels, None if noise is None else noise + number)

    def _add_penalty_gradient(self, total: Array, x: Array, sign: int) -> None:
        if self.reg:
            total += (2 * sign * self.weight * self.reg) * x / np.square(1 + x * x)
        if self.l2:
            total += (sign * self.weight * self.l2) * x

    def loss_and_gradient(self, x: Array, batch: Array | None = None, noise: int | None = None) -> tuple[float, Array]:
        loss, total = 0.0, None
        for share, piece in self._pieces(batch, noise):
            piece_loss, gradient = self.model.loss_and_gradient(x, *piece)
            loss += share * piece_loss
            total = _accumulate(total, share, gradient)
        assert total is not None
        if self.reg or self.l2:
            squares = np.square(x, dtype=float)
            loss += self.weight * float(self.reg * (squares / (1 + squares)).sum() + self.l2 / 2 * squares.sum())
            self._add_penalty_gradient(total, x, 1)
        return loss, total

    def gradient_difference(self, new: Array, old: Array, batch: Array | None, noise: int | None = None) -> Array:
        total = None
        for share, piece in self._pieces(batch, noise):
            total = _accumulate(total, share, self.model.gradient_difference(new, old, *piece))
        assert total is not None
        self._add_penalty_gradient(total, new, 1)
        self._add_penalty_gradient(total, old, -1)
        return total


def _accumulate(total: Array | None, share: float, part: Array) -> Array:
    if share != 1:
        part *= share
    return part if total is None else np.add(total, part, out=total)


def count_correct(model: Objective, x: Array, rows: Rows, labels: Array) -> float:
    """How many rows get exactly their label; NaN if the model makes no predictions."""
    correct = 0
    for chunk in model.chunks(len(labels)):
        predictions = model.predict(x, rows[chunk])
        if predictions is None:
            return np.nan
        correct += int(np.count_nonzero(predictions == labels[chunk]))
    return correct
