"""HDF5 as a raw source. A prepared file gives back its raw values, so that it can be scaled anew."""

from collections.abc import Iterator
from typing import NamedTuple

import h5py
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats.hdf5_arrays import hdf5_arrays, open_file
from ...options import Reading
from .. import store
from ..labels import as_labels, class_values
from ..schema import Schema
from .base import Block, ReadContext, Source, row_numbers
from .columns import Columns, numbered
from .matrices import open_named_arrays


class _Selection(NamedTuple):
    """The positions of the training data's columns among a prepared file's numeric columns, and among its texts."""

    numeric: list[int]
    text: list[int]


def _has_column_names(schema: Schema) -> bool:
    return bool(schema.layout) and schema.layout != numbered(len(schema.layout))


class Hdf5Source(Source):
    """The datasets X and y of one group. `wanted` is the training data's schema, if these rows must follow it."""

    def __init__(self, path: str, file: h5py.File, group: str, wanted: Schema | None) -> None:
        part = store.Part(path, file[group], need_labels=False)
        super().__init__(path, "sparse" if part.sparse else "matrix")
        if part.y is not None:
            self.label = "y"
        self._group = group
        self._selection: _Selection | None = None
        # Only a prepared file has a schema.
        self._schema = Schema.read(file)
        if self._schema:
            self._describe(self._schema)
            if wanted and _has_column_names(self._schema) and _has_column_names(wanted):
                self._select_columns(wanted, numeric_count=self._schema.width)

    def _describe(self, schema: Schema) -> None:
        self.kind = schema.kind
        self.scaling = schema.scaling
        self.numeric = schema.numeric
        self.text = list(schema.categories)
        self.layout = schema.layout
        self.decimal = schema.decimal
        self.units = schema.units
        self.splits = schema.splits
        self.subject = schema.subject
        self.row_weight = schema.row_weight
        if self.label:
            self.label = schema.label
        if schema.image_shape is not None:
            self.image_shape = tuple(schema.image_shape.tolist())

    def _select_columns(self, wanted: Schema, numeric_count: int) -> None:
        """Match the columns by name, as for a table that has the numeric ones first."""
        names = [*self.numeric, *self.text]
        context = ReadContext(Reading(), schema=wanted, labelled=False)
        columns = Columns(Source(self.path), context, names, holds_numbers=[True] * len(names))
        if any(at >= numeric_count for at in columns.numeric) or any(at < numeric_count for at in columns.text):
            raise InputError(f"{self.path} and the training data disagree on which columns hold text.")
        self._selection = _Selection(columns.numeric, [at - numeric_count for at in columns.text])
        self.numeric = wanted.numeric
        self.text = list(wanted.categories)

    def blocks(self) -> Iterator[Block]:
        with open_file(self.path) as file:
            part = store.Part(self.path, file[self._group], need_labels=False)
            tags = part.tags(self._schema)
            for span in part.spans():
                numbers = part.rows(span)
                texts: list[Array] = []
                if self._schema:
                    numbers, texts = self._schema.decode(numbers)
                if self._selection:
                    numbers = numbers[:, self._selection.numeric]
                    texts = [texts[at] for at in self._selection.text]
                locations = row_numbers(span.start, span.stop - span.start)
                yield Block(numbers, texts, self._labels(part, span), locations, tags=tags[span])

    def _labels(self, part: store.Part, span: slice) -> Array | None:
        if part.y is None:
            return None
        labels = part.labels(span)
        if self._schema and self._schema.classes:
            # A prepared file stores each label as the index of its class.
            classes = as_labels(class_values(self._schema.classes))
            return classes[labels.astype(np.intp)]
        return labels


def _training_group(file: h5py.File, needs_labels: bool) -> str | None:
    """The group with the training rows, if the file is laid out as our own data files are."""
    if "train/X" in file:
        group = "train"
    elif "X" in file:
        group = "/"
    else:
        return None
    rows = file[group]["X"]
    if store.holds_images(rows):
        return None
    # The labels of a dense matrix may be one of its columns, or an array of another name.
    if needs_labels and f"{group}/y" not in file and isinstance(rows, h5py.Dataset):
        return None
    return group


def open_hdf5(path: str, context: ReadContext) -> Source:
    """A file in our own layout, or else any arrays that can be told to be rows and labels."""
    with open_file(path) as file:
        group = _training_group(file, context.labelled)
        if group:
            source = Hdf5Source(path, file, group, context.schema)
            if "test/X" in file:
                source.test = Hdf5Source(path, file, "test", context.schema)
            training = [f"{group}/{name}".lstrip("/") for name in ("X", "y", "tags")]
            source.notes += store.unused_notes(path, file, [*training, "test/X", "test/y", "test/tags", "schema"])
            return source
    return open_named_arrays(path, hdf5_arrays(path), context)
