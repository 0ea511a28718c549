"""Gossip: rounds of weighted averaging with the neighbours, accelerated by a Chebyshev polynomial.

Every array has a row for each of the rank's agents. Each round computes

    y_next = y + a (W y - y) + c (y_previous - y)

with a and c from `Polynomial.steps`. The term W y - y is the *flux*: what an agent gains from its neighbours.
`Mixer.mix` takes one of three paths to the result:

- If one rank hosts a small, fixed graph, nothing is sent, and all the rounds are one matrix.
- If messages carry the vectors exactly, a round is one `Exchange.swap` and one matrix product.
- If messages are compressed or have another dtype, only the flux is computed from them.

Long vectors that are not compressed go a range of columns at a time, so that the neighbours' copies take little memory.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array
from ..kernels import Move, SumsAndMoved, weighted_sums
from .compression import Compressor
from .exchange import Exchange, Traffic
from .failures import Failures
from .matrices import MixingMatrices
from .polynomial import Polynomial
from .products import Sums

ROUNDING = 1e-16  # the share of a disagreement that float64 can no longer hold
# Up to this many agents on one rank, all the rounds of a mixing are one dense product. Its cost grows as the square of
# the agents, while that of single rounds grows with the edges.
WHOLE_POLYNOMIAL = 256
LONGEST_WHOLE = 2**20  # numbers in a vector that travels whole
PIECE_WIDTH = 2**17
MOST_PIECES = 24  # each waits for the link's delay anew


class _Round(NamedTuple):
    """One round of exact mixing. Its arrays are views into the stack that `Mixer._plan_rounds` describes."""

    swap: Callable[[], None]
    matrix: Sums
    operand: Array  # the rows that the matrix multiplies
    target: Array | None  # where the next iterate goes; None in the last round
    overlaps: bool  # whether the target is part of the operand


class _Plan(NamedTuple):
    """The rounds of one mixing on a fixed graph, which can be used again for as long as their stack is."""

    stack: Array
    rounds: list[_Round]


class Mixer:
    """Mixes vectors that travel as one dtype or compressed, and counts the traffic.

    A `channel` stands for one quantity that is mixed again and again. It has its own phase in a changing graph's
    cycle, so that it meets every round's neighbours, and its own memory under compression.
    """

    def __init__(
        self,
        exchange: Exchange,
        polynomial: Polynomial,
        dtype: DTypeLike,
        traffic: Traffic,
        compressor: Compressor | None = None,
        failures: Failures | None = None,
    ) -> None:
        self.exchange = exchange
        self.network = exchange.network
        self.polynomial = polynomial
        self.dtype = np.dtype(dtype)
        self.traffic = traffic
        self.compressor = compressor
        self.failures = failures
        self.phases: dict[str, int] = {}  # of each channel's next round
        self._own = len(self.network.agents)
        self._cycle_length = len(self.network.wirings)
        self._halo_sizes = [wiring.halo_size for wiring in self.network.wirings]
        self._stack_height = 2 * self._own + max(self._halo_sizes)
        self._fixed_graph = self._cycle_length == 1 and not failures
        self._all_rounds_at_once = exchange.alone and self._fixed_graph and self._own <= WHOLE_POLYNOMIAL
        self._matrices = MixingMatrices(self.network, polynomial, self.dtype, traffic, failures)
        self._plans: dict[tuple[int, int], _Plan] = {}  # by the number of rounds and the width of the stack

    def mix(self, vectors: Sequence[Array], rounds: int, channel: str = "") -> list[Array]:
        """The vectors after these rounds, in each of which they share one message."""
        width = vectors[0].shape[1]
        is_long = width > LONGEST_WHOLE and all(vector.shape[1] == width for vector in vectors)
        if is_long and not (self.compressor or self._all_rounds_at_once):
            return self._mix_in_pieces(vectors, rounds, channel)
        return self._mix_whole(vectors, rounds, channel)

    def _mix_in_pieces(self, vectors: Sequence[Array], rounds: int, channel: str) -> list[Array]:
        """Every piece goes through the same rounds, with the same neighbours and failures, and they count once."""
        results = [np.empty_like(vector) for vector in vectors]
        rounds_before = self.traffic.rounds
        phases_before = self.phases
        for piece in _pieces(vectors[0].shape[1]):
            self.traffic.rounds = rounds_before
            self.phases = dict(phases_before)
            mixed = self._mix_whole([vector[:, piece] for vector in vectors], rounds, channel)
            for result, part in zip(results, mixed, strict=True):
                result[:, piece] = part
        self.traffic.note_message(sum(vector.shape[1] for vector in vectors) * self.dtype.itemsize)
        return results

    def _mix_whole(self, vectors: Sequence[Array], rounds: int, channel: str) -> list[Array]:
        if self._is_lossy(vectors):
            return self._mix_lossy(vectors, rounds, channel)
        if self._all_rounds_at_once:
            self.traffic.count(sum(vector[0].nbytes for vector in vectors), rounds)
            matrix = self._matrices.all_rounds(rounds)
            return [matrix @ vector for vector in vectors]
        columns = _side_by_side(vectors)
        mixed = self._mix_exact(vectors, columns, rounds, channel)
        if len(vectors) == 1:
            return [mixed]
        return [mixed[:, part] for part in columns]

    def _is_lossy(self, vectors: Sequence[Array]) -> bool:
        """Whether a message is anything but a copy of these vectors."""
        for vector in vectors:
            if vector.dtype != self.dtype:
                return True
        return self.compressor is not None

    def _next_phase(self, channel: str) -> int:
        """The phase of the channel's next round, which this call uses up."""
        if self._cycle_length == 1:
            return 0
        phase = self.phases.get(channel, 0)
        self.phases[channel] = (phase + 1) % self._cycle_length
        return phase

    def _mix_exact(self, vectors: Sequence[Array], columns: list[slice], rounds: int, channel: str) -> Array:
        """The mixed vectors, side by side in these columns of one array."""
        width = columns[-1].stop
        stack = self.exchange.stack(self._stack_height, width, self.dtype)
        for vector, part in zip(vectors, columns, strict=True):
            stack[: self._own, part] = vector
        result = np.empty((self._own, width), self.dtype)
        for swap, matrix, operand, target, overlaps in self._rounds(stack, rounds, channel):
            swap()
            if target is None:
                matrix.times(operand, result)
            elif overlaps:  # a product cannot overwrite its own operand, so `result` serves as scratch space
                target[:] = matrix.times(operand, result)
            else:
                matrix.times(operand, target)
        return result

    def _rounds(self, stack: Array, rounds: int, channel: str) -> Iterable[_Round]:
        """On a fixed graph the rounds are planned once. On any other, each is planned as its turn comes."""
        if not self._fixed_graph:
            return self._plan_rounds(stack, rounds, channel)
        key = (rounds, stack.shape[1])
        plan = self._plans.get(key)
        if plan is None or plan.stack is not stack:
            plan = _Plan(stack, list(self._plan_rounds(stack, rounds, channel)))
            self._plans[key] = plan
        return plan.rounds

    def _plan_rounds(self, stack: Array, rounds: int, channel: str) -> Iterator[_Round]:
        """Lay the rounds out on a stack of three blocks of rows, so that each round is one product.

            top       the own agents' y in rounds 0, 2, 4, ..., and their y_previous in the others
            halo      the y that arrives from other ranks
            bottom    the own agents' y in rounds 1, 3, 5, ..., and their y_previous in the others

        Each new iterate overwrites y_previous. Plain rounds need no y_previous, so their y stays at the top.
        """
        top = stack[: self._own]
        bottom = stack[-self._own :]
        accelerated = self.polynomial.accelerated
        for k, (a, c) in enumerate(self.polynomial.steps(rounds)):
            phase = self._next_phase(channel)
            flipped = accelerated and k % 2 == 1
            matrix = self._matrices.one_round(phase, a, c, flipped)
            if k == rounds - 1:
                target = None
            elif accelerated and not flipped:
                target = bottom
            else:
                target = top
            sent = bottom if flipped else top
            received = stack[self._own : self._own + self._halo_sizes[phase]]
            operand = stack[: matrix.shape[1]]
            overlaps = k > 0 or not accelerated  # the first accelerated round does not read the bottom
            yield _Round(self.exchange.prepared(sent, received, self.traffic, phase), matrix, operand, target, overlaps)

    def _mix_lossy(self, vectors: Sequence[Array], rounds: int, channel: str) -> list[Array]:
        """The flux sums to zero over the agents, so the mean is kept however coarse the messages are."""
        current = list(vectors)
        previous = current
        for a, c in self.polynomial.steps(rounds):
            moves = [Move(now, before, a, c) for now, before in zip(current, previous, strict=True)]
            previous = current
            current = [moved for _, moved in self._flux_round(current, moves, channel)]
        return current

    def flux(self, vectors: Sequence[Array], channel: str = "") -> list[Array]:
        """One round: (W - I) applied to what the agents then know of each other's vectors."""
        no_moves = [None] * len(vectors)
        return [flux for flux, _ in self._flux_round(vectors, no_moves, channel)]

    def _flux_round(self, vectors: Sequence[Array], moves: Sequence[Move | None], channel: str) -> list[SumsAndMoved]:
        """One round. For each vector, its flux or, if it has a move, where that flux moves it."""
        phase = self._next_phase(channel)
        matrices = [self._matrices.flux(phase, vector.dtype) for vector in vectors]
        if self.compressor:
            return self.compressor.flux(vectors, matrices, moves, self.traffic, channel, phase)
        columns = _side_by_side(vectors)
        stack = self.exchange.buffer.take(self._own + self._halo_sizes[phase], columns[-1].stop, self.dtype)
        for vector, part in zip(vectors, columns, strict=True):
            stack[: self._own, part] = vector
        self.exchange.swap(stack[: self._own], stack[self._own :], self.traffic, phase)
        return [
            weighted_sums(matrix, stack[:, part], move=move, keep=move is None)
            for matrix, part, move in zip(matrices, columns, moves, strict=True)
        ]

    def push_and_pull(self, pulled: Sequence[Array], pushed: Sequence[Array], rounds: int) -> list[Array]:
        """Mix on unbalanced weights, and return the pulled vectors and then the pushed ones.

        Of a pulled vector each receiver takes the plain mean, as W does. A pushed vector is split evenly among its
        sender and the sender's receivers, who add up what they get. That keeps its sum over the agents.
        """
        wiring = self.network.wirings[0]
        out_degrees = 1.0 + wiring.degrees[:, None]  # each agent is its own neighbour too
        in_degrees = 1.0 + np.bincount(wiring.rows)[:, None]
        for _ in range(rounds):
            shares = [(vector / out_degrees).astype(vector.dtype) for vector in pushed]
            means = self.mix([*pulled, *shares], 1)
            pulled = means[: len(pulled)]
            pushed = [(mean * in_degrees).astype(mean.dtype) for mean in means[len(pulled) :]]
        return [*pulled, *pushed]

    def average(self, vector: Array, precision: float = ROUNDING) -> Array:
        """The mean over all agents, but for this share of their disagreement."""
        rounds = self.polynomial.rounds_for(precision) + self.network.lead_in
        vector = vector.astype(self.dtype, copy=False)
        if self.exchange.alone:
            self._count_cycles(vector, rounds)
            return np.tile(vector.mean(axis=0), (self._own, 1))
        if self.network.kind == "directed":
            # Such gossip agrees on a mean in which some agents count more, and this makes up for that.
            vector = vector / self.network.influence[:, None]
        return self.mix([vector], rounds)[0]

    def average_of_ranks(self, vector: Array, precision: float) -> Array:
        """The same, where all of a rank's agents have this one vector. They get one result."""
        if self.exchange.alone:
            self._count_cycles(vector[None], self.polynomial.rounds_for(precision) + self.network.lead_in)
            return vector
        return self.average(np.broadcast_to(vector, (self._own, len(vector))), precision)[0]

    def _count_cycles(self, vector: Array, rounds: int) -> None:
        """Count rounds that the agents would need, where one rank hosts them all and takes a short cut."""
        for phase in range(self._cycle_length):
            rounds_in_phase = len(range(phase, rounds, self._cycle_length))
            self.traffic.count(vector[0].nbytes, rounds_in_phase, phase)

    def broadcast(self, vector: Array) -> Array:
        """Agent 0's vector in the mixer's dtype, with the same bits on every agent."""
        return self.hand_on(vector.astype(self.dtype, copy=False))

    def hand_on(self, rows: Array) -> Array:
        """Agent 0's row as it is, handed on from neighbour to neighbour."""
        if self.exchange.alone:
            self._count_cycles(rows, self.network.tree.depth)
            return np.tile(rows[0], (self._own, 1))
        result = np.empty_like(rows)
        rounds_before = self.traffic.rounds
        for piece in _pieces(rows.shape[1]):
            self.traffic.rounds = rounds_before
            result[:, piece] = self._flood(rows[:, piece])
        return result

    def _flood(self, rows: Array) -> Array:
        own = self._own
        tree = self.network.tree
        stack = self.exchange.buffer.take(own + max(self._halo_sizes), rows.shape[1], rows.dtype)
        stack[:own] = rows
        for round_number in range(tree.depth):
            phase = round_number % self._cycle_length
            halo = stack[own : own + self._halo_sizes[phase]]
            self.exchange.swap(stack[:own], halo, self.traffic, phase)
            reached = np.flatnonzero(tree.arrivals == round_number)
            stack[reached] = stack[tree.parents[reached]]
        return stack[:own]


def _pieces(width: int) -> list[slice]:
    """Ranges of about equally many columns."""
    if width <= LONGEST_WHOLE:
        return [slice(0, width)]
    count = min(math.ceil(width / PIECE_WIDTH), MOST_PIECES)
    return [slice(first, end) for first, end in pairwise(width * piece // count for piece in range(count + 1))]


def _side_by_side(vectors: Sequence[Array]) -> list[slice]:
    """The columns that each vector takes in a message that holds them all."""
    columns = []
    start = 0
    for vector in vectors:
        end = start + vector.shape[1]
        columns.append(slice(start, end))
        start = end
    return columns
