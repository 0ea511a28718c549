"""A round's weighted sums, as one matrix over a rank's own agents and its halo."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .. import kernels
from ..arrays import Array
from .local import Wiring

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SPARSE_BELOW = 1 / 16  # the share of nonzero entries under which scipy's product is faster than a dense one
KERNEL_BELOW = 1 / 3  # the share under which the compiled product is faster than a dense one
SMALL = 2**11  # entries; a matrix up to this size is not worth importing scipy for
GRID_EPSILONS = 4  # multiples of 4 eps add up exactly while their sums stay below 8

FloatType = np.dtype | type[float]


class Sums:
    """A matrix with few entries in a row, which picks the fastest way to multiply.

    Its entries come in groups: `values`, `rows` and `columns` each hold one array for each group.
    """

    def __init__(
        self, values: list[Array], rows: list[Array], columns: list[Array], shape: tuple[int, int], dtype: FloatType
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        unsorted_rows = np.concatenate(rows)
        order = np.argsort(unsorted_rows, kind="stable")
        self._rows = unsorted_rows[order]
        self.csr = kernels.Csr(
            row_starts=np.searchsorted(self._rows, np.arange(shape[0] + 1)).astype(np.int64),
            columns=np.concatenate(columns)[order].astype(np.int64),
            values=np.concatenate(values).astype(dtype)[order].astype(float),
        )
        self._density = len(order) / (shape[0] * shape[1])

    @cached_property
    def whole(self) -> "Array | csr_array":
        """The matrix in the form that numpy or scipy multiplies fastest."""
        row_starts, columns, values = self.csr
        if self.shape[0] * self.shape[1] > SMALL and self._density < SPARSE_BELOW:
            from scipy.sparse import csr_array

            return csr_array((values.astype(self.dtype), columns, row_starts), self.shape)
        matrix = np.zeros(self.shape, self.dtype)
        matrix[self._rows, columns] = values
        return matrix

    def times(self, rows: Array, out: Array) -> Array:
        """Write the product to `out`, and return that. Both arrays have the matrix's dtype, and contiguous rows."""
        if kernels.compiled and (self._density < KERNEL_BELOW or self.shape[0] == 1):
            kernels.compiled_product(self.csr, rows, out)
        elif isinstance(self.whole, np.ndarray):
            self.whole.dot(rows, out)
        else:
            out[:] = self.whole @ rows
        return out

    def __matmul__(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, self.dtype)
        return self.times(rows, np.empty((self.shape[0], rows.shape[1]), self.dtype))


def on_grid(values: Array | float, dtype: FloatType) -> Array:
    """Round so that any sum of such values is exact.

    If a round's coefficients did not sum to exactly 1, it would scale the vector a little, which in float32 acts as a
    steady pull away from the stationary point.
    """
    grid = GRID_EPSILONS * float(np.finfo(dtype).eps)
    return np.rint(values / grid) * grid


def flux_matrix(wiring: Wiring, weights: Array, dtype: FloatType) -> Sums:
    """W - I, to multiply the rows [own, halo]."""
    own_count = len(wiring.degrees)
    own = np.arange(own_count)
    weights = on_grid(weights, dtype)
    diagonal = -np.bincount(wiring.rows, weights, own_count)
    shape = (own_count, own_count + wiring.halo_size)
    return Sums([weights, diagonal], [wiring.rows, own], [wiring.columns, own], shape, dtype)


def round_matrix(wiring: Wiring, weights: Array, c: float, flipped: bool, dtype: FloatType) -> Sums:
    """y + (W - I) y + c (previous - y), to multiply the rows [y, halo, previous], or [previous, halo, y] if `flipped`.

    Where `previous` is last and c is 0, its columns are left out.
    """
    own_count = len(wiring.degrees)
    own = np.arange(own_count)
    after_halo = own_count + wiring.halo_size
    weights = on_grid(weights, dtype)
    previous_weight = on_grid(c, dtype)
    diagonal = 1 - np.bincount(wiring.rows, weights, own_count) - previous_weight
    if flipped:
        y_columns = own + after_halo
        previous_columns = own
        sender_columns = np.where(wiring.columns < own_count, wiring.columns + after_halo, wiring.columns)
    else:
        y_columns = own
        previous_columns = own + after_halo
        sender_columns = wiring.columns

    values = [weights, diagonal]
    rows = [wiring.rows, own]
    columns = [sender_columns, y_columns]
    if previous_weight:
        values.append(np.full(own_count, previous_weight))
        rows.append(own)
        columns.append(previous_columns)
    width = after_halo
    if previous_weight or flipped:
        width += own_count
    return Sums(values, rows, columns, (own_count, width), dtype)
