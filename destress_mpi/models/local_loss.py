"""One agent's objective f_i: a model on that agent's rows, with the regularisers and the shard's weight."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, row_range, rows_at
from .base import Loss, Objective


class Penalty(NamedTuple):
    """The regularisers, reg * sum x^2/(1+x^2) + l2/2 |x|^2, of a vector or of each row."""

    reg: float = 0.0
    l2: float = 0.0
    covered: Array | None = None  # which parameters they apply to; None for all

    def value(self, x: Array) -> Loss:
        if not (self.reg or self.l2):
            return 0.0
        if self.covered is not None:
            x = x * self.covered
        squares = np.square(x, dtype=float)
        nonconvex = self.reg * (squares / (1 + squares)).sum(axis=-1)
        ridge = self.l2 / 2 * squares.sum(axis=-1)
        return nonconvex + ridge

    def add_gradient(self, total: Array, x: Array, times: float) -> None:
        """Add `times` the gradient at x to `total`, in place."""
        if not (self.reg or self.l2):
            return
        if self.covered is not None:
            x = x * self.covered
        if self.reg:
            total += (2 * times * self.reg) * x / np.square(1 + x * x)
        if self.l2:
            total += (times * self.l2) * x

    def bend(self, x: Array) -> Array:
        """The Hessian's diagonal. It has no other entries."""
        squares = np.square(x, dtype=float)
        diagonal = self.l2 + 2 * self.reg * (1 - 3 * squares) / (1 + squares) ** 3
        return diagonal if self.covered is None else diagonal * self.covered


class Piece(NamedTuple):
    """Some rows of a batch."""

    rows: Rows
    chosen: Array | slice  # where in the shard they are
    noise: int | None  # each piece has a seed of its own


@dataclass(frozen=True)
class LocalLoss:
    """f_i(x) = weight * (mean sample loss + penalty).

    With weight = n m_i / N, the mean of the f_i is the mean loss over all rows, however unequal the shards.
    A `batch` is an array of row numbers; None means every row.
    """

    model: Objective
    rows: Rows
    labels: Array
    weight: float = 1.0
    reg: float = 0.0
    l2: float = 0.0
    penalised: Array | None = None  # see `Penalty.covered`
    row_weights: Array | None = None  # their mean over all agents' rows is 1

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(self.reg, self.l2, self.penalised)

    def loss_and_gradient(self, x: Array, batch: Array | None = None, noise: int | None = None) -> tuple[float, Array]:
        mean = self._new_mean(batch)
        for rows, labels, row_weights, seed in self._chunks(batch, noise):
            with self.model.weighing(row_weights):
                mean.add(self.model.counted(rows, labels), *self.model.loss_and_gradient(x, rows, labels, seed))
        loss, gradient = mean.result()

        self.penalty.add_gradient(gradient, x, self.weight)
        loss += self.weight * float(self.penalty.value(x))
        return loss, gradient

    def loss(self, x: Array, batch: Array | None = None) -> float:
        """With no pass backward."""
        mean = self._new_mean(batch)
        for rows, labels, row_weights, _ in self._chunks(batch, None):
            with self.model.weighing(row_weights):
                mean.add(self.model.counted(rows, labels), self.model.mean_loss(x, rows, labels), np.empty(0))
        loss, _ = mean.result()
        return loss + self.weight * float(self.penalty.value(x))

    def gradient_difference(self, new: Array, old: Array, batch: Array | None, noise: int | None = None) -> Array:
        """The gradient at `new` minus that at `old`, on the same rows and with the same noise."""
        mean = self._new_mean(batch)
        for rows, labels, row_weights, seed in self._chunks(batch, noise):
            counted = self.model.counted(rows, labels)
            with self.model.weighing(row_weights):
                mean.add(counted, 0, self.model.gradient_difference(new, old, rows, labels, seed))
        _, difference = mean.result()

        self.penalty.add_gradient(difference, new, self.weight)
        self.penalty.add_gradient(difference, old, -self.weight)
        return difference

    def hessian(self, x: Array) -> Array:
        """On all rows."""
        mean = self._new_mean(None)
        for rows, labels, row_weights, _ in self._chunks(None, None):
            with self.model.weighing(row_weights):
                mean.add(len(labels), 0, self.model.hessian(x, rows, labels))
        _, hessian = mean.result()
        return hessian + np.diag(self.weight * self.penalty.bend(x))

    def weights_of(self, chosen: Array | slice) -> Array | None:
        return None if self.row_weights is None else self.row_weights[chosen]

    def pieces(self, batch: Array | None, noise: int | None = None) -> Iterator[Piece]:
        """Cut a batch into pieces that the model can take at once."""
        if batch is None and self.model.statistics is not None:
            batch = self._interleaved_rows()
        for number, chunk in enumerate(self.model.chunks(len(self.labels if batch is None else batch))):
            seed = None if noise is None else noise + number
            if batch is None:
                yield Piece(row_range(self.rows, chunk.start, chunk.stop), chunk, seed)
            else:
                yield Piece(rows_at(self.rows, batch[chunk]), batch[chunk], seed)

    def _new_mean(self, batch: Array | None) -> "_MeanOfChunks":
        return _MeanOfChunks(self.weight, len(self.labels if batch is None else batch))

    def _chunks(self, batch: Array | None, noise: int | None) -> Iterator[tuple[Rows, Array, Array | None, int | None]]:
        """Those pieces as the model reads them."""
        for rows, chosen, seed in self.pieces(batch, noise):
            fetched, labels = self.model.fetch(rows, self.labels[chosen], seed)
            yield fetched, labels, self.weights_of(chosen), seed

    def _interleaved_rows(self) -> Array:
        """Every row's number, dealt out to the chunks in turn.

        A model that learns statistics takes them from each chunk, so each must be a fair sample, even of sorted rows.
        """
        count = len(self.labels)
        chunk_count = len(list(self.model.chunks(count)))
        return np.argsort(np.arange(count) % chunk_count, kind="stable")


class _MeanOfChunks:
    """`weight` times the mean over a batch of so many `rows`, from its chunks' means and in their vectors' memory."""

    def __init__(self, weight: float, rows: int) -> None:
        self._weight = weight
        self._rows = rows
        self._counted = 0
        self._loss = 0.0
        self._vector: Array | None = None

    def add(self, counted: int, loss: Loss, vector: Array) -> None:
        """The chunk's means have `counted` terms."""
        share = self._weight * counted / self._rows
        self._counted += counted
        self._loss += share * float(loss)
        if share != 1:
            vector *= share
        if self._vector is None:
            self._vector = vector
        else:
            self._vector += vector

    def result(self) -> tuple[float, Array]:
        """How many labels count is known only once all are read, so the shares took it to be one a row."""
        assert self._vector is not None
        if self._counted in (0, self._rows):
            return self._loss, self._vector
        correction = self._rows / self._counted
        self._vector *= correction
        return self._loss * correction, self._vector
