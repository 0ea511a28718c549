"""The HDF5 data format: /train/X and /train/y, optionally /test/X and /test/y, /schema, and `tags` in each part.

A sparse X is a group with the CSR datasets `data`, `indices` and `indptr`, and the attribute `shape`.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence

import h5py
import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arrays import Array, Rows, is_sparse
from ..errors import InputError, listing
from ..formats.blocks import BLOCK_CELLS, rows_per_block
from ..formats.hdf5 import reading
from .folders import names_several
from .labels import as_labels
from .schema import Schema
from .tags import Tags

_CSR_ARRAYS = ("data", "indices", "indptr")
_LAYOUT_ATTRIBUTES = ("encoding-type", "h5sparse_format", "format")  # where other programs say csr or csc
_INDEX_BYTES = 4  # for the column of each sparse entry in memory
_SCATTERED_ROWS = 256  # in one read: HDF5 is slow on long lists of row numbers, and each read has a cost of its own
_SPARSE_CHUNK = 2**14  # entries by which a sparse dataset grows; a small file takes a whole chunk too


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
    """Whether X has more than two axes, so that it must be converted before training."""
    return isinstance(rows, h5py.Dataset) and rows.ndim > 2


def write_notes(file: h5py.File, notes: list[str]) -> None:
    file["schema/notes"] = json.dumps(notes)


def stored_notes(path: str) -> list[str]:
    """What `prepare` noted, and what else the file holds."""
    with reading(path) as file:
        notes = []
        if "schema/notes" in file:
            notes = json.loads(file["schema/notes"][()])
        used = [f"{part}/{member}" for part in ("train", "test") for member in ("X", "y", "tags")]
        return notes + unused_notes(path, file, [*used, "schema"])


def unused_notes(path: str, file: h5py.File, used: Sequence[str]) -> list[str]:
    """A note on the datasets that are neither among the `used` members nor inside one."""
    members: list[str] = []
    file.visit(members.append)
    used_prefixes = tuple(f"{name}/" for name in used)
    others = [name for name in members if not f"{name}/".startswith(used_prefixes)]
    unused = [name for name in others if isinstance(file[name], h5py.Dataset)]
    if not unused:
        return []
    return [f"{path} also holds {listing(unused)}; not used"]


def _csr_arrays(name: str, group: h5py.Group, shape: tuple[int, ...]) -> Mapping[str, h5py.Dataset | Array]:
    """The CSR arrays of a sparse group. One that is stored by columns has to be loaded and converted."""
    height, width = shape
    declared = " ".join(str(group.attrs.get(key, "")) for key in _LAYOUT_ATTRIBUTES)
    pointers = len(group["indptr"])
    if "csc" not in declared and pointers == height + 1:
        return group
    if "csr" in declared or pointers != width + 1:
        raise InputError(f"{name} has the shape {tuple(map(int, shape))}, which its indptr of {pointers} does not fit.")
    from scipy.sparse import csc_array

    by_columns = csc_array(tuple(group[array][()] for array in _CSR_ARRAYS), shape)
    by_columns.check_format()
    by_rows = by_columns.tocsr()
    return {array: getattr(by_rows, array) for array in _CSR_ARRAYS}


class Part:
    """The rows and labels of one group, train or test. They stay on disk until some are asked for."""

    def __init__(self, path: str, group: h5py.Group, need_labels: bool = True) -> None:
        self.name = f"{path}: {group.name.rstrip('/')}"
        required = ("X", "y") if need_labels else ("X",)
        for member in required:
            if member not in group:
                raise InputError(f"{self.name}/{member} is missing. A data file needs /train/X and /train/y.")
        self._group = group
        self.X = group["X"]
        self.y = group.get("y")
        self.sparse = isinstance(self.X, h5py.Group)
        shape = self._matrix_shape()
        self.count, self.width = map(int, shape)
        if self.sparse:
            self.X = _csr_arrays(f"{self.name}/X", self.X, shape)
        self._check_sizes()

    def _matrix_shape(self) -> tuple[int, ...]:
        if self.sparse:
            shape = tuple(self.X.attrs["shape"])
            dtype = self.X["data"].dtype
        else:
            shape = self.X.shape
            dtype = self.X.dtype
        if len(shape) != 2 or not shape[1] or dtype.kind not in "biuf":
            raise InputError(f"{self.name}/X must be a matrix of numbers, but has shape {shape} and type {dtype}.")
        return shape

    def _check_sizes(self) -> None:
        limit = limits.SPARSE_INDEX + 1 if self.sparse else limits.COLUMNS
        if self.width > limit:
            raise InputError(f"{self.name}/X has {self.width:,} columns; the limit is {limit:,}.")
        if self.y is not None and (self.y.shape[:1] != (self.count,) or self.y.ndim > 2):
            raise InputError(
                f"{self.name}/y has shape {self.y.shape}; it needs one label for each of {self.count} rows."
            )

    def spans(self) -> Iterator[slice]:
        """Consecutive rows, in pieces of about one block."""
        cells_per_row: float = self.width
        if self.sparse:
            cells_per_row = len(self.X["data"]) / max(self.count, 1)
        step = max(1, int(BLOCK_CELLS / max(cells_per_row, 1)))
        for start in range(0, self.count, step):
            yield slice(start, min(start + step, self.count))

    def bytes_as(self, dtype: DTypeLike) -> int:
        """The memory that all the rows would take with this type."""
        value_bytes = np.dtype(dtype).itemsize
        if self.sparse:
            return len(self.X["data"]) * (value_bytes + _INDEX_BYTES)
        return self.count * self.width * value_bytes

    def rows(self, chosen: Array | slice, dtype: DTypeLike = float) -> Rows:
        """Read the rows with these distinct numbers, in their order."""
        numbers = self._row_numbers(chosen)
        if self.sparse:
            return self._sparse_rows(numbers, dtype)
        return _read_rows(self.X, numbers, self.X.shape[1:], dtype)

    def labels(self, chosen: Array | slice) -> Array:
        """Read the labels of the rows with these distinct numbers, in their order."""
        numbers = self._row_numbers(chosen)
        outputs = self.y.shape[1:]
        if h5py.check_string_dtype(self.y.dtype) is not None:
            labels = _read_rows(self.y.asstr("utf-8"), numbers, outputs, object)
        elif self.y.dtype.kind in "iu":  # Long integers would lose digits if they were read as floats.
            labels = as_labels(_read_rows(self.y, numbers, outputs, self.y.dtype))
        else:
            labels = _read_rows(self.y, numbers, outputs, float)
        if outputs == (1,):
            return labels[:, 0]
        return labels

    def tags(self, schema: Schema | None) -> Tags:
        """Of all rows. Only a prepared file has any."""
        if not schema:
            return Tags()
        return Tags(**{name: dataset[()] for name, dataset in self._group.get("tags", {}).items()})

    def overwrite(self, span: slice, rows: Rows) -> None:
        """Put back rows that were read from `span`, with new values."""
        if self.sparse:
            pointers = self.X["indptr"]
            self.X["data"][pointers[span.start] : pointers[span.stop]] = rows.data
        else:
            self.X[span] = rows

    def _row_numbers(self, chosen: Array | slice) -> Array:
        if isinstance(chosen, slice):
            return np.arange(*chosen.indices(self.count))
        return chosen

    def _sparse_range(self, first: int, last: int, dtype: DTypeLike) -> Rows:
        """The rows from `first` to `last`, both included."""
        from scipy.sparse import csr_array

        pointers = self.X["indptr"][first : last + 2]
        entries = slice(pointers[0], pointers[-1])
        data = self.X["data"][entries]
        indices = self.X["indices"][entries]
        with np.errstate(over="ignore"):
            rows = csr_array((data.astype(dtype), indices, pointers - pointers[0]), (len(pointers) - 1, self.width))
        rows.check_format()  # scipy would read out of bounds on a damaged index.
        return rows

    def _sparse_rows(self, numbers: Array, dtype: DTypeLike) -> Rows:
        """A row is too short to be worth a read of its own, so bounded ranges are read and sifted."""
        from scipy.sparse import csr_array, vstack

        order = np.argsort(numbers, kind="stable")
        ascending = numbers[order]
        pieces = [csr_array((0, self.width), dtype=dtype)]
        for span in self.spans():
            low, high = np.searchsorted(ascending, [span.start, span.stop])
            wanted = ascending[low:high]
            if not len(wanted):
                continue
            piece = self._sparse_range(wanted[0], wanted[-1], dtype)
            if len(wanted) != piece.shape[0]:
                piece = piece[wanted - wanted[0]]
            pieces.append(piece)
        rows = vstack(pieces, "csr")
        if not np.array_equal(ascending, numbers):
            rows = rows[np.argsort(order)]

        index_type = np.int32 if rows.nnz < 2**31 else np.int64
        rows.indices = rows.indices.astype(index_type, copy=False)
        rows.indptr = rows.indptr.astype(index_type)
        return rows


def _read_rows(dataset: h5py.Dataset, numbers: Array, row_shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`dataset[numbers]` as this type. HDF5 itself takes row numbers only in ascending order."""
    rows = np.empty((len(numbers), *row_shape), dtype)
    order = np.argsort(numbers, kind="stable")
    ascending = numbers[order]
    step = rows_per_block(math.prod(row_shape), BLOCK_CELLS)
    done = 0
    with np.errstate(over="ignore"):  # What does not fit float32 becomes infinite, and is refused as that.
        while done < len(numbers):
            wanted = ascending[done : done + step]
            consecutive = wanted[-1] - wanted[0] == len(wanted) - 1
            selection = slice(wanted[0], wanted[-1] + 1) if consecutive else wanted[:_SCATTERED_ROWS]
            values = dataset[selection]
            rows[order[done : done + len(values)]] = values
            done += len(values)
    return rows


