"""The objectives of all the agents that a rank hosts. Arrays have a row for each agent.

With many small agents, a Python call for each would take most of the time. So agents whose batches have the same size
go through the model together, as a stack, if the model can do that. The others go alone, through their `LocalLoss`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import CACHED_NUMBERS, Array, Rows, is_sparse
from ..data.shard import Samples
from .base import Errors, Objective
from .local_loss import LocalLoss, Penalty


class Picks(NamedTuple):
    """A mini-batch for each agent: agent i takes its rows numbers[i, :counts[i]]."""

    numbers: Array
    counts: Array


class Tally(NamedTuple):
    """Sums over rows."""

    loss: float
    errors: Errors
    counted: float = math.nan  # the labels that those are of


class _Alone(NamedTuple):
    """An agent that goes through the model by itself."""

    agent: int
    batch: Array | None  # row numbers within its shard; None for all


class _Stack(NamedTuple):
    """Agents that go through the model together. Their rows and labels have a first axis of agents."""

    agents: slice | Array
    rows: Array
    labels: Array
    row_weights: Array | None


class BlockLoss:
    """The f_i of a rank's agents.

    `weights` scale their losses. In the methods, `picks` of None means all rows, and `noise` holds a seed for each
    agent (see `Objective`).
    """

    def __init__(self, model: Objective, samples: Samples, weights: Array, penalty: Penalty) -> None:
        rows, labels, sizes, tags = samples
        self.model = model
        self.rows = rows
        self.labels = labels
        self.sizes = sizes
        self.tags = tags
        self.weights = weights
        self.penalty = penalty
        # Each agent's own `model.statistics`. The arrays in this list are replaced, never changed.
        self.statistics: list[Array | None] = [model.statistics] * len(sizes)

        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self.parts = [
            LocalLoss(model, own_rows, own_labels, weight, *penalty, self._weights_of(span))
            for (own_rows, own_labels), span, weight in zip(
                samples.each(), samples.spans(), weights.tolist(), strict=True
            )
        ]
        self.reads_ahead = model.reads_ahead(rows)
        self._can_stack = model.stacks and not is_sparse(rows) and len(sizes) > 1
        # One agent on a rank is the usual case. It skips the grouping, unless it has statistics to keep.
        self._skips_grouping = len(sizes) == 1 and model.statistics is None

    def loss_and_gradient(
        self, x: Array, picks: Picks | None = None, noise: Sequence[int] | None = None
    ) -> tuple[Array, Array]:
        """Each agent's loss and gradient at its own x. An agent that has no row picked gets zeros."""
        if self._skips_grouping and (picks is None or picks.counts[0]):
            loss, gradient = self.parts[0].loss_and_gradient(x[0], self._batch(0, picks), _seed(0, noise))
            return np.array([loss]), gradient[None]

        losses = np.zeros(len(x))
        gradients = _Vectors(like=x)
        for group in self._groups(x, picks):
            if isinstance(group, _Alone):
                agent, batch = group
                losses[agent], gradient = self.parts[agent].loss_and_gradient(x[agent], batch, _seed(agent, noise))
                gradients.put(agent, gradient)
            else:
                losses[group.agents], gradient = self._stacked_loss_and_gradient(x[group.agents], group)
                gradients.put(group.agents, gradient)
        return losses, gradients.as_array()

    def losses(self, x: Array, picks: Picks | None = None) -> Array:
        """The same losses, with no pass backward."""
        if not self.model.trains_on_mean_loss:
            losses, _ = self.loss_and_gradient(x, picks)
            return losses
        losses = np.zeros(len(x))
        for group in self._groups(x, picks):
            if isinstance(group, _Alone):
                losses[group.agent] = self.parts[group.agent].loss(x[group.agent], group.batch)
                continue
            points = x[group.agents]
            with self.model.weighing(group.row_weights):
                means = self.model.mean_loss(points, group.rows, group.labels)
            losses[group.agents] = self.weights[group.agents] * (means + self.penalty.value(points))
        return losses

    def gradient_difference(self, new: Array, old: Array, picks: Picks | None, noise: Sequence[int] | None) -> Array:
        """Each agent's gradient at `new` minus that at `old`, on the same rows and with the same noise."""
        if self._skips_grouping and (picks is None or picks.counts[0]):
            difference = self.parts[0].gradient_difference(new[0], old[0], self._batch(0, picks), _seed(0, noise))
            return difference[None]

        differences = _Vectors(like=new)
        for group in self._groups(new, picks):
            if isinstance(group, _Alone):
                agent, batch = group
                difference = self.parts[agent].gradient_difference(new[agent], old[agent], batch, _seed(agent, noise))
                differences.put(agent, difference)
            else:
                difference = self._stacked_difference(new[group.agents], old[group.agents], group)
                differences.put(group.agents, difference)
        return differences.as_array()

    def read_ahead(self, *batches: tuple[Picks | None, Sequence[int] | None]) -> None:
        """Tell the model the picks and the noise of the next calls, if it can make use of that."""

        def pieces() -> Iterator[tuple[Rows, int | None]]:
            for picks, noise in batches:
                counts = self.sizes if picks is None else picks.counts
                for agent in sorted(np.flatnonzero(counts).tolist(), key=counts.__getitem__):  # as in `_groups`
                    for piece in self.parts[agent].pieces(self._batch(agent, picks), _seed(agent, noise)):
                        yield piece.rows, piece.noise

        if self.reads_ahead:
            self.model.expect_fetches(self.rows, pieces())

    def counted(self) -> int:
        """The terms of `summed_loss`. See `Objective.counted`."""
        return self.model.counted(self.rows, self.labels)

    def summed_loss(self, x: Array) -> float:
        """The sum of every label's loss under its own agent's x, with no shard's weight or penalty."""
        return self.tally(x, with_errors=False).loss

    def errors(self, x: Array) -> Errors:
        """Every row is predicted with its own agent's x."""
        return self.tally(x, with_loss=False).errors

    def tally(self, x: Array, picks: Picks | None = None, with_loss: bool = True, with_errors: bool = True) -> Tally:
        """Both of those, from one pass."""
        self.read_ahead((picks, None))
        model = self.model
        loss = 0.0
        counted = 0.0
        errors = np.zeros(len(Errors._fields))
        for point, rows, labels, row_weights in self._chunks(x, picks):
            terms = model.counted(rows, labels)  # of each agent in a stack
            counted += terms * math.prod(point.shape[:-1])
            with model.weighing(row_weights), model.one_pass():
                if with_loss:
                    loss += float(np.sum(model.mean_loss(point, rows, labels))) * terms
                if with_errors:
                    errors += model.errors(point, rows, labels)
        return Tally(loss, Errors(*errors.tolist()), counted)

    def _stacked_loss_and_gradient(self, x: Array, stack: _Stack) -> tuple[Array, Array]:
        weights = self.weights[stack.agents]
        with self.model.weighing(stack.row_weights):
            losses, gradients = self.model.loss_and_gradient(x, stack.rows, stack.labels)
        self.penalty.add_gradient(gradients, x, 1)
        gradients *= weights[:, None]
        return weights * (losses + self.penalty.value(x)), gradients

    def _stacked_difference(self, new: Array, old: Array, stack: _Stack) -> Array:
        with self.model.weighing(stack.row_weights):
            differences = self.model.gradient_difference(new, old, stack.rows, stack.labels)
        self.penalty.add_gradient(differences, new, 1)
        self.penalty.add_gradient(differences, old, -1)
        differences *= self.weights[stack.agents, None]
        return differences

    def _chunks(self, x: Array, picks: Picks | None) -> Iterator[tuple[Array, Rows, Array, Array | None]]:
        """The rows in pieces that the model can take at once: the x, rows, labels and row weights of each."""
        for group in self._groups(x, picks):
            if isinstance(group, _Alone):
                part = self.parts[group.agent]
                for rows, chosen, _ in part.pieces(group.batch):
                    yield x[group.agent], rows, part.labels[chosen], part.weights_of(chosen)
            else:
                yield x[group.agents], group.rows, group.labels, group.row_weights

    def _groups(self, x: Array, picks: Picks | None) -> Iterator[_Alone | _Stack]:
        """Every agent that has rows picked, in a stack if possible and else alone."""
        counts = self.sizes if picks is None else picks.counts
        for count in sorted(set(counts.tolist()) - {0}):
            members = np.flatnonzero(counts == count)
            numbers_per_agent = count * self.rows.shape[1] + x.shape[1]
            stack_size = CACHED_NUMBERS // numbers_per_agent
            if self._can_stack and stack_size > 1 and len(members) > 1:
                for start in range(0, len(members), stack_size):
                    yield self._stack(members[start : start + stack_size], count, picks)
            else:
                for agent in members.tolist():
                    # The agents share one model, so it holds this agent's statistics while the caller uses it.
                    self.model.statistics = self.statistics[agent]
                    yield _Alone(agent, self._batch(agent, picks))
                    self.statistics[agent] = self.model.statistics

    def _batch(self, agent: int, picks: Picks | None) -> Array | None:
        """The agent's picked row numbers. None stands for its whole shard, which then need not be copied."""
        if picks is None:
            return None
        count = picks.counts[agent]
        if count == self.sizes[agent]:
            return None
        return picks.numbers[agent, :count]

    def _stack(self, members: Array, count: int, picks: Picks | None) -> _Stack:
        """Gather the `count` rows of each of these agents."""
        first = members[0]
        end = members[-1] + 1
        consecutive = end - first == len(members)
        agents = slice(first, end) if consecutive else members  # a slice takes views, and an array takes copies

        if consecutive and picks is None:
            # Their whole shards already lie side by side, so no row is copied.
            shards = slice(self._starts[first], self._starts[end])
            rows = self.rows[shards].reshape(len(members), count, -1)
            labels = self.labels[shards].reshape(-1, count, *self.labels.shape[1:])
            row_weights = self._weights_of(shards)
            return _Stack(agents, rows, labels, None if row_weights is None else row_weights.reshape(-1, count))

        within_shard = np.arange(count) if picks is None else picks.numbers[agents, :count]
        chosen = self._starts[agents, None] + within_shard
        return _Stack(agents, self.rows.take(chosen, axis=0), self.labels[chosen], self._weights_of(chosen))

    def _weights_of(self, chosen: Array | slice) -> Array | None:
        return None if self.tags.weights is None else self.tags.weights[chosen]


def _seed(agent: int, noise: Sequence[int] | None) -> int | None:
    return noise[agent] if noise else None


class _Vectors:
    """Collects a vector for each agent, without a copy if one group gives them all."""

    def __init__(self, like: Array) -> None:
        self._like = like
        self._filled = np.zeros(len(like), bool)
        self._array: Array | None = None

    def put(self, agents: int | slice | Array, vectors: Array) -> None:
        self._filled[agents] = True
        if vectors.size == self._like.size:
            self._array = vectors.reshape(self._like.shape)
            return
        if self._array is None:
            self._array = np.empty(self._like.shape, self._like.dtype)
        self._array[agents] = vectors

    def as_array(self) -> Array:
        """All the vectors, with zeros for the agents that were given none."""
        if self._array is None:
            return np.zeros(self._like.shape, self._like.dtype)
        if len(self._like) > 1:
            self._array[~self._filled] = 0
        return self._array
