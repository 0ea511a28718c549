"""Arrays that a file holds, given out a block of flat rows at a time."""

import io
import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from . import streams
from .blocks import BLOCK_CELLS
from .recognition import IDX_TYPES

NPY_MAGIC = b"\x93NUMPY"
EMPTY_ROWS = 10_000_000  # of a sparse matrix. They take memory, though a header of a few bytes can declare any number


class Stored:
    name: str  # for messages
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    sparse = idx = False

    def blocks(self) -> Iterator[Rows]:
        raise NotImplementedError

    @property
    def is_vector(self) -> bool:
        return bool(self.shape) and max(self.shape) == math.prod(self.shape)

    def whole(self) -> Array:
        blocks = [block.toarray() if self.sparse else block for block in self.blocks()]
        return np.concatenate(blocks) if blocks else np.empty((0, 1), self.dtype)


class Loaded(Stored):
    """An array, dense or sparse, that cannot be streamed."""

    def __init__(self, name: str, values: Any) -> None:
        self.name, self._values, self.shape, self.dtype = name, values, values.shape, values.dtype
        self.sparse = is_sparse(values)
        if self.sparse and self.shape[0] - values.nnz > EMPTY_ROWS:
            raise InputError(
                f"{name} declares {self.shape[0]:,} rows, and values for at most {values.nnz:,}. "
                f"The limit is {EMPTY_ROWS:,} empty rows."
            )

    def blocks(self) -> Iterator[Rows]:
        if self.sparse:
            from scipy.sparse import csr_array

            try:
                getattr(self._values, "check_format", bool)()  # scipy would read out of bounds on a damaged index
            except ValueError as error:
                raise InputError(f"{self.name} is a damaged sparse matrix: {error}") from error
            (rows := csr_array(self._values, dtype=float)).sum_duplicates()
            yield rows
            return
        step = max(1, BLOCK_CELLS // max(width := math.prod(self.shape[1:]), 1))
        yield from (self._values[at : at + step].reshape(-1, width) for at in range(0, self.shape[0], step))


class ArrayFile(Stored):
    """An IDX or NPY array, or one member of an NPZ, read in order without loading all of it."""

    def __init__(self, path: str, member: str | None = None) -> None:
        self.path, self.member = path, member
        self.name = f"{path} ({member})" if member else path
        with self._open():
            if self.dtype.hasobject or self.dtype.names or not self.shape:
                raise InputError(f"{self.name} holds pickled objects, records or one value. Save a plain array.")

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with streams.binary(self.path) as outer:
            stream = zipfile.ZipFile(outer).open(self.member) if self.member else outer  # noqa: SIM115
            try:
                start = stream.read(4)
                self.idx = not NPY_MAGIC.startswith(start)
                if self.idx:
                    self.shape = struct.unpack(f">{start[3]}I", stream.read(4 * start[3]))
                    self.dtype, self.fortran = np.dtype(IDX_TYPES[start[2]]), False
                else:
                    npy = np.lib.format
                    header = npy.read_array_header_1_0 if stream.read(4)[2] == 1 else npy.read_array_header_2_0
                    self.shape, self.fortran, self.dtype = header(stream)
            except (ValueError, LookupError, struct.error) as error:
                raise InputError(f"{self.name} has a damaged header: {error}") from error
            yield stream

    def blocks(self) -> Iterator[Array]:
        """Flat rows. An array in Fortran order has no row on disk, so it is loaded whole."""
        count, width = self.shape[0], math.prod(self.shape[1:])
        step = max(1, BLOCK_CELLS // max(width, 1))
        with self._open() as stream:
            if self.fortran:
                whole = self._read(stream, count * width).reshape(self.shape, order="F")
                yield from (whole[start : start + step].reshape(-1, width) for start in range(0, count, step))
                return
            for start in range(0, count, step):
                rows = min(step, count - start)
                yield self._read(stream, rows * width).reshape(rows, width)
            if stream.read(1):
                raise InputError(f"{self.name} is longer than its header says: the shape there is {self.shape}.")

    def _read(self, stream: IO[bytes], count: int) -> Array:
        content = stream.read(count * self.dtype.itemsize)
        if len(content) < count * self.dtype.itemsize:
            raise InputError(f"{self.name} is cut short: its header promises the shape {self.shape}.")
        return np.frombuffer(content, self.dtype)


def matrix_market(path: str) -> Stored:
    from scipy.io import mmread

    try:
        values = mmread(io.BytesIO("".join(streams.Text.of(path, None, [], False).lines()).encode()))
    except (ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"cannot read {path} as Matrix Market: {error}") from error
    return Loaded(path, values)


def npz_arrays(path: str) -> dict[str, Stored | None]:
    """By name; None for one that holds no plain array."""
    with streams.binary(path) as stream:
        members = {name.removesuffix(".npy"): name for name in zipfile.ZipFile(stream).namelist()}
        if {"format", "shape", "data"} <= set(members):
            from scipy.sparse import load_npz

            try:
                stream.seek(0)
                values = load_npz(stream)
            except (ValueError, KeyError) as error:
                raise InputError(f"{path} is a damaged sparse matrix: {error}") from error
            return {"X": Loaded(path, values)}
    found: dict[str, Stored | None] = dict.fromkeys(members)
    for name, member in members.items():
        with suppress(InputError):
            found[name] = ArrayFile(path, member)
    return found
