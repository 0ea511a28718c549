"""Binary arrays: IDX, NPY and NPZ."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...options import Reading
from ..schema import Schema
from ..store import BLOCK_CELLS
from . import streams
from .base import Block, Source
from .columns import Columns, numbered

IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
NPY_MAGIC = b"\x93NUMPY"
_ROW_NAMES = ("x", "x_train", "train_x", "features", "data", "images", "arr_0")
_LABEL_NAMES = ("y", "y_train", "train_y", "labels", "label", "target", "arr_1")


def is_matrix(head: bytes) -> bool:
    return head.startswith(NPY_MAGIC) or (len(head) >= 8 and head[:2] == b"\0\0" and head[2] in IDX_TYPES)


class ArrayFile:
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

    def labels(self) -> Array:
        if math.prod(self.shape[1:]) != 1 or self.dtype.kind not in "biufUS":
            raise InputError(f"{self.name} has shape {self.shape}, but labels need one number or text for each row.")
        values = np.concatenate([np.empty((0, 1), self.dtype), *self.blocks()]).ravel()
        return values.astype(str).astype(object) if self.dtype.kind in "US" else values.astype(float)


class MatrixSource(Source):
    """Rows of numbers. In a 2-D NPY array one column may be the label; all else is features."""

    def __init__(self, path: str, array: ArrayFile, reading: Reading, schema: Schema | None, labelled: bool) -> None:
        super().__init__(path)
        self.array, width = array, math.prod(array.shape[1:])
        if array.dtype.kind not in "biuf" or (array.idx and len(array.shape) < 2):
            raise InputError(f"{array.name} is no matrix of numbers: its shape is {array.shape}. Is it the labels?")
        if width > limits.COLUMNS:
            raise InputError(f"{array.name} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
        if reading.categorical and schema is None:
            raise InputError(f"--categorical works on text tables and Parquet, but {path} is an array.")
        self.columns = None
        if array.idx or len(array.shape) > 2:
            self.kind = "image"
        elif labelled or reading.drop or (schema and schema.width != width):
            self.columns = Columns(path, numbered(width), False, reading, schema, labelled, lambda _: True)
            self.columns.describe(self)

    def blocks(self) -> Iterator[Block]:
        done = 0
        for rows in self.array.blocks():
            places, done, labels = np.arange(done, done + len(rows)) + 1, done + len(rows), None
            if self.columns:
                labels = None if self.columns.label is None else rows[:, self.columns.label].astype(float)
                rows = rows[:, self.columns.numeric]
            yield Block(rows.astype(float), [], labels, places)


class SparseNpzSource(Source):
    """What scipy.sparse.save_npz writes."""

    kind = "sparse"

    def blocks(self) -> Iterator[Block]:
        from scipy.sparse import csr_array, load_npz

        with streams.binary(self.path) as stream:
            try:
                rows = load_npz(stream)
                if hasattr(rows, "check_format"):
                    rows.check_format()
            except (ValueError, KeyError) as error:
                raise InputError(f"{self.path} is a damaged sparse matrix: {error}") from error
        if rows.shape[1] > limits.SPARSE_INDEX + 1:
            raise InputError(f"{self.path} has {rows.shape[1]:,} columns; the limit is {limits.SPARSE_INDEX:,}.")
        rows = csr_array(rows, dtype=float)
        rows.sum_duplicates()
        yield Block(rows, [], None, np.arange(rows.shape[0]) + 1)


def open_npz(path: str, reading: Reading, schema: Schema | None, labelled: bool) -> Source:
    from .label_file import Labelled

    with streams.binary(path) as stream:
        names = zipfile.ZipFile(stream).namelist()
    members = {name.removesuffix(".npy").lower(): name for name in names if name.endswith(".npy")}
    if not members:
        raise InputError(f"{path} is a zip archive or a workbook, not an NPZ file. Unpack it, or save it as CSV.")
    if {"format", "shape", "data"} <= set(members):
        return SparseNpzSource(path)

    def part(row_names: tuple[str, ...], label_names: tuple[str, ...]) -> Source | None:
        rows, labels = (next((members[n] for n in group if n in members), None) for group in (row_names, label_names))
        if rows is None:
            return None
        source = MatrixSource(path, ArrayFile(path, rows), reading, schema, labelled and not labels)
        if labels and reading.label and not schema:
            raise InputError(f"{path} has its labels in {labels}, so --label does not apply to it.")
        return Labelled(source, ArrayFile(path, labels).labels(), labels) if labels and labelled else source

    train = part(tuple(members) if len(members) == 1 else _ROW_NAMES, () if len(members) == 1 else _LABEL_NAMES)
    if train is None:
        raise InputError(f"{path} holds the arrays {listing(members)}. Name them X and y, or x_train and y_train.")
    train.test = part(("x_test", "test_x"), ("y_test", "test_y"))
    return train
