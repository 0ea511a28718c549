"""The arrays of an HDF5 file that another program wrote, MATLAB 7.3 included."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from . import hdf5, streams
from .blocks import BLOCK_CELLS
from .stored_arrays import Loaded, Stored


@contextmanager
def open_file(path: str) -> Iterator[h5py.File]:
    content = None
    if not h5py.is_hdf5(path):  # compressed; HDF5 needs to seek
        with streams.binary(path) as stream:
            content = io.BytesIO(stream.read())
    with hdf5.reading(path, content) as file:
        yield file


class Dataset(Stored):
    """MATLAB stores each array with its axes reversed."""

    def __init__(self, path: str, dataset: h5py.Dataset, matlab: bool) -> None:
        self._path, self._member, self._matlab = path, dataset.name, matlab
        self.name, self.shape, self.dtype = (
            f"{path} ({dataset.name[1:]})",
            dataset.shape[:: -1 if matlab else 1],
            dataset.dtype,
        )

    def blocks(self) -> Iterator[Any]:
        step = max(1, BLOCK_CELLS // max(width := math.prod(self.shape[1:]), 1))
        with open_file(self._path) as file:
            for span in (slice(start, start + step) for start in range(0, self.shape[0], step)):
                yield (file[self._member][..., span].T if self._matlab else file[self._member][span]).reshape(-1, width)


def _matlab_array(path: str, item: Any) -> Stored | None:
    if "MATLAB_sparse" in item.attrs and "data" in item:
        from scipy.sparse import csc_array

        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        arrays = item["data"][()], item["ir"][()].astype(np.int64), item["jc"][()].astype(np.int64)
        return Loaded(f"{path} ({item.name[1:]})", csc_array(arrays, shape))
    plain = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char"
    return Dataset(path, item, True) if plain else None


def hdf5_arrays(path: str, matlab: bool) -> dict[str, Stored | None]:
    with open_file(path) as file:
        if matlab:
            return {name: _matlab_array(path, item) for name, item in file.items() if not name.startswith("#")}
        names: list[str] = []
        file.visit(names.append)
        if any("pandas_type" in file[name].attrs for name in names):
            raise InputError(f"{path} is a pandas store, whose layout only pandas reads. Save it as Parquet or CSV.")
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        return {
            name: Dataset(path, item, False) if item.shape and not item.dtype.names else None
            for name, item in datasets.items()
        }
