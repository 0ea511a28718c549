"""All that is random in a method: its batches, its coins and the iterate that --output uniform draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Stream, generator
from ..models.block_loss import Picks
from ..network.local import LocalNetwork
from .balance import batch_rows
from .streams import new_streams, restored_streams

NOISE_SEEDS = 2**62  # as many as a signed 64-bit seed can tell apart, with room to add a chunk's number


class _BatchShape(NamedTuple):
    """What a batch size means for each of the rank's agents."""

    size: int
    draws: Array  # whether the agent has more rows than that, and so must choose among them
    counts: Array


class Sampler:
    """Draws for a rank's agents, whose shards have these `sizes`. `active` says which of them take part.

    `shares` are as in `Plan.batch_shares`.
    """

    def __init__(self, seed: int, network: LocalNetwork, sizes: Array, shares: Array | None = None) -> None:
        self._seed = seed
        self._agents = network.agents.tolist()
        self._sizes = sizes
        self._shares = np.ones(len(sizes)) if shares is None else shares[network.agents]
        self._shrinks = bool((self._shares < 1).any())
        self._largest = int(sizes.max())
        self._everyone = np.ones(len(sizes), bool)
        self._shape = _BatchShape(0, self._everyone, sizes)  # of the last batch, since the next is usually alike
        self._streams = new_streams(seed, self._agents, network.run_agents)
        self.coins = 0  # tossed so far

    def batch(self, size: int, active: Array | None = None) -> Picks | None:
        """Distinct rows for each agent; None if every agent takes all of its own."""
        if active is None and size >= self._largest:
            return None
        if self._shape.size != size:
            rows = batch_rows(size, self._sizes, self._shares) if self._shrinks else np.minimum(self._sizes, size)
            self._shape = _BatchShape(size, self._sizes > size, rows)
        _, draws, counts = self._shape
        if active is not None:
            draws = draws & active
            counts = counts * active
        if self._shrinks:
            return Picks(self._unequal_batches(counts, draws), counts)
        return Picks(self._streams.distinct(self._sizes, min(size, self._largest), draws), counts)

    def _unequal_batches(self, counts: Array, draws: Array) -> Array:
        """Each count gets a draw of its own. The first few numbers of a larger draw would favour the low rows."""
        numbers = np.tile(np.arange(counts.max()), (len(counts), 1))
        for count in set(counts[draws].tolist()):
            drawing = draws & (counts == count)
            numbers[drawing, :count] = self._streams.distinct(self._sizes, count, drawing)[drawing]
        return numbers

    def noise(self, active: Array | None = None) -> list[int]:
        """A seed for each agent, for what is random inside a model."""
        return list(self.below(NOISE_SEEDS, active).tolist())

    def below(self, count: int, active: Array | None = None) -> Array:
        return self._streams.below(count, self._everyone if active is None else active)

    def bernoulli(self, probability: float) -> Array:
        """Each agent's own draw. A certain one uses up no random number."""
        if probability == 1:
            return self._everyone.copy()
        return self._streams.uniform() < probability

    def coin(self, probability: float) -> bool:
        """One draw that is the same on all ranks."""
        self.coins += 1
        return bool(generator(self._seed, Stream.COIN, self.coins).random() < probability)

    @contextmanager
    def peeking(self) -> Iterator[None]:
        """The draws of this block will be made again."""
        states = self._streams.states()
        yield
        self._streams.restore(states)

    def states(self) -> list[Any]:
        """Of each agent's stream, as JSON can hold them."""
        return self._streams.states()

    def restore(self, states: list[Any], coins: int) -> None:
        self._streams = restored_streams(self._agents, states)
        self.coins = coins


class UniformDraw:
    """One of the visited iterates, by reservoir sampling, so that the draw is uniform wherever the run stops."""

    def __init__(self, seed: int, start: Array) -> None:
        self.rng = generator(seed, Stream.OUTPUT)  # the same on all ranks
        self.x = start
        self.visits = 0

    def visit(self, x: Array) -> None:
        self.visits += 1
        if self.rng.integers(self.visits) == 0:
            self.x = x.copy()
