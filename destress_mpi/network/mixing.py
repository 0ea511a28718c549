"""Gossip: rounds of weighted averaging with the neighbours, accelerated by a Chebyshev polynomial.

Every array has a row for each of the rank's agents.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array
from ..kernels import Move, weighted_sums
from .compression import Compressor
from .exchange import Exchange, Traffic
from .failures import Failures
from .polynomial import Polynomial
from .products import flux_matrix, on_grid, round_matrix

ROUNDING = 1e-16
WHOLE_POLYNOMIAL = 256  # agents; up to this many on one rank, all the rounds of a mixing are one dense product


def _columns(vectors: Sequence[Array]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate((vector.shape[1] for vector in vectors), initial=0))]


class Turn(NamedTuple):
    """One round, as views into the stack of rows."""

    phase: int
    sent: Array
    received: Array
    matrix: Any
    rows: Array
    target: Array | None  # None in the last round
    overlaps: bool  # the target is among the rows


class Mixer:
    """Mixes vectors that travel as one dtype or compressed, and counts the traffic.

    A `channel` stands for one quantity that is mixed again and again. It has its own turn in a changing graph's
    cycle, so that it meets every round's neighbours, and its own memory under compression.
    """

    def __init__(
        self, exchange: Exchange, polynomial: Polynomial, dtype: DTypeLike, traffic: Traffic,
        compressor: Compressor | None = None, failures: Failures | None = None,
    ) -> None:  # fmt: skip
        self.exchange, self.polynomial, self.dtype, self.traffic = exchange, polynomial, np.dtype(dtype), traffic
        self.compressor, self.failures, self.place = compressor, failures, exchange.place
        self.phases: dict[str, int] = {}
        self._wirings, self._own = self.place.wirings, len(self.place.agents)
        self._guests = [wiring.guests for wiring in self._wirings]
        self._height = 2 * self._own + max(self._guests)
        self._fixed = len(self._wirings) == 1 and not failures
        self._scripts: dict[tuple[int, int], tuple[Array, list[Turn]]] = {}
        self._at_once = exchange.alone and self._fixed and self._own <= WHOLE_POLYNOMIAL
        self._round, self._flux, self._whole = (
            lru_cache(0 if failures else 64)(make) for make in (self._make_round, self._make_flux, self._make_whole)
        )

    def _weights(self, phase: int) -> Array:
        wiring = self._wirings[phase]
        return self.failures.weights(wiring, self.traffic.rounds) if self.failures else wiring.weights

    def _make_round(self, phase: int, a: float, c: float, flipped: bool) -> Any:
        return round_matrix(self._wirings[phase], a * self._weights(phase), c, flipped, self.dtype)

    def _make_flux(self, phase: int, dtype: np.dtype[Any]) -> Any:
        return flux_matrix(self._wirings[phase], self._weights(phase), dtype)

    def _make_whole(self, rounds: int) -> Any:
        if rounds == 1:
            return self._round(0, *next(self.polynomial.steps(1)), False)
        previous = current = np.eye(self._own)
        for a, c in self.polynomial.steps(rounds):
            previous, current = (
                current,
                current + a * (self._flux(0, current.dtype) @ current) + c * (previous - current),
            )
        matrix = on_grid((current + current.T) / 2 if self.place.kind == "symmetric" else current, self.dtype)
        return (matrix + np.diag(1 - matrix.sum(axis=1))).astype(self.dtype)

    def _next_phase(self, channel: str) -> int:
        if len(self._wirings) == 1:
            return 0
        phase = self.phases.get(channel, 0)
        self.phases[channel] = (phase + 1) % len(self._wirings)
        return phase

    def mix(self, vectors: Sequence[Array], rounds: int, channel: str = "") -> list[Array]:
        """The vectors after these rounds, in each of which they share one message."""
        if self.compressor or [vector for vector in vectors if vector.dtype != self.dtype]:
            return self._mix_lossy(vectors, rounds, channel)
        if self._at_once:
            self.traffic.count(sum(vector[0].nbytes for vector in vectors), rounds)
            return [self._whole(rounds) @ vector for vector in vectors]
        if len(vectors) == 1:
            return [self._mix_exact(vectors, [slice(0, vectors[0].shape[1])], rounds, channel)]
        columns = _columns(vectors)
        mixed = self._mix_exact(vectors, columns, rounds, channel)
        return [mixed[:, part] for part in columns]

    def _turns(self, stack: Array, rounds: int, channel: str) -> Iterator[Turn]:
        """The guests' rows lie between the agents' last two iterates, so that a round is one product."""
        own, accelerated = self._own, self.polynomial.accelerated
        for k, (a, c) in enumerate(self.polynomial.steps(rounds)):
            phase, flipped = self._next_phase(channel), accelerated and k % 2 == 1
            matrix, guests = self._round(phase, a, c, flipped), stack[own : own + self._guests[phase]]
            current, other = (stack[-own:], stack[:own]) if flipped else (stack[:own], stack[-own:])
            target = None if k == rounds - 1 else other if accelerated else current
            yield Turn(phase, current, guests, matrix, stack[: matrix.shape[1]], target, k > 0 or not accelerated)

    def _mix_exact(self, vectors: Sequence[Array], columns: list[slice], rounds: int, channel: str) -> Array:
        own, width, swap, traffic = self._own, columns[-1].stop, self.exchange.swap, self.traffic
        stack, result = self.exchange.buffer.take(self._height, width, self.dtype), np.empty((own, width), self.dtype)
        script = self._scripts.get((rounds, width))
        if self._fixed and not (script and script[0] is stack):
            script = self._scripts[rounds, width] = stack, list(self._turns(stack, rounds, channel))
        for vector, part in zip(vectors, columns, strict=True):
            stack[:own, part] = vector
        turns = script[1] if script else self._turns(stack, rounds, channel)
        for phase, sent, received, matrix, rows, target, overlaps in turns:
            swap(sent, received, traffic, phase)
            if target is None or not overlaps:
                matrix.times(rows, result if target is None else target)
            else:
                target[:] = matrix.times(rows, result)
        return result

    def _mix_lossy(self, vectors: Sequence[Array], rounds: int, channel: str) -> list[Array]:
        """The flux sums to zero over the agents, so the mean is kept however coarse the messages are."""
        previous = current = list(vectors)
        for a, c in self.polynomial.steps(rounds):
            moves = [Move(now, before, a, c) for now, before in zip(current, previous, strict=True)]
            previous, current = current, self.flux(current, channel, moves)
        return current

    def flux(self, vectors: Sequence[Array], channel: str = "", moves: Sequence[Move] = ()) -> list[Array]:
        """One round: (W - I) applied to what the agents then know of each other's vectors, or the moves by that."""
        phase = self._next_phase(channel)
        matrices = [self._flux(phase, vector.dtype) for vector in vectors]
        steps: Sequence[Move | None] = moves if moves else (None,) * len(vectors)
        if self.compressor:
            found = self.compressor.flux(vectors, matrices, steps, self.traffic, channel, phase)
        else:
            columns = _columns(vectors)
            stack = self.exchange.buffer.take(self._own + self._guests[phase], columns[-1].stop, self.dtype)
            for vector, part in zip(vectors, columns, strict=True):
                stack[: self._own, part] = vector
            self.exchange.swap(stack[: self._own], stack[self._own :], self.traffic, phase)
            found = [
                weighted_sums(matrix, stack[:, part], move=move, keep=not moves)
                for matrix, part, move in zip(matrices, columns, steps, strict=True)
            ]
        return [moved if moves else flux for flux, moved in found]

    def push_and_pull(self, pulled: Sequence[Array], pushed: Sequence[Array], rounds: int) -> list[Array]:
        """For unbalanced weights, with which a receiver takes plain means. A pushed vector is split by its
        sender's out-degree instead, which keeps its sum."""
        wiring = self._wirings[0]
        sent, taken = (1.0 + count[:, None] for count in (wiring.degrees, np.bincount(wiring.rows)))
        for _ in range(rounds):
            mixed = self.mix([*pulled, *((vector / sent).astype(vector.dtype) for vector in pushed)], 1)
            pulled = mixed[: len(pulled)]
            pushed = [(vector * taken).astype(vector.dtype) for vector in mixed[len(pulled) :]]
        return [*pulled, *pushed]

    def average(self, vector: Array, precision: float = ROUNDING) -> Array:
        """The mean over all agents, but for this share of their disagreement."""
        rounds, vector = self.polynomial.rounds_for(precision), vector.astype(self.dtype, copy=False)
        if self.place.kind == "directed":  # its rate is an eigenvalue, which only rules after a while
            rounds, vector = (
                rounds + self.place.total,
                vector if self.exchange.alone else vector / self.place.influence[:, None],
            )
        if not self.exchange.alone:
            return self.mix([vector], rounds)[0]
        self._count_cycles(vector, rounds)
        return np.tile(vector.mean(axis=0), (self._own, 1))

    def _count_cycles(self, vector: Array, rounds: int) -> None:
        for phase in range(cycle := len(self._wirings)):
            self.traffic.count(vector[0].nbytes, len(range(phase, rounds, cycle)), phase)

    def spread(self, vector: Array) -> Array:
        """Agent 0's vector, bit for bit, handed on from neighbour to neighbour."""
        own, place, vector = self._own, self.place, vector.astype(self.dtype, copy=False)
        if self.exchange.alone:
            self._count_cycles(vector, place.depth)
            return np.tile(vector[0], (own, 1))
        stack = self.exchange.buffer.take(own + max(self._guests), vector.shape[1], self.dtype)
        stack[:own] = vector
        for turn in range(place.depth):
            phase = turn % len(self._wirings)
            self.exchange.swap(stack[:own], stack[own : own + self._guests[phase]], self.traffic, phase)
            reached = np.flatnonzero(place.turns == turn)
            stack[reached] = stack[place.parents[reached]]
        return stack[:own].copy()
