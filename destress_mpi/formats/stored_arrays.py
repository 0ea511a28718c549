"""Arrays that a file holds, given out a block of flat rows at a time."""

import io
import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from .. import limits
from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from . import opening
from .blocks import rows_per_block

NUMBER_KINDS = "biuf"  # numpy's letters for truth values, integers and floats
_NPY_SIGNATURE = b"\x93NUMPY"
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


class StoredArray:
    """An array in a file. Its first axis counts the rows, and the others are flattened."""

    name: str  # for messages
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    sparse = False
    is_idx = False  # IDX is the format of MNIST, so its rows are images

    def blocks(self) -> Iterator[Rows]:
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of values in a row."""
        return math.prod(self.shape[1:])

    @property
    def is_vector(self) -> bool:
        """Whether at most one axis is longer than 1."""
        return bool(self.shape) and max(self.shape) == math.prod(self.shape)

    @property
    def holds_numbers(self) -> bool:
        return self.dtype.kind in NUMBER_KINDS

    def spans(self) -> Iterator[slice]:
        """The rows of each block."""
        count = self.shape[0]
        step = rows_per_block(self.width)
        for start in range(0, count, step):
            yield slice(start, min(start + step, count))

    def whole(self) -> Array:
        """All rows as one dense matrix."""
        blocks = [block.toarray() if self.sparse else block for block in self.blocks()]
        if not blocks:
            return np.empty((0, 1), self.dtype)
        return np.concatenate(blocks)


NamedArrays = dict[str, StoredArray | None]  # a file's members; None stands for one that is no plain array


class LoadedArray(StoredArray):
    """An array, dense or sparse, that is in memory since its format cannot be streamed."""

    def __init__(self, name: str, values: Rows) -> None:
        self.name = name
        self.shape = values.shape
        self.dtype = values.dtype
        self.sparse = is_sparse(values)
        self._values = values
        if self.sparse and self.shape[0] - values.nnz > limits.EMPTY_ROWS:
            raise InputError(
                f"{name} declares {self.shape[0]:,} rows, and values for at most {values.nnz:,}. "
                f"The limit is {limits.EMPTY_ROWS:,} empty rows."
            )

    def blocks(self) -> Iterator[Rows]:
        if self.sparse:
            yield self._as_csr()
            return
        for span in self.spans():
            yield self._values[span].reshape(-1, self.width)

    def _as_csr(self) -> Rows:
        from scipy.sparse import csr_array

        # scipy would read out of bounds on a damaged index.
        if hasattr(self._values, "check_format"):
            try:
                self._values.check_format()
            except ValueError as error:
                raise InputError(f"{self.name} is a damaged sparse matrix: {error}") from error
        rows = csr_array(self._values, dtype=float)
        rows.sum_duplicates()
        return rows


class ArrayFile(StoredArray):
    """An IDX or NPY array, or one member of an NPZ, read in order without loading all of it."""

    def __init__(self, path: str, member: str | None = None) -> None:
        self.name = f"{path} ({member})" if member else path
        self._path = path
        self._member = member
        self._fortran_order = False
        with self._open():
            if self.dtype.hasobject or self.dtype.names or not self.shape:
                raise InputError(f"{self.name} holds pickled objects, records or one value. Save a plain array.")

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        """Read the header, and give the stream at the first value."""
        with opening.binary(self._path) as stream:
            if self._member:
                stream = zipfile.ZipFile(stream).open(self._member)  # noqa: SIM115
            try:
                self._read_header(stream)
            except (ValueError, LookupError, struct.error) as error:
                raise InputError(f"{self.name} has a damaged header: {error}") from error
            yield stream

    def _read_header(self, stream: IO[bytes]) -> None:
        start = stream.read(4)
        self.is_idx = not _NPY_SIGNATURE.startswith(start)
        if self.is_idx:
            # Two zero bytes, the type and the number of axes are followed by each axis's length.
            axes = start[3]
            self.shape = struct.unpack(f">{axes}I", stream.read(4 * axes))
            self.dtype = np.dtype(_IDX_TYPES[start[2]])
            return
        # The signature's last two bytes are followed by two for the version.
        major_version = stream.read(4)[2]
        npy = np.lib.format
        read = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
        self.shape, self._fortran_order, self.dtype = read(stream)

    def blocks(self) -> Iterator[Array]:
        """Flat rows. An array in Fortran order has no row on disk, so it is loaded whole."""
        with self._open() as stream:
            if self._fortran_order:
                whole = self._read(stream, math.prod(self.shape)).reshape(self.shape, order="F")
                yield from LoadedArray(self.name, whole).blocks()
                return
            for span in self.spans():
                rows = span.stop - span.start
                yield self._read(stream, rows * self.width).reshape(rows, self.width)
            if stream.read(1):
                raise InputError(f"{self.name} is longer than its header says: the shape there is {self.shape}.")

    def _read(self, stream: IO[bytes], count: int) -> Array:
        size = count * self.dtype.itemsize
        content = stream.read(size)
        if len(content) < size:
            raise InputError(f"{self.name} is cut short: its header promises the shape {self.shape}.")
        return np.frombuffer(content, self.dtype)


def matrix_market(path: str) -> StoredArray:
    from scipy.io import mmread

    try:
        text = opening.Text.of(path, None, notes=[], has_encoding_option=False)
        values = mmread(io.BytesIO("".join(text.lines()).encode()))
    except (ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"cannot read {path} as Matrix Market: {error}") from error
    return LoadedArray(path, values)


def _sparse_npz(path: str, stream: IO[bytes]) -> StoredArray:
    from scipy.sparse import load_npz

    try:
        stream.seek(0)
        values = load_npz(stream)
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is a damaged sparse matrix: {error}") from error
    return LoadedArray(path, values)


def npz_arrays(path: str) -> NamedArrays:
    """The members of an NPZ file. Those that scipy saved as one sparse matrix give that matrix, named X."""
    with opening.binary(path) as stream:
        members = {name.removesuffix(".npy"): name for name in zipfile.ZipFile(stream).namelist()}
        if {"format", "shape", "data"} <= set(members):
            return {"X": _sparse_npz(path, stream)}
    arrays: NamedArrays = {}
    for name, member in members.items():
        try:
            arrays[name] = ArrayFile(path, member)
        except InputError:
            arrays[name] = None
    return arrays
