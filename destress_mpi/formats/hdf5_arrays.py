"""The arrays of an HDF5 file that another program wrote, MATLAB 7.3 included."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from . import hdf5, opening
from .stored_arrays import NUMBER_KINDS, LoadedArray, NamedArrays, StoredArray


@contextmanager
def open_file(path: str) -> Iterator[h5py.File]:
    """Open an HDF5 file that may be compressed as a whole. HDF5 needs to seek, so that is unpacked in memory."""
    content = None
    if not h5py.is_hdf5(path):
        with opening.binary(path) as stream:
            content = io.BytesIO(stream.read())
    with hdf5.reading(path, content) as file:
        yield file


def _shown_name(path: str, item: h5py.Dataset | h5py.Group) -> str:
    return f"{path} ({item.name[1:]})"


class Hdf5Array(StoredArray):
    """One dataset. MATLAB stores each array `transposed`, with its axes reversed."""

    def __init__(self, path: str, dataset: h5py.Dataset, transposed: bool = False) -> None:
        self.name = _shown_name(path, dataset)
        self.shape = dataset.shape[::-1] if transposed else dataset.shape
        self.dtype = dataset.dtype
        self._path = path
        self._member = dataset.name
        self._transposed = transposed

    def blocks(self) -> Iterator[Array]:
        with open_file(self._path) as file:
            for span in self.spans():
                dataset = file[self._member]
                rows = dataset[..., span].T if self._transposed else dataset[span]
                yield rows.reshape(-1, self.width)


def hdf5_arrays(path: str) -> NamedArrays:
    """The datasets of all groups, by their paths in the file."""
    with open_file(path) as file:
        names: list[str] = []
        file.visit(names.append)
        if any("pandas_type" in file[name].attrs for name in names):
            raise InputError(f"{path} is a pandas store, whose layout only pandas reads. Save it as Parquet or CSV.")
        arrays: NamedArrays = {}
        for name in names:
            item = file[name]
            if isinstance(item, h5py.Dataset):
                is_plain = item.shape and not item.dtype.names
                arrays[name] = Hdf5Array(path, item) if is_plain else None
        return arrays


def _matlab_sparse(path: str, group: h5py.Group) -> StoredArray:
    from scipy.sparse import csc_array

    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    values = group["data"][()]
    row_indices = group["ir"][()].astype(np.int64)
    column_starts = group["jc"][()].astype(np.int64)
    return LoadedArray(_shown_name(path, group), csc_array((values, row_indices, column_starts), shape))


def _matlab_variable(path: str, item: h5py.Dataset | h5py.Group) -> StoredArray | None:
    if "MATLAB_sparse" in item.attrs and "data" in item:
        return _matlab_sparse(path, item)
    if not isinstance(item, h5py.Dataset) or item.dtype.kind not in NUMBER_KINDS:
        return None
    # Texts are stored as arrays of integers.
    if item.attrs.get("MATLAB_class") == b"char":
        return None
    return Hdf5Array(path, item, transposed=True)


def matlab_hdf5_arrays(path: str) -> NamedArrays:
    """The variables of a MATLAB 7.3 file. Names that start with # are MATLAB's own bookkeeping."""
    with open_file(path) as file:
        return {name: _matlab_variable(path, item) for name, item in file.items() if not name.startswith("#")}
