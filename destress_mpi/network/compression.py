"""Gossip with 8 or 16 bits a number: quantised differences with error feedback.

For each quantity it mixes, an agent keeps `known`, the sum of all it has sent, and sends the quantised
difference between its vector and that. What the rounding loses stays in the difference and goes out later.
Differences shrink as the run converges, and the rounding error with them.
"""

import numpy as np

from ..arrays import Array
from .exchange import Exchange, Traffic

BLOCK = 256  # numbers that share one float32 scale


class Compressor:
    def __init__(self, exchange: Exchange, weights: Array, size: int, bits: int, traffic: Traffic) -> None:
        self._exchange, self._traffic, self._size = exchange, traffic, size
        self._weights = np.append(-weights.sum(), weights)
        self._blocks = -(-size // BLOCK)
        self._largest = 2 ** (bits - 1) - 1
        message = np.dtype([("scales", "<f4", (self._blocks,)), ("levels", f"<i{bits // 8}", (size,))])
        self._messages = np.zeros(exchange.degree + 1, message)  # this agent's, then the neighbours'
        self._bytes = self._messages.view(np.uint8).reshape(len(self._messages), -1)
        # "<channel>.known" and "<channel>.flux". The arrays are replaced, never changed, so a copy of the
        # dictionary is a snapshot.
        self.memory: dict[str, Array] = {}

    def start(self, x: Array) -> None:
        """Forget what was sent. All agents know that all hold x."""
        self.memory = {"x.known": x}

    def flux(self, channel: str, vector: Array) -> Array:
        """One round: (W - I) applied to what the agents know of each other."""
        known, flux = (self.memory.get(f"{channel}.{part}", 0.0) for part in ("known", "flux"))
        padded = np.zeros(self._blocks * BLOCK, vector.dtype)
        blocks, numbers = padded.reshape(-1, BLOCK), padded[: self._size]
        np.subtract(vector, known, out=numbers)

        scales = np.maximum(np.abs(blocks).max(axis=1) / self._largest, np.finfo("f4").tiny).astype("f4")
        blocks /= scales[:, None]
        self._messages["scales"][0] = scales
        self._messages["levels"][0] = np.rint(numbers, out=numbers)
        self._exchange.swap(self._bytes[0], self._bytes[1:], self._traffic)

        for index, weight in enumerate(self._weights.tolist()):
            numbers[:] = self._messages["levels"][index]
            blocks *= self._messages["scales"][index][:, None]
            if index == 0:
                self.memory[f"{channel}.known"] = known + numbers
            flux = weight * numbers + flux
        self.memory[f"{channel}.flux"] = flux = np.asarray(flux)
        return flux
