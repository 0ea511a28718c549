"""The loops that numpy would make in several passes. Each has a compiled form, if the install had a C compiler."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array
from .loading import load

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# How many quantised numbers share one scale, as in compiled.c. Fewer would follow the magnitudes more closely, and
# cost more bytes for the scales.
BLOCK = 256
COMPILED_SQUARES = range(8, 129)  # rows, up to LARGEST_SQUARE in compiled.c. For the others LAPACK is about as fast

loaded = load()
compiled: ModuleType | None = loaded.module


def _are_plain_matrices(first: Array, second: Array | None = None) -> bool:
    """Whether the compiled form can take these as they are: contiguous, and all float32 or all float64."""
    second = first if second is None else second
    if not first.size or first.dtype.char not in "fd":
        return False
    return first.flags.c_contiguous and second.flags.c_contiguous and second.dtype == first.dtype


def _contiguous_rows(array: Array, dtype: DTypeLike) -> Array:
    """The array in this dtype, copied only if it has to be. There may be gaps between its rows."""
    array = np.asarray(array, dtype)
    if array.strides[-1] == array.itemsize:
        return array
    return np.ascontiguousarray(array)


def sigmoid(z: Array, bias: Array | None = None) -> Array:
    """1 / (1 + exp(-z - bias)), in place, with a bias for each row."""
    if compiled and _are_plain_matrices(z):
        if bias is not None:
            bias = _contiguous_rows(bias, z.dtype)
        compiled.sigmoid(z.reshape(-1, z.shape[-1]), bias)
        return z
    minus_bias = 0 if bias is None else -bias[..., None]
    np.subtract(minus_bias, z, out=z)
    with np.errstate(over="ignore"):  # 1 / inf = 0 is the right limit
        np.exp(z, out=z)
    z += 1
    return np.reciprocal(z, out=z)


def through_sigmoid(slope: Array, output: Array) -> None:
    """slope *= output (1 - output). It may overwrite `output`."""
    if compiled and _are_plain_matrices(slope, output):
        compiled.through_sigmoid(slope.reshape(1, -1), output.reshape(1, -1))
    else:
        slope *= output
        slope *= np.subtract(1, output, out=output)


def cross_entropy(scores: Array, labels: Array, with_loss: bool) -> Any:
    """Turn classes-by-rows scores into softmax minus the one-hot labels, in place.

    Returns None, or `with_loss` the mean loss: a number for one matrix of scores, and an array for a stack of them.
    """
    one_label_for_each_row = scores.shape[:-2] + scores.shape[-1:] == labels.shape
    if not (compiled and one_label_for_each_row and _are_plain_matrices(scores)):
        return _cross_entropy_in_numpy(scores, labels, with_loss)
    matrix = scores.reshape(-1, scores.shape[-1])
    labels = _contiguous_rows(labels, np.int64)
    if not with_loss:
        compiled.cross_entropy(matrix, labels, None)
        return None
    losses = np.empty(labels.shape[:-1])
    compiled.cross_entropy(matrix, labels, losses.reshape(-1))
    return losses[()]  # this makes a number of an array with no axes


def _cross_entropy_in_numpy(scores: Array, labels: Array, with_loss: bool) -> Array | float | None:
    at_labels: tuple[Array, ...] = (labels, np.arange(labels.shape[-1]))
    if labels.ndim > 1:
        at_labels = (np.arange(len(labels))[:, None], *at_labels)
    scores -= scores.max(axis=-2, keepdims=True)
    label_scores = scores[at_labels]
    np.exp(scores, out=scores)
    totals = scores.sum(axis=-2, keepdims=True)
    scores /= totals
    scores[at_labels] -= 1
    if not with_loss:
        return None
    return (np.log(totals[..., 0, :]) - label_scores).mean(axis=-1, dtype=float)


def eigenvectors(grams: Array) -> tuple[Array, Array]:
    """The eigenvalues of each finite Gram matrix in a stack, in any order, and its eigenvectors as columns.

    It may overwrite the matrices.
    """
    size = grams.shape[-1]
    if not (compiled and size in COMPILED_SQUARES and _are_plain_matrices(grams)):
        return np.linalg.eigh(grams)
    values = np.empty(grams.shape[:-1], grams.dtype)
    compiled.eigenvectors(grams.reshape(-1, size), values)
    return values, grams.mT


def row_products(rows: Array, vector: Array) -> Array:
    """rows @ vector in float64, with equal results for equal rows. BLAS would round a row by its place."""
    rows = _contiguous_rows(rows, np.float32 if rows.dtype == np.float32 else float)
    if not (compiled and rows.size):
        return np.asarray(np.einsum("ij,j->i", rows, vector))
    products = np.empty(len(rows))
    compiled.row_products(rows, _contiguous_rows(vector, float), products)
    return products


def _scale_of_each_column(scales: Array, width: int, dtype: DTypeLike) -> Array:
    return np.repeat(scales.astype(dtype), BLOCK, axis=1)[:, :width]


def quantise(vectors: Array, known: Array, scales: Array, levels: Array) -> Array:
    """Fill the levels and scales so that their products are near vectors - known, and return known plus those."""
    if compiled and known.shape == vectors.shape:
        dtype = vectors.dtype
        after = np.empty(vectors.shape, dtype)
        compiled.quantise(_contiguous_rows(vectors, dtype), _contiguous_rows(known, dtype), scales, levels, after)
        return after
    change = vectors - known
    width = change.shape[1]
    largest = np.maximum.reduceat(np.abs(change), np.arange(0, width, BLOCK), axis=1)
    scales[:] = np.maximum(largest / np.iinfo(levels.dtype).max, np.finfo("f4").tiny)  # no scale may be 0
    column_scales = _scale_of_each_column(scales, width, change.dtype)
    change /= column_scales
    np.rint(change, out=change)
    levels[:] = change
    return known + change * column_scales


def dequantise(levels: Array, scales: Array, dtype: DTypeLike) -> Array:
    """The numbers that the levels stand for."""
    values = _scale_of_each_column(scales, levels.shape[1], dtype)
    values *= levels
    return values


class Csr(NamedTuple):
    """A matrix in compressed sparse rows, in the types that the compiled form reads."""

    row_starts: Array  # int64, with one more for the end of the last row
    columns: Array  # int64
    values: Array  # float64


class SparseMatrix(Protocol):
    """What `weighted_sums` needs of a matrix."""

    shape: tuple[int, int]
    dtype: np.dtype
    csr: Csr

    @property
    def whole(self) -> "Array | csr_array":
        """The matrix in a form that numpy or scipy can multiply."""


class Move(NamedTuple):
    """A step of gossip, from the weighted sums s to now + a s + c (before - now)."""

    now: Array
    before: Array
    a: float
    c: float


# The sums, and the result of the move. Each is an array if it was asked for, and may be None otherwise.
SumsAndMoved = tuple[Any, Any]


def compiled_product(matrix: Csr, rows: Array, out: Array) -> None:
    """out = matrix @ rows. This is `weighted_sums` with no scales, base or move, and it has no numpy form."""
    assert compiled
    compiled.weighted_sums(*matrix, rows, None, None, out, None, None, None, 0, 0)


def weighted_sums(
    matrix: SparseMatrix,
    rows: Array,
    scales: Array | None = None,
    base: Array | None = None,
    move: Move | None = None,
    keep: bool = True,
) -> SumsAndMoved:
    """s = base + matrix @ rows, in the matrix's dtype. With `scales`, the rows are quantised levels.

    Returns s if `keep`, and the move's result if there is one.
    """
    if not compiled:
        return _weighted_sums_in_numpy(matrix, rows, scales, base, move)
    dtype = matrix.dtype
    shape = (matrix.shape[0], rows.shape[1])
    if base is not None and (base.shape != shape or base.dtype != dtype):
        raise ValueError("a quantity that is mixed under compression must keep its shape and dtype")
    sums = np.empty(shape, dtype) if keep else None
    if move is None:
        compiled.weighted_sums(*matrix.csr, rows, scales, base, sums, None, None, None, 0, 0)
        return sums, None
    now = _contiguous_rows(move.now, dtype)
    before = _contiguous_rows(move.before, dtype)
    moved = np.empty(shape, dtype)
    compiled.weighted_sums(*matrix.csr, rows, scales, base, sums, now, before, moved, move.a, move.c)
    return sums, moved


def _weighted_sums_in_numpy(
    matrix: SparseMatrix, rows: Array, scales: Array | None, base: Array | None, move: Move | None
) -> SumsAndMoved:
    if scales is None:
        rows = rows.astype(matrix.dtype, copy=False)
    else:
        rows = rows * _scale_of_each_column(scales, rows.shape[1], matrix.dtype)
    sums = matrix.whole @ rows
    sums += 0 if base is None else base
    if move is None:
        return sums, None
    # Plain rounds have a = 1 and c = 0, and are spared those passes over the vectors.
    step = sums if move.a == 1 else move.a * sums
    moved = move.now + step
    if move.c:
        moved += move.c * (move.before - move.now)
    return sums, moved
