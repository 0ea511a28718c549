"""The HDF5 data format: /train/X and /train/y, optionally /test/X and /test/y, and /schema.

A sparse X is a group with the CSR datasets `data`, `indices` and `indptr`, and the attribute `shape`.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arrays import Array, Rows, is_sparse
from ..errors import InputError, listing
from ..formats.blocks import BLOCK_CELLS
from ..formats.hdf5 import reading
from .folders import names_several
from .labels import as_labels


def is_store(path: str) -> bool:
    """Whether the file can be trained on as it is."""
    if names_several(path):
        return False
    try:
        with open(path, "rb") as file:
            file.read(1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if not h5py.is_hdf5(path):
        return False
    with reading(path) as file:
        return "train/X" in file and not holds_images(file["train/X"])


def holds_images(rows: h5py.Dataset | h5py.Group) -> bool:
    return isinstance(rows, h5py.Dataset) and rows.ndim > 2


def write_notes(file: h5py.File, notes: list[str]) -> None:
    file["schema/notes"] = json.dumps(notes)


def stored_notes(path: str) -> list[str]:
    """What `prepare` noted, and what else the file holds."""
    with reading(path) as file:
        noted = json.loads(file["schema/notes"][()]) if "schema/notes" in file else []
        return noted + unused_notes(path, file, ("train/X", "train/y", "test/X", "test/y", "schema"))


def unused_notes(path: str, file: h5py.File, used: Sequence[str]) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    names = [name for name in names if not f"{name}/".startswith(tuple(f"{known}/" for known in used))]
    names = [name for name in names if isinstance(file[name], h5py.Dataset)]
    return [f"{path} also holds {listing(names)}; not used"] * bool(names)


def _by_rows(name: str, group: h5py.Group, shape: tuple[int, ...]) -> Any:
    """The CSR arrays of a sparse group. One that is stored by columns has to be loaded."""
    said = " ".join(str(group.attrs.get(key, "")) for key in ("encoding-type", "h5sparse_format", "format"))
    pointers = len(group["indptr"]) - 1
    if "csc" not in said and pointers == shape[0]:
        return group
    if "csr" in said or pointers != shape[1]:
        raise InputError(
            f"{name} has the shape {tuple(map(int, shape))}, which its indptr of {pointers + 1} does not fit."
        )
    from scipy.sparse import csc_array

    matrix = csc_array(tuple(group[part][()] for part in ("data", "indices", "indptr")), shape)
    matrix.check_format()
    return vars(matrix.tocsr())


class Part:
    """The rows and labels of one group: train or test."""

    def __init__(self, path: str, group: h5py.Group, need_labels: bool = True) -> None:
        self.name = f"{path}: {group.name.rstrip('/')}"
        for member in ("X", "y") if need_labels else ("X",):
            if member not in group:
                raise InputError(f"{self.name}/{member} is missing. A data file needs /train/X and /train/y.")
        self.X, self.y = group["X"], group.get("y")
        self.sparse = isinstance(self.X, h5py.Group)
        shape = tuple(self.X.attrs["shape"]) if self.sparse else self.X.shape
        dtype = (self.X["data"] if self.sparse else self.X).dtype
        if len(shape) != 2 or not shape[1] or dtype.kind not in "biuf":
            raise InputError(f"{self.name}/X must be a matrix of numbers, but has shape {shape} and type {dtype}.")
        self.count, self.width = map(int, shape)
        self.X = _by_rows(f"{self.name}/X", self.X, shape) if self.sparse else self.X
        if self.width > (limit := limits.SPARSE_INDEX + 1 if self.sparse else limits.COLUMNS):
            raise InputError(f"{self.name}/X has {self.width:,} columns; the limit is {limit:,}.")
        if self.y is not None and (self.y.shape[:1] != (self.count,) or self.y.ndim > 2):
            raise InputError(
                f"{self.name}/y has shape {self.y.shape}; it needs one label for each of {self.count} rows."
            )

    def spans(self) -> Iterator[slice]:
        """Consecutive rows, in pieces of bounded size."""
        per_row = len(self.X["data"]) / max(self.count, 1) if self.sparse else self.width
        step = max(1, int(BLOCK_CELLS / max(per_row, 1)))
        return (slice(start, min(start + step, self.count)) for start in range(0, self.count, step))

    def bytes_as(self, dtype: DTypeLike) -> int:
        size = np.dtype(dtype).itemsize
        return len(self.X["data"]) * (size + 4) if self.sparse else self.count * self.width * size

    def rows(self, chosen: Array | slice, dtype: DTypeLike = float) -> Rows:
        """Read the rows with these distinct numbers, in their order."""
        numbers = np.arange(*chosen.indices(self.count)) if isinstance(chosen, slice) else chosen
        if self.sparse:
            return self._sparse_rows(numbers, dtype)
        return _pick(self.X, numbers, np.empty((len(numbers), self.width), dtype))

    def labels(self, chosen: Array | slice) -> Array:
        numbers = np.arange(*chosen.indices(self.count)) if isinstance(chosen, slice) else chosen
        text = h5py.check_string_dtype(self.y.dtype) is not None
        whole = self.y.dtype.kind in "iu"
        number_type = self.y.dtype if whole else float
        into = np.empty((len(numbers), *self.y.shape[1:]), object if text else number_type)
        _pick(self.y.asstr("utf-8") if text else self.y, numbers, into)
        if whole:
            into = as_labels(into)
        return into[:, 0] if into.shape[1:] == (1,) else into

    def _sparse_rows(self, numbers: Array, dtype: DTypeLike) -> Rows:
        """A row is too short to be worth a read of its own, so bounded stretches are read and sifted."""
        from scipy.sparse import csr_array, vstack

        order = np.argsort(numbers, kind="stable")
        wanted, pieces = numbers[order], [csr_array((0, self.width), dtype=dtype)]
        for span in self.spans():
            if len(here := wanted[slice(*np.searchsorted(wanted, [span.start, span.stop]))]):
                ends = self.X["indptr"][here[0] : here[-1] + 2]
                data, indices = (self.X[name][ends[0] : ends[-1]] for name in ("data", "indices"))
                with np.errstate(over="ignore"):
                    piece = csr_array((data.astype(dtype), indices, ends - ends[0]), (len(ends) - 1, self.width))
                piece.check_format()  # scipy would read out of bounds on a damaged index
                pieces.append(piece if len(here) == piece.shape[0] else piece[here - here[0]])
        rows = vstack(pieces, "csr")
        rows = rows if np.array_equal(wanted, numbers) else rows[np.argsort(order)]
        index_type = np.int32 if rows.nnz < 2**31 else np.int64
        rows.indices, rows.indptr = rows.indices.astype(index_type, copy=False), rows.indptr.astype(index_type)
        return rows


def _pick(dataset: h5py.Dataset, numbers: Array, into: Array) -> Array:
    # HDF5 wants rows in ascending order, and is slow on long lists of them, so they go in short ones.
    order = np.argsort(numbers, kind="stable")
    start, step, ascending = 0, max(1, BLOCK_CELLS // max(into[:1].size, 1)), numbers[order]
    with np.errstate(over="ignore"):  # what does not fit float32 becomes infinite, and is refused as that
        while start < len(numbers):
            piece = ascending[start : start + step]
            unbroken = piece[-1] - piece[0] == len(piece) - 1
            values = dataset[piece[0] : piece[-1] + 1] if unbroken else dataset[piece[:256]]
            into[order[start : start + len(values)]] = values
            start += len(values)
    return into


class PartWriter:
    """Fills a new group, block by block."""

    def __init__(
        self, group: h5py.Group, count: int, width: int, sparse: bool, classifies: bool, outputs: tuple[int, ...]
    ) -> None:
        self._rows = self._entries = 0
        self._y = group.create_dataset("y", (count, *outputs), np.int32 if classifies else float)
        if not sparse:
            self._X = group.create_dataset("X", (count, width), float)
            return
        self._X = group.create_group("X")
        self._X.attrs["shape"] = (count, width)
        self._X.create_dataset("indptr", (count + 1,), np.int64)[0] = 0
        for name, dtype in (("data", float), ("indices", np.int32)):
            self._X.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**14,))

    def append(self, rows: Rows, labels: Array) -> None:
        start, self._rows = self._rows, self._rows + len(labels)
        self._y[start : self._rows] = labels
        if not is_sparse(rows):
            self._X[start : self._rows] = rows
            return
        first, self._entries = self._entries, self._entries + rows.nnz
        self._X["indptr"][start + 1 : self._rows + 1] = rows.indptr[1:].astype(np.int64) + first
        for name in ("data", "indices"):
            self._X[name].resize((self._entries,))
            self._X[name][first:] = getattr(rows, name)


def overwrite(part: Part, span: slice, rows: Rows) -> None:
    """Put back rows that were read from `span`, with new values."""
    if part.sparse:
        part.X["data"][part.X["indptr"][span.start] : part.X["indptr"][span.stop]] = rows.data
    else:
        part.X[span] = rows
