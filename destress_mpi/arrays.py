"""Names for the kinds of array that cross module boundaries, and the seeded random streams."""

import math
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A 2-D numpy array, a scipy CSR matrix, or the `Items` of a Dataset. scipy is imported only where data is sparse.
Rows: TypeAlias = Any

CACHED_NUMBERS = 2**17  # about as many as stay in a core's cache while several passes go over them


def is_sparse(rows: Rows) -> bool:
    return hasattr(rows, "tocsr")


def stored_values(rows: Rows) -> Array:
    """All entries of an array, or those that a sparse matrix stores. They are not copied."""
    return rows.data if is_sparse(rows) else rows


def norm_sq(vectors: Array) -> float:
    """The sum of the squares of all entries."""
    return float(np.vdot(vectors, vectors))


def first_not_finite(values: Array) -> int | None:
    """The flat position of the first NaN or infinity. The sum of the squares rules both out in one quick pass."""
    if values.dtype.kind != "f" or math.isfinite(norm_sq(values)):
        return None
    is_finite = np.isfinite(values)
    return None if is_finite.all() else int(is_finite.argmin())


def transposed(rows: Rows) -> Rows:
    """Of a matrix, or of each in a stack."""
    return rows.T if rows.ndim == 2 else rows.mT


def row_range(rows: Rows, start: int, end: int) -> Rows:
    """rows[start:end], sharing its memory. scipy would copy."""
    if (start, end) == (0, rows.shape[0]):
        return rows
    if not is_sparse(rows):
        return rows[start:end]
    entries = slice(rows.indptr[start], rows.indptr[end])
    part = type(rows)((end - start, rows.shape[1]), dtype=rows.dtype)
    part.data = rows.data[entries]
    part.indices = rows.indices[entries]
    part.indptr = rows.indptr[start : end + 1] - entries.start
    return part


def rows_at(rows: Rows, numbers: Array) -> Rows:
    """rows[numbers], which numpy's `take` gives sooner."""
    return rows.take(numbers, axis=0) if isinstance(rows, np.ndarray) and rows.flags.c_contiguous else rows[numbers]


class Stream(IntEnum):
    """What a generator is for. Each use has its own, so that one never shifts another's numbers."""

    START = 0
    BATCHES = 1
    PARTITION = 2
    SPLIT = 3
    OUTPUT = 4
    SMOOTHNESS = 5
    MONITOR = 6
    GRAPH = 7
    COIN = 8
    FAILURES = 9
    COORDINATES = 10
    VALIDATION = 11
    JUDGING = 12
    ITEMS = 21


def generator(seed: int, stream: Stream, index: int = 0, *more: int) -> np.random.Generator:
    """The random numbers of one use. `index` and `more` tell apart its agents or rounds."""
    return np.random.default_rng([seed, stream, index, *more])


def triangle_size(width: int) -> int:
    """The numbers that `upper_triangle` gives for a matrix of this width."""
    return width * (width + 1) // 2


def upper_triangle(matrices: Array) -> Array:
    """All that a symmetric matrix holds, as a vector. There may be further axes before the matrix's."""
    return matrices[(..., *np.triu_indices(matrices.shape[-1]))]


def from_triangle(triangles: Array) -> Array:
    """Undoes `upper_triangle`."""
    width = math.isqrt(2 * triangles.shape[-1])
    rows, columns = np.triu_indices(width)
    matrices = np.empty((*triangles.shape[:-1], width, width))
    matrices[..., rows, columns] = triangles
    matrices[..., columns, rows] = triangles
    return matrices
