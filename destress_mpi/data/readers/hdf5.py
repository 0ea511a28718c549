"""HDF5 as a raw source. A prepared file gives back its raw values, so that it can be scaled anew."""

from collections.abc import Iterator

import h5py
import numpy as np

from ...errors import InputError
from ...formats.hdf5_arrays import hdf5_arrays, open_file
from ...options import Reading
from .. import store
from ..labels import as_labels, class_values
from ..schema import Schema
from .base import Block, ReadContext, Source
from .columns import Columns, numbered
from .matrices import open_named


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
            columns = Columns(Source(path), ReadContext(Reading(), wanted, False), len(names), names, lambda _: True)
            if any(at >= own.width for at in columns.numeric) or any(at < own.width for at in columns.text):
                raise InputError(f"{path} and the training data disagree on which columns hold text.")
            self._picked = columns.numeric, [at - own.width for at in columns.text]
            self.numeric, self.text = wanted.numeric, list(wanted.categories)

    def blocks(self) -> Iterator[Block]:
        with open_file(self.path) as file:
            part, own = store.Part(self.path, file[self._group], need_labels=False), self._own
            for span in part.spans():
                numbers, texts = own.decode(part.rows(span)) if own else (part.rows(span), [])
                if self._picked:
                    numbers, texts = numbers[:, self._picked[0]], [texts[at] for at in self._picked[1]]
                labels = None if part.y is None else part.labels(span)
                if labels is not None and own and own.classes:
                    labels = as_labels(class_values(own.classes))[labels.astype(np.intp)]
                yield Block(numbers, texts, labels, np.arange(span.start, span.stop) + 1)


def open_hdf5(path: str, context: ReadContext) -> Source:
    with open_file(path) as file:
        group = "train" if "train/X" in file else "/" if "X" in file else None
        if group and store.holds_images(file[group]["X"]):
            group = None
        if group and (f"{group}/y" in file or not isinstance(file[group]["X"], h5py.Dataset) or not context.labelled):
            source = Hdf5Source(path, file, group, context.schema)
            source.test = Hdf5Source(path, file, "test", context.schema) if "test/X" in file else None
            used = [f"{group}/{name}".lstrip("/") for name in "Xy"]
            source.notes += store.unused_notes(path, file, [*used, "test/X", "test/y", "schema"])
            return source
    return open_named(path, hdf5_arrays(path), context)
