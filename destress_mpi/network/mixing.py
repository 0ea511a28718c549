"""Gossip: rounds of weighted averaging with the neighbours, accelerated by a Chebyshev polynomial."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array
from .compression import Compressor
from .exchange import Exchange, Traffic
from .neighbourhood import Neighbourhood
from .polynomial import Polynomial

ROUNDING = 1e-16
HUGE_PAGE = 2**21


def _message_buffer(rows: int, size: int, dtype: DTypeLike) -> Array:
    """Zeros, on huge pages if they are many. Between ranks of one host, Linux pins every page that MPI copies."""
    length = rows * size * np.dtype(dtype).itemsize
    if length < HUGE_PAGE // 4:
        return np.zeros((rows, size), dtype)
    block = np.empty(length + 2 * HUGE_PAGE, np.uint8)  # numpy asks for huge pages from 4 MB
    start = HUGE_PAGE - block.ctypes.data % HUGE_PAGE
    block[start : start + length] = 0
    return block[start : start + length].view(dtype).reshape(rows, size)


class Mixer:
    """Mixes vectors of one length, sent as one dtype or compressed to `bits` a number, and counts the traffic."""

    def __init__(
        self, exchange: Exchange, place: Neighbourhood, polynomial: Polynomial, size: int, dtype: DTypeLike,
        traffic: Traffic, bits: int | None = None, beside: "Mixer | None" = None,
    ) -> None:  # fmt: skip
        self.exchange, self.place, self.polynomial, self.traffic = exchange, place, polynomial, traffic
        self.compressor = Compressor(exchange, place.weights, size, bits, traffic) if bits else None
        # The neighbours' rows lie between this agent's last two iterates, so that a round is one BLAS call.
        # It holds nothing between calls, so a mixer can use that of one `beside` it.
        self._stack: Array = (
            beside._stack
            if beside and beside._stack.dtype == np.dtype(dtype)
            else _message_buffer(exchange.degree + 2, size, dtype)
        )
        self._coefficients: dict[int, list[Array]] = {}

    def mix(
        self, vector: Array, rounds: int, channel: str = "x", plus: Array | None = None, times: float = 1.0
    ) -> Array:
        """Mix vector + times * plus. That sum is formed in the send buffer, which spares it two copies."""
        if self.compressor or vector.dtype != self._stack.dtype:
            flux = partial(self.compressor.flux, channel) if self.compressor else self._rounded_flux
            return self._mix_lossy(vector if plus is None else times * plus + vector, rounds, flux)
        if rounds not in self._coefficients:
            self._coefficients[rounds] = self._stack_coefficients(rounds)
        stack, result = self._stack, np.empty_like(vector)
        if plus is None:
            stack[0] = vector
        else:
            np.add(plus if times == 1 else np.multiply(plus, times, out=stack[0]), vector, out=stack[0])
        for k, coefficients in enumerate(self._coefficients[rounds]):
            current, previous = (stack[-1], stack[0]) if k % 2 else (stack[0], stack[-1])
            self.exchange.swap(current, stack[1:-1], self.traffic)
            if k == 0:
                np.dot(coefficients[:-1], stack[:-1], out=previous if rounds > 1 else result)
            else:
                np.dot(coefficients, stack, out=result)
                if k < rounds - 1:
                    previous[:] = result
        return result

    def _stack_coefficients(self, rounds: int) -> list[Array]:
        # On this grid the coefficients sum to exactly 1. Otherwise each round would scale the vector a little,
        # which in float32 acts as a steady pull away from the stationary point.
        grid = 4 * float(np.finfo(self._stack.dtype).eps)
        table = []
        for k, (a, c) in enumerate(self.polynomial.steps(rounds)):
            *neighbours, previous = np.rint(np.append(a * self.place.weights, c) / grid) * grid
            own = 1 - sum(neighbours) - previous
            ends = (previous, own) if k % 2 else (own, previous)
            table.append(np.array([ends[0], *neighbours, ends[1]], self._stack.dtype))
        return table

    def _mix_lossy(self, vector: Array, rounds: int, flux: Callable[[Array], Array]) -> Array:
        """`flux` gives (W - I) applied to what was sent. That sums to zero over the agents, so the mean is kept
        however coarse the messages are."""
        previous = current = vector
        for a, c in self.polynomial.steps(rounds):
            following = a * flux(current) + current
            if c:
                following += c * (previous - current)
            previous, current = current, following
        return current

    def _rounded_flux(self, vector: Array) -> Array:
        stack, weights = self._stack, self.place.weights
        stack[0] = vector
        self.exchange.swap(stack[0], stack[1:-1], self.traffic)
        return np.append(-weights.sum(), weights) @ stack[:-1].astype(float)

    def average(self, vector: Array) -> Array:
        """The mean over all agents, to rounding error."""
        return self.mix(vector.astype(self._stack.dtype, copy=False), self.polynomial.rounds_for(ROUNDING))

    def spread(self, vector: Array) -> Array:
        """Rank 0's vector, bit for bit, handed on from neighbour to neighbour."""
        stack = self._stack
        stack[0] = vector
        for _ in range(self.place.depth):
            self.exchange.swap(stack[0], stack[1:-1], self.traffic)
            if self.place.parent is not None:
                stack[0] = stack[1 + self.place.parent]
        return stack[0].copy()