class PartWriter:
    """Fills a new group with `count` rows of this schema, block by block. `outputs` is the shape of a row's labels."""

    def __init__(self, group: h5py.Group, count: int, schema: Schema, outputs: tuple[int, ...]) -> None:
        self._group = group
        self._rows_written = 0
        self._entries_written = 0  # of a sparse X
        label_type = np.int32 if schema.classes else float
        self._y = group.create_dataset("y", (count, *outputs), label_type)
        shape = (count, schema.features)
        if schema.kind == "sparse":
            self._X = _create_sparse(group, shape)
        else:
            self._X = group.create_dataset("X", shape, float)

    def append(self, rows: Rows, labels: Array, tags: Tags) -> None:
        start = self._rows_written
        end = start + len(labels)
        self._y[start:end] = labels
        for name, values in tags.arrays().items():
            self._group.require_dataset(f"tags/{name}", self._y.shape[:1], values.dtype)[start:end] = values
        if is_sparse(rows):
            self._append_sparse(rows, start, end)
        else:
            self._X[start:end] = rows
        self._rows_written = end

    def _append_sparse(self, rows: Rows, start: int, end: int) -> None:
        first_entry = self._entries_written
        self._entries_written += rows.nnz
        self._X["indptr"][start + 1 : end + 1] = rows.indptr[1:].astype(np.int64) + first_entry
        for name, values in (("data", rows.data), ("indices", rows.indices)):
            self._X[name].resize((self._entries_written,))
            self._X[name][first_entry:] = values


def _create_sparse(group: h5py.Group, shape: tuple[int, int]) -> h5py.Group:
    """An X with no entries yet, whose datasets can grow."""
    X = group.create_group("X")
    X.attrs["shape"] = shape
    pointers = X.create_dataset("indptr", (shape[0] + 1,), np.int64)
    pointers[0] = 0
    for name, dtype in (("data", float), ("indices", np.int32)):
        X.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(_SPARSE_CHUNK,))
    return X
