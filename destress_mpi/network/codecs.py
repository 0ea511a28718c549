"""Coarse forms of a vector, as bytes. Arrays have a row for each agent."""

import math
from typing import Protocol

import numpy as np

from ..arrays import Array, Stream, generator
from ..kernels import BLOCK, dequantise, quantise

ROUNDING_SLACK = 1e-9  # 0.07 * 100 is a little above 7 in floating point, and must not round up to 8
SMALLEST_SCALE = np.finfo(np.float32).tiny  # no scale may be 0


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


class _PackingQuantiser:
    """Several numbers in each byte. A subclass says how a block's numbers get their `codes`, and what those mean."""

    share = 1.0
    bits: int
    block_fields: tuple[tuple[str, str], ...]  # what a message holds for each block, besides the codes

    def layout(self, width: int) -> np.dtype:
        blocks = math.ceil(width / BLOCK)
        fields = [(name, kind, (blocks,)) for name, kind in self.block_fields]
        return np.dtype([*fields, ("codes", "u1", (math.ceil(width * self.bits / 8),))])

    def encode(self, vectors: Array, known: Array, messages: Array, round_number: int) -> Array:
        agents, width = vectors.shape
        changes = np.zeros((agents, math.ceil(width / BLOCK) * BLOCK), np.float32)
        np.subtract(vectors, known, out=changes[:, :width], casting="same_kind")
        codes = self._codes(changes.reshape(agents, -1, BLOCK), width, messages).reshape(agents, -1)
        messages["codes"] = _packed(codes, self.bits)[:, : messages["codes"].shape[1]]
        levels, scales = self.decode(messages, width)
        after = dequantise(levels, scales, vectors.dtype)
        after += known
        return after

    def decode(self, messages: Array, width: int) -> tuple[Array, Array]:
        agents = len(messages)
        padded = np.zeros((agents, math.ceil(width / BLOCK) * BLOCK * self.bits // 8), np.uint8)
        padded[:, : messages["codes"].shape[1]] = messages["codes"]
        codes = _unpacked(padded, self.bits).reshape(agents, -1, BLOCK)
        levels = self._levels(codes.view(np.int8), messages)
        return levels.reshape(agents, -1)[:, :width], messages["scales"]

    def _codes(self, blocks: Array, width: int, messages: Array) -> Array:
        """Fill the messages' block fields. The last block is filled up with zeros beyond `width`."""
        raise NotImplementedError

    def _levels(self, codes: Array, messages: Array) -> Array:
        """As int8, in units of each block's scale."""
        raise NotImplementedError


class FourBits(_PackingQuantiser):
    """The levels -7 to 7, where 7 is a block's largest magnitude."""

    bits = 4
    block_fields = (("scales", "<f4"),)
    TOP_LEVEL = 7

    def _codes(self, blocks: Array, width: int, messages: Array) -> Array:
        scales = np.maximum(np.abs(blocks).max(axis=2) / self.TOP_LEVEL, SMALLEST_SCALE)
        messages["scales"] = scales
        blocks /= scales[:, :, None]
        np.rint(blocks, out=blocks)
        blocks += self.TOP_LEVEL
        return blocks.astype(np.uint8)

    def _levels(self, codes: Array, messages: Array) -> Array:
        return codes - np.int8(self.TOP_LEVEL)


class TwoBits(_PackingQuantiser):
    """A sign, and whether the magnitude is above the block's root mean square.

    The large ones and the small ones each get their mean magnitude. What is lost is then always less than what was to
    be sent, which error feedback needs. Evenly spaced levels would fail that in a block with one large number.
    """

    bits = 2
    block_fields = (("scales", "<f4"), ("small_level", "i1"))
    LARGE_LEVEL = 127

    def _codes(self, blocks: Array, width: int, messages: Array) -> Array:
        counts = np.minimum(width - BLOCK * np.arange(blocks.shape[1]), BLOCK)
        magnitudes = np.abs(blocks)
        # In units of the largest, so that no square overflows or vanishes.
        largest = np.maximum(magnitudes.max(axis=2), SMALLEST_SCALE)
        magnitudes /= largest[:, :, None]
        typical = np.sqrt(np.vecdot(magnitudes, magnitudes) / counts).astype(np.float32)
        is_large = magnitudes >= typical[:, :, None]
        large_counts = np.count_nonzero(is_large, axis=2)
        large_sums = np.vecdot(magnitudes, is_large.astype(np.float32))
        large = large_sums / np.maximum(large_counts, 1)
        small = (magnitudes.sum(axis=2) - large_sums) / np.maximum(counts - large_counts, 1)
        messages["scales"] = largest * large / self.LARGE_LEVEL
        messages["small_level"] = np.rint(self.LARGE_LEVEL * small / np.maximum(large, SMALLEST_SCALE))
        return 2 * is_large.view(np.uint8) + (blocks < 0)

    def _levels(self, codes: Array, messages: Array) -> Array:
        small = messages["small_level"][:, :, None]
        magnitudes = small + (codes >> 1) * (np.int8(self.LARGE_LEVEL) - small)
        signs = 1 - 2 * (codes & 1)
        return signs * magnitudes


def _packed(codes: Array, bits: int) -> Array:
    """Each byte takes the next few codes of a row, the first in its lowest bits."""
    per_byte = 8 // bits
    packed = codes[:, ::per_byte].copy()
    for place in range(1, per_byte):
        packed |= codes[:, place::per_byte] << (bits * place)
    return packed


def _unpacked(packed: Array, bits: int) -> Array:
    """Undoes `_packed`, with a table that has every byte's codes in one wider integer."""
    per_byte = 8 // bits
    codes_of_byte = (np.arange(256)[:, None] >> (bits * np.arange(per_byte))) % 2**bits
    table = codes_of_byte.astype(np.uint8).view(f"u{per_byte}")[:, 0]
    return table.take(packed).view(np.uint8)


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
    if compress == TwoBits.bits:
        return TwoBits()
    if compress == FourBits.bits:
        return FourBits()
    if isinstance(compress, int):
        return Quantiser(compress)
    kind, _, share = compress.partition(":")
    if kind == "random":
        return Sparsifier(float(share), dtype, agents, seed)
    return Sparsifier(float(share), dtype, agents, seed=None)
