"""HDF5 as a raw source. A prepared file gives back its raw values, so that it can be scaled anew."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...options import Reading
from .. import store
from ..labels import as_labels, class_values
from ..schema import Schema
from . import streams
from .base import Block, Brief, Source
from .columns import Columns, numbered
from .matrices import open_named
from .stored_arrays import Loaded, Stored


@contextmanager
def _opened(path: str) -> Iterator[h5py.File]:
    content = None
    if not h5py.is_hdf5(path):  # compressed; HDF5 needs to seek
        with streams.binary(path) as stream:
            content = io.BytesIO(stream.read())
    with store.reading(path, content) as file:
        yield file


class Hdf5Source(Source):
    def __init__(self, path: str, file: h5py.File, group: str, wanted: Schema | None) -> None:
        part = store.Part(path, file[group], need_labels=False)
        super().__init__(path, "sparse" if part.sparse else "matrix", label=None if part.y is None else "y")
        self._group, self._own = group, Schema.read(file)
        self._picked: tuple[list[int], list[int]] | None = None
        if not (own := self._own):
            return
        self.kind, self.scaling, self.label = own.kind, own.scaling, self.label and own.label
        self.numeric, self.text, self.layout = own.numeric, list(own.categories), own.layout
        self.decimal, self.units = own.decimal, own.units
        if own.image_shape is not None:
            self.image_shape = tuple(own.image_shape.tolist())
        if wanted and all(layout and layout != numbered(len(layout)) for layout in (own.layout, wanted.layout)):
            names = [*self.numeric, *self.text]
            columns = Columns(Source(path), Brief(Reading(), wanted, False), len(names), names, lambda _: True)
            if any(at >= own.width for at in columns.numeric) or any(at < own.width for at in columns.text):
                raise InputError(f"{path} and the training data disagree on which columns hold text.")
            self._picked = columns.numeric, [at - own.width for at in columns.text]
            self.numeric, self.text = wanted.numeric, list(wanted.categories)

    def blocks(self) -> Iterator[Block]:
        with _opened(self.path) as file:
            part, own = store.Part(self.path, file[self._group], need_labels=False), self._own
            for span in part.spans():
                numbers, texts = own.decode(part.rows(span)) if own else (part.rows(span), [])
                if self._picked:
                    numbers, texts = numbers[:, self._picked[0]], [texts[at] for at in self._picked[1]]
                labels = None if part.y is None else part.labels(span)
                if labels is not None and own and own.classes:
                    labels = as_labels(class_values(own.classes))[labels.astype(np.intp)]
                yield Block(numbers, texts, labels, np.arange(span.start, span.stop) + 1)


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
        step = max(1, store.BLOCK_CELLS // max(width := math.prod(self.shape[1:]), 1))
        with _opened(self._path) as file:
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
    with _opened(path) as file:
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


def open_hdf5(path: str, brief: Brief) -> Source:
    with _opened(path) as file:
        group = "train" if "train/X" in file else "/" if "X" in file else None
        if group and store.holds_images(file[group]["X"]):
            group = None
        if group and (f"{group}/y" in file or not isinstance(file[group]["X"], h5py.Dataset) or not brief.labelled):
            source = Hdf5Source(path, file, group, brief.schema)
            source.test = Hdf5Source(path, file, "test", brief.schema) if "test/X" in file else None
            used = [f"{group}/{name}".lstrip("/") for name in "Xy"]
            source.notes += store.unused_notes(path, file, [*used, "test/X", "test/y", "schema"])
            return source
    return open_named(path, hdf5_arrays(path, False), brief)
