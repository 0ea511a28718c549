"""The loops that numpy would make in several passes. Each has a compiled form, if the install had a C compiler."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .loading import load

BLOCK = 256  # quantised numbers that share one scale
loaded = load()
compiled: Any = loaded.module


def _fits(*arrays: Array) -> bool:
    """Whether the compiled form can take these as matrices."""
    first = arrays[0]
    return bool(compiled and first.size and first.dtype.char in "fd") and all(
        array.flags.c_contiguous and array.dtype == first.dtype for array in arrays
    )


def _rows(array: Array, dtype: Any) -> Array:
    array = np.asarray(array, dtype)
    return array if array.strides[-1] == array.itemsize else np.ascontiguousarray(array)


def sigmoid(z: Array, bias: Array | None = None) -> Array:
    """1 / (1 + exp(-z - bias)), in place, with a bias for each row."""
    if _fits(z):
        compiled.sigmoid(z.reshape(-1, z.shape[-1]), None if bias is None else _rows(bias, z.dtype))
        return z
    np.subtract(0 if bias is None else -bias[..., None], z, out=z)
    with np.errstate(over="ignore"):  # 1 / inf = 0 is the right limit
        np.exp(z, out=z)
    z += 1
    return np.reciprocal(z, out=z)


def through_sigmoid(slope: Array, output: Array) -> None:
    """slope *= output (1 - output). It may overwrite `output`."""
    if _fits(slope, output):
        compiled.through_sigmoid(slope.reshape(1, -1), output.reshape(1, -1))
    else:
        slope *= output
        slope *= np.subtract(1, output, out=output)


def cross_entropy(scores: Array, labels: Array, with_loss: bool) -> Any:
    """Turn classes-by-rows scores into softmax minus the one-hot labels, and return the mean loss if asked."""
    if _fits(scores) and scores.shape[:-2] + scores.shape[-1:] == labels.shape:
        losses = np.empty(labels.shape[:-1]) if with_loss else None
        flat = None if losses is None else losses.reshape(-1)
        compiled.cross_entropy(scores.reshape(-1, scores.shape[-1]), _rows(labels, np.int64), flat)
        return None if losses is None else losses[()]
    rows = np.arange(labels.shape[-1])
    chosen = (labels, rows) if labels.ndim == 1 else (np.arange(len(labels))[:, None], labels, rows)
    scores -= scores.max(axis=-2, keepdims=True)
    own = scores[chosen]
    scores /= (total := np.exp(scores, out=scores).sum(axis=-2, keepdims=True))
    scores[chosen] -= 1
    return (np.log(total[..., 0, :]) - own).mean(axis=-1, dtype=float) if with_loss else None


def _each_scale(scales: Array, like: Array, dtype: Any) -> Array:
    return np.repeat(scales.astype(dtype), BLOCK, axis=1)[:, : like.shape[1]]


def quantise(vectors: Array, known: Array, scales: Array, levels: Array) -> Array:
    """Fill the levels and scales so that their products are near vectors - known, and return known plus those."""
    if compiled and known.shape == vectors.shape:
        after = np.empty(vectors.shape, vectors.dtype)
        compiled.quantise(_rows(vectors, after.dtype), _rows(known, after.dtype), scales, levels, after)
        return after
    change = vectors - known
    largest = np.maximum.reduceat(np.abs(change), np.arange(0, change.shape[1], BLOCK), axis=1)
    scales[:] = np.maximum(largest / np.iinfo(levels.dtype).max, np.finfo("f4").tiny)
    change /= (each := _each_scale(scales, change, change.dtype))
    levels[:] = np.rint(change, out=change)
    return known + change * each


class Move(NamedTuple):
    """From sums s to now + a s + c (before - now)."""

    now: Array
    before: Array
    a: float
    c: float


def weighted_sums(
    matrix: Any, rows: Array, scales: Array | None = None, base: Array | None = None, move: Move | None = None,
    keep: bool = True,
) -> tuple[Any, Any]:  # fmt: skip
    """s = base + matrix @ rows, for a `network.products.Sums` and in its dtype. With `scales`, rows are levels.

    Returns s if `keep`, and the move's result if there is one.
    """
    dtype, shape = matrix.dtype, (matrix.shape[0], rows.shape[1])
    if compiled:
        sums, moved = np.empty(shape, dtype) if keep else None, np.empty(shape, dtype) if move else None
        now, before, a, c = (
            (_rows(move.now, dtype), _rows(move.before, dtype), *move[2:]) if move else (None, None, 0, 0)
        )
        if base is not None and (base.shape, base.dtype) != (shape, dtype):
            raise ValueError("a quantity that is mixed under compression must keep its shape and dtype")
        compiled.weighted_sums(*matrix.arrays, rows, scales, base, sums, now, before, moved, a, c)
        return sums, moved
    sums = matrix.whole @ (
        rows.astype(dtype, copy=False) if scales is None else rows * _each_scale(scales, rows, dtype)
    )
    sums += 0 if base is None else base
    if not move:
        return sums, None
    moved = move.now + (sums if move.a == 1 else move.a * sums)
    return sums, np.add(moved, move.c * (move.before - move.now), out=moved) if move.c else moved
