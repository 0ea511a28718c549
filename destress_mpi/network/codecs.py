"""Coarse forms of a vector, as bytes. Arrays have a row for each agent."""

import math
from typing import Protocol

import numpy as np

from ..arrays import Array, Stream, generator
from ..kernels import BLOCK, quantise

ROUNDING_SLACK = 1e-9  # 0.07 * 100 is a little above 7 in floating point, and must not round up to 8


class Codec(Protocol):
    """One way to compress vectors."""

    share: float  # roughly, how much of a vector one message carries

    def layout(self, width: int) -> np.dtype:
        """One agent's message, as a record."""

    def encode(self, vectors: Array, known: Array, messages: Array, round_number: int) -> Array:
        """Fill the messages with a coarse form of vectors - known, and return known plus that."""

    def decode(self, messages: Array, width: int) -> tuple[Array, Array | None]:
        """The rows that the messages hold, and their scales if the rows are quantised levels."""


class Quantiser:
    """Whole numbers of `bits` bits, times a scale for each block."""

    share = 1.0

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def layout(self, width: int) -> np.dtype:
        blocks = math.ceil(width / BLOCK)
        return np.dtype([("scales", "<f4", (blocks,)), ("levels", f"<i{self._bits // 8}", (width,))])

    def encode(self, vectors: Array, known: Array, messages: Array, round_number: int) -> Array:
        return quantise(vectors, known, messages["scales"], messages["levels"])

    def decode(self, messages: Array, width: int) -> tuple[Array, Array | None]:
        return messages["levels"], messages["scales"]


class Sparsifier:
    """A share of the coordinates, with their indices: the largest, or with a `seed` random ones."""

    def __init__(self, share: float, dtype: str, agents: Array, seed: int | None) -> None:
        self.share = share
        self._dtype = dtype
        self._agents = agents
        self._seed = seed

    def layout(self, width: int) -> np.dtype:
        kept = math.ceil(self.share * width - ROUNDING_SLACK)
        index_type = "<u2" if width <= 2**16 else "<u4"
        return np.dtype([("values", self._dtype, (kept,)), ("indices", index_type, (kept,))])

    def encode(self, vectors: Array, known: Array, messages: Array, round_number: int) -> Array:
        differences = vectors - known
        kept = messages["indices"].shape[1]
        messages["indices"] = self._choose(differences, kept, round_number)
        messages["values"] = np.take_along_axis(differences, messages["indices"], axis=1)
        sent, _ = self.decode(messages, differences.shape[1])
        return known + sent

    def _choose(self, differences: Array, kept: int, round_number: int) -> Array | list[Array]:
        """The coordinates that each agent sends."""
        width = differences.shape[1]
        if self._seed is None:
            dropped = width - kept
            return np.argpartition(np.abs(differences), dropped, axis=1)[:, dropped:]
        streams = (generator(self._seed, Stream.COORDINATES, agent, round_number) for agent in self._agents)
        return [rng.choice(width, kept, replace=False, shuffle=False) for rng in streams]

    def decode(self, messages: Array, width: int) -> tuple[Array, Array | None]:
        vectors = np.zeros((len(messages), width), self._dtype)
        np.put_along_axis(vectors, messages["indices"], messages["values"], axis=1)
        return vectors, None


def build_codec(compress: int | str, dtype: str, agents: Array, seed: int) -> Codec:
    """The codec for a value of --compress: a number of bits, top:SHARE or random:SHARE."""
    if isinstance(compress, int):
        return Quantiser(compress)
    kind, _, share = compress.partition(":")
    if kind == "random":
        return Sparsifier(float(share), dtype, agents, seed)
    return Sparsifier(float(share), dtype, agents, seed=None)
