"""Gossip with coarse messages: compressed differences with error feedback.

For each quantity it mixes, an agent keeps `known`, the sum of all it has sent, and sends the compressed
difference between its vector and that. What compression loses stays in the difference and goes out later.
Differences shrink as the run converges, and the error with them.

An agent keeps no copy of each neighbour's `known`. It needs only their `flux`, (W - I) known, and adds to that the
flux of each round's differences.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..arrays import Array
from ..kernels import Move, SumsAndMoved, weighted_sums
from .codecs import Codec
from .exchange import Buffer, Exchange, Traffic
from .products import Sums

FIRST_CHANNEL = "0"


class Compressor:
    """Sends vectors through a codec, and remembers what the neighbours know of each."""

    def __init__(self, exchange: Exchange, codec: Codec, start: Array | None) -> None:
        """All agents know that all hold `start`, which the first quantity to be mixed is taken to be near."""
        self._exchange = exchange
        self._codec = codec
        self.start = start
        self._buffer = Buffer()
        self._layout = cache(self._make_layout)
        # The keys are "<channel>.<vector>.<phase>.known" and "<channel>.<vector>.<phase>.flux". The arrays are
        # replaced, never changed, so a copy of the dictionary is a snapshot.
        self.memory: dict[str, Array] = {}

    def flux(
        self,
        vectors: Sequence[Array],
        matrices: Sequence[Sums],
        moves: Sequence[Move | None],
        traffic: Traffic,
        channel: str,
        phase: int,
    ) -> list[SumsAndMoved]:
        """One round: each vector's flux, and its move by that. `matrices` are W - I, in each vector's dtype."""
        own = len(vectors[0])
        halo_size = self._exchange.network.wirings[phase].halo_size
        layout = self._layout(tuple(vector.shape[1] for vector in vectors))
        raw = self._buffer.take(own + halo_size, layout.itemsize, np.uint8)
        messages = raw.view(layout)[:, 0]  # the same bytes, as a record for each agent

        for index, vector in enumerate(vectors):
            key = f"{channel}.{index}.{phase}.known"
            known = self.memory.get(key)
            if known is None:
                known = self._known_at_first(vector, channel, index)
            self.memory[key] = self._codec.encode(vector, known, messages[str(index)][:own], traffic.rounds)

        self._exchange.swap(raw[:own], raw[own:], traffic, phase)

        results = []
        for index, (vector, matrix, move) in enumerate(zip(vectors, matrices, moves, strict=True)):
            key = f"{channel}.{index}.{phase}.flux"
            differences, scales = self._codec.decode(messages[str(index)], vector.shape[1])
            flux, moved = weighted_sums(matrix, differences, scales, self.memory.get(key), move)
            self.memory[key] = flux
            results.append((flux, moved))
        return results

    def message_bytes(self, vectors: Sequence[Array]) -> int:
        """Of one agent's message that holds these."""
        return self._layout(tuple(vector.shape[1] for vector in vectors)).itemsize

    def _known_at_first(self, vector: Array, channel: str, index: int) -> Array:
        """What the neighbours take a quantity to be before its first message. It is alike on all, so it has no flux."""
        is_first = channel == FIRST_CHANNEL and index == 0
        if is_first and self.start is not None and vector.shape == self.start.shape:
            return self.start.astype(vector.dtype)
        return np.zeros_like(vector)

    def _make_layout(self, widths: tuple[int, ...]) -> np.dtype:
        """One agent's message, as a record with a field for each vector."""
        return np.dtype([(str(index), self._codec.layout(width)) for index, width in enumerate(widths)])
