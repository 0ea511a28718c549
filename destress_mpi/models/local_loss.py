"""One agent's objective f_i: a model on that agent's rows, with the regularisers and the shard's weight."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, row_range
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
        if self.covered is not None:
            x = x * self.covered
        if self.reg:
            total += (2 * times * self.reg) * x / np.square(1 + x * x)
        if self.l2:
            total += (times * self.l2) * x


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

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(self.reg, self.l2, self.penalised)

    def loss_and_gradient(self, x: Array, batch: Array | None = None, noise: int | None = None) -> tuple[float, Array]:
        loss = 0.0
        gradient = None
        for share, rows, labels, seed in self._chunks(batch, noise):
            chunk_loss, chunk_gradient = self.model.loss_and_gradient(x, rows, labels, seed)
            loss += share * float(chunk_loss)
            gradient = _add_share(gradient, share, chunk_gradient)
        assert gradient is not None

        self.penalty.add_gradient(gradient, x, self.weight)
        loss += self.weight * float(self.penalty.value(x))
        return loss, gradient

    def gradient_difference(self, new: Array, old: Array, batch: Array | None, noise: int | None = None) -> Array:
        """The gradient at `new` minus that at `old`, on the same rows and with the same noise."""
        difference = None
        for share, rows, labels, seed in self._chunks(batch, noise):
            chunk_difference = self.model.gradient_difference(new, old, rows, labels, seed)
            difference = _add_share(difference, share, chunk_difference)
        assert difference is not None

        self.penalty.add_gradient(difference, new, self.weight)
        self.penalty.add_gradient(difference, old, -self.weight)
        return difference

    def _chunks(self, batch: Array | None, noise: int | None) -> Iterator[tuple[float, Rows, Array, int | None]]:
        """Cut a batch into pieces that the model can take at once.

        Each is given as its share of f_i, its rows, its labels, and a seed of its own for the model's noise.
        """
        if batch is None and self.model.statistics is not None:
            batch = self._interleaved_rows()
        count = len(self.labels if batch is None else batch)
        for number, chunk in enumerate(self.model.chunks(count)):
            if batch is None:
                rows = row_range(self.rows, chunk.start, chunk.stop)
                labels = self.labels[chunk]
            else:
                chosen = batch[chunk]
                rows = self.rows[chosen]
                labels = self.labels[chosen]
            share = self.weight * len(labels) / count
            seed = None if noise is None else noise + number
            yield share, rows, labels, seed

    def _interleaved_rows(self) -> Array:
        """Every row's number, dealt out to the chunks in turn.

        A model that learns statistics takes them from each chunk, so each must be a fair sample, even of sorted rows.
        """
        count = len(self.labels)
        chunk_count = len(list(self.model.chunks(count)))
        return np.argsort(np.arange(count) % chunk_count, kind="stable")


def _add_share(total: Array | None, share: float, part: Array) -> Array:
    """total + share * part, in the memory of those arrays. A `total` of None is zero."""
    if share != 1:
        part *= share
    if total is None:
        return part
    total += part
    return total
