"""Column statistics that add up over blocks and sites, and the scalings made from them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Rows, is_sparse
from .schema import CONSTANT_SPREAD, Schema

GRAM_COLUMNS = 2048  # up to this width X'X is formed, in one pass and at most 32 MiB; Lanczos takes many passes
LANCZOS_VECTORS = 8  # each costs a pass over the file, and only one eigenvalue is wanted
LANCZOS_TOLERANCE = 1e-9  # relative; looser would save passes, but leave the smoothness further from 1


def _update_largest(largest: Array, sparse_rows: Rows) -> Array:
    """Raise each column's largest absolute value to that in these rows, in place."""
    sizes = np.nan_to_num(np.abs(sparse_rows.data), copy=False)
    sizes = sizes.view(np.float64)  # `maximum.at` is slow on a dtype that was unpickled, as those of a `Spool` are.
    np.maximum.at(largest, sparse_rows.indices.astype(np.intp), sizes)
    return largest


def _or_one(count: Array) -> Array:
    """A divisor, also for a column that has no values."""
    return np.where(count > 0, count, 1)


@dataclass
class Moments:
    """Statistics of each column, over its values that are not NaN. Those of two sets of rows add up with `+`."""

    count: Array
    mean: Array
    sum_of_squares: Array  # of the distances from the mean
    largest: Array  # in absolute value
    rows: int = 0
    weight: float = 0  # of those rows. Here and in `count`, a row counts by its weight

    @classmethod
    def empty(cls, width: int) -> "Moments":
        return cls(count=np.zeros(width), mean=np.zeros(width), sum_of_squares=np.zeros(width), largest=np.zeros(width))

    @classmethod
    def of(cls, rows: Rows, weights: Array | None = None) -> "Moments":
        if is_sparse(rows):
            return cls._of_sparse(rows, np.ones(rows.shape[0]) if weights is None else weights)
        if weights is not None:
            return cls._of_incomplete(rows, weights)
        if rows.shape[1] > 1:  # With several columns numpy adds row by row, so the shortcut is sure to round alike.
            totals = rows.sum(axis=0)
            if not np.isnan(totals).any():
                return cls._of_complete(rows, totals)
        return cls._of_incomplete(rows, np.ones(len(rows)))

    @classmethod
    def _of_sparse(cls, rows: Rows, weights: Array) -> "Moments":
        height, width = rows.shape
        known = ~np.isnan(rows.data)
        values = rows.data[known]
        columns = rows.indices[known]
        entry_weights = np.repeat(weights, np.diff(rows.indptr))
        value_weights = entry_weights[known]
        weight = float(weights.sum())
        count = weight - np.bincount(rows.indices[~known], entry_weights[~known], width)
        mean = np.bincount(columns, value_weights * values, width) / _or_one(count)
        implicit_zeros = np.maximum(count - np.bincount(columns, value_weights, width), 0)
        squares = value_weights * (values - mean[columns]) ** 2
        sum_of_squares = np.bincount(columns, squares, width) + implicit_zeros * mean**2
        return cls(count, mean, sum_of_squares, _update_largest(np.zeros(width), rows), height, weight)

    @classmethod
    def _of_complete(cls, rows: Array, totals: Array) -> "Moments":
        """A shortcut for rows with no NaN, which gives what `_of_incomplete` would."""
        height, width = rows.shape
        mean = totals / max(height, 1)
        largest = np.abs(rows).max(axis=0, initial=0)
        centred = rows - mean
        sum_of_squares = np.square(centred, out=centred).sum(axis=0)
        return cls(np.full(width, height), mean, sum_of_squares, largest, height, height)

    @classmethod
    def _of_incomplete(cls, rows: Array, weights: Array) -> "Moments":
        known = ~np.isnan(rows)
        count = weights @ known
        mean = (weights[:, None] * rows).sum(axis=0, where=known) / _or_one(count)
        sum_of_squares = (weights[:, None] * np.square(rows - mean)).sum(axis=0, where=known)
        largest = np.abs(rows).max(axis=0, where=known, initial=0)
        return cls(count, mean, sum_of_squares, largest, len(rows), float(weights.sum()))

    def arrays(self) -> list[Array]:
        return [self.count, self.mean, self.sum_of_squares, self.largest]

    def with_largest_of(self, rows: Rows) -> "Moments":
        """Add sparse rows to `largest` and `rows` alone. Unlike `+`, this takes no pass over the many columns."""
        return replace(self, largest=_update_largest(self.largest, rows), rows=self.rows + rows.shape[0])

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's pairwise update, which stays accurate when the mean dwarfs the spread."""
        count = self.count + other.count
        gap = other.mean - self.mean
        other_share = other.count / _or_one(count)
        return Moments(
            count=count,
            mean=self.mean + gap * other_share,
            sum_of_squares=self.sum_of_squares + other.sum_of_squares + gap**2 * self.count * other_share,
            largest=np.maximum(self.largest, other.largest),
            rows=self.rows + other.rows,
            weight=self.weight + other.weight,
        )


def default_scaling(kind: str) -> str:
    """Pixels share a range, and sparse rows cannot be centred and stay sparse."""
    return "max" if kind in ("image", "sparse") else "standard"


def fit(schema: Schema, moments: Moments) -> None:
    """Set the schema's `standard` or `max` scaling. One-hot columns stay 0 and 1, and sparse ones uncentred."""
    sparse = schema.kind == "sparse"
    if not sparse or schema.missing == "mean":
        schema.mean = moments.mean
    is_numeric = np.arange(schema.features) < schema.width
    if schema.scaling == "standard":
        scale = np.sqrt(moments.sum_of_squares / moments.weight)
        scale[scale <= CONSTANT_SPREAD * np.abs(moments.mean)] = 0
        if not sparse:
            schema.shift = moments.mean * is_numeric
    elif schema.scaling == "max" and schema.kind == "image":
        scale = np.full(schema.features, moments.largest.max())  # Pixels share one unit, so they share one scale.
    elif schema.scaling == "max":
        scale = moments.largest
    else:
        return
    schema.scale = np.where(is_numeric & (scale > 0), scale, 1.0)


def fit_smooth(schema: Schema, norm_squared: float, rows: int) -> None:
    """Divide by |X|_2 / (2 sqrt(N)), which makes the logistic loss 1-smooth. An X of zeros stays as it is."""
    scale = np.sqrt(norm_squared / rows) / 2
    schema.scale = np.full(schema.features, scale or 1.0)


def norm_squared(blocks: Callable[[], Iterable[Rows]], width: int) -> float:
    """|X|_2^2, the top eigenvalue of X'X, without holding X. Each call of `blocks` goes through all its rows."""

    def gram_times(vector: Array) -> Rows:
        return sum(rows.T @ (rows @ vector) for rows in blocks())

    if width <= GRAM_COLUMNS:
        gram: Rows = sum(rows.T @ rows for rows in blocks())
        if is_sparse(gram):
            gram = gram.toarray()
        return float(np.linalg.eigvalsh(gram)[-1])

    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(width)
    if not gram_times(start).any():  # ARPACK fails on a matrix of zeros.
        return 0.0
    operator = LinearOperator((width, width), gram_times, dtype=float)
    (top,) = eigsh(operator, 1, v0=start, ncv=LANCZOS_VECTORS, tol=LANCZOS_TOLERANCE, return_eigenvectors=False)
    return float(top)
