"""The agents' own random numbers. They depend on the seed and the agent's number, never on the rank that hosts it."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Stream, generator

MOST_GENERATORS = 64  # in a larger graph, a call for each agent would cost more than its gradient
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment


class Streams(Protocol):
    """Random numbers for each of a rank's agents. Only those that are `drawing` use any up."""

    def uniform(self) -> Array: ...

    def below(self, count: int, drawing: Array) -> Array: ...

    def distinct(self, sizes: Array, count: int, drawing: Array) -> Array:
        """For each agent, `count` distinct numbers below its size; 0, 1, 2, ... for those that do not draw."""

    def states(self) -> list[Any]: ...

    def restore(self, states: list[Any]) -> None: ...


class Generators:
    """A numpy generator for each agent."""

    def __init__(self, seed: int, agents: Sequence[int]) -> None:
        self._rngs = [generator(seed, Stream.BATCHES, agent) for agent in agents]

    def uniform(self) -> Array:
        return np.array([rng.random() for rng in self._rngs])

    def below(self, count: int, drawing: Array) -> Array:
        return np.array([rng.integers(count) if draws else 0 for rng, draws in zip(self._rngs, drawing, strict=True)])

    def distinct(self, sizes: Array, count: int, drawing: Array) -> Array:
        rows = []
        for rng, size, draws in zip(self._rngs, sizes.tolist(), drawing.tolist(), strict=True):
            if draws:
                rows.append(rng.choice(size, count, replace=False, shuffle=False))
            else:
                rows.append(np.arange(count))
        return np.array(rows)

    def states(self) -> list[Any]:
        return [rng.bit_generator.state for rng in self._rngs]

    def restore(self, states: list[Any]) -> None:
        for rng, state in zip(self._rngs, states, strict=True):
            rng.bit_generator.state = state


def _scramble(words: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


class Counters:
    """A SplitMix64 sequence for each agent, so that one array operation draws for all."""

    def __init__(self, seed: int, agents: Sequence[int]) -> None:
        starts = generator(seed, Stream.BATCHES).integers(2**64, size=max(agents) + 1, dtype=np.uint64)
        self._words = starts[list(agents)]

    def _uniform(self, count: int, drawing: Array | bool) -> Array:
        words = self._words[:, None] + _GOLDEN * np.arange(1, count + 1, dtype=np.uint64)
        self._words = np.where(drawing, words[:, -1], self._words)
        return (_scramble(words) >> np.uint64(11)) * 2.0**-53  # the top 53 bits, which a float64 holds exactly

    def uniform(self) -> Array:
        return self._uniform(1, True)[:, 0]

    def below(self, count: int, drawing: Array) -> Array:
        return (self._uniform(1, drawing)[:, 0] * count).astype(np.int64)

    def distinct(self, sizes: Array, count: int, drawing: Array) -> Array:
        """Floyd's algorithm: draw t takes a number up to size - count + t, or that bound if the number is taken."""
        first = np.maximum(sizes - count, 0)[:, None]
        bounds = first + np.arange(count)
        agents = np.arange(len(sizes))[:, None]
        drawn = (self._uniform(count, drawing) * (bounds + 1)).astype(np.int64)
        # A number is taken if an earlier draw gave it too. In sorted order, that draw comes just before.
        order = drawn.argsort(axis=1, kind="stable")
        taken = np.zeros(drawn.shape, bool)
        taken[agents, order[:, 1:]] = np.diff(drawn[agents, order]) == 0
        # A number is also taken if it is the bound of an earlier draw that had to fall back on it.
        earlier = np.where(drawn >= first, drawn - first, np.arange(count))
        while True:
            newly_taken = taken[agents, earlier] & ~taken
            if not newly_taken.any():
                break
            taken |= newly_taken
        return np.where(drawing[:, None], np.where(taken, bounds, drawn), np.arange(count))

    def states(self) -> list[Any]:
        return list(self._words.tolist())

    def restore(self, states: list[Any]) -> None:
        self._words = np.array(states, np.uint64)


def new_streams(seed: int, agents: Sequence[int], agent_count: int) -> Streams:
    if agent_count <= MOST_GENERATORS:
        return Generators(seed, agents)
    return Counters(seed, agents)


def fresh_state(seed: int, agent: int, outer: int, like: Any) -> Any:
    """For an agent that comes back after this outer loop. Its first state would give it its first batches again."""
    rng = generator(seed, Stream.BATCHES, agent, outer + 1)
    if isinstance(like, int):
        return int(rng.integers(2**64, dtype=np.uint64))
    return rng.bit_generator.state


def restored_streams(agents: Sequence[int], states: list[Any]) -> Streams:
    kind = Counters if isinstance(states[0], int) else Generators
    streams: Streams = kind(0, agents)
    streams.restore(states)
    return streams
