"""HDF5 as a raw source. A prepared file gives back its raw values, so that it can be scaled anew."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from ...errors import InputError, listing
from ...options import Reading
from .. import store
from ..labels import class_values
from ..schema import Schema
from . import streams
from .base import Block, Source
from .columns import Columns, numbered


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
        super().__init__(path)
        part = store.Part(path, file[group], need_labels=False)
        self._group, self._own = group, Schema.read(file)
        self._picked: tuple[list[int], list[int]] | None = None
        self.kind, self.label = "sparse" if part.sparse else "matrix", None if part.y is None else "y"
        if not (own := self._own):
            return
        self.kind, self.scaling, self.label = own.kind, own.scaling, self.label and own.label
        self.numeric, self.text, self.layout = own.numeric, list(own.categories), own.layout
        if wanted and wanted.layout and own.layout and own.layout != numbered(len(own.layout)):
            names = [*self.numeric, *self.text]
            if wanted.layout != numbered(len(wanted.layout)):
                columns = Columns(path, names, True, Reading(), wanted, False, lambda _: True)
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
                    values = class_values(own.classes)
                    labels = values.astype(object if values.dtype.kind == "U" else float)[labels.astype(np.intp)]
                yield Block(numbers, texts, labels, np.arange(span.start, span.stop) + 1)


def open_hdf5(path: str, wanted: Schema | None) -> Source:
    with _opened(path) as file:
        if "train/X" not in file and "X" not in file:
            raise InputError(f"{path} has neither /train/X nor /X; it holds {listing(file) or 'nothing'}.")
        source = Hdf5Source(path, file, "train" if "train/X" in file else "/", wanted)
        source.test = Hdf5Source(path, file, "test", wanted) if "test/X" in file else None
        return source
