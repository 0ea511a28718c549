"""Rows with labels from elsewhere."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats.stored_arrays import StoredArray
from ..labels import as_labels
from .base import Block, Source


def array_labels(array: StoredArray, several: bool = False) -> Array:
    """A stored array as labels. With `several`, a matrix gives several values for each row."""
    has_rows = bool(array.shape[0])
    if len(array.shape) == 2 and not array.is_vector and array.dtype.kind in "biuf" and has_rows:
        if several:
            return array.whole().astype(float)
        raise InputError(
            f"{array.name} has {array.shape[1]} labels for each row. Save one class for each, or to regress on all "
            "of them add --task regression."
        )
    if (has_rows and not array.is_vector) or array.dtype.kind not in "biufUSO":
        raise InputError(f"{array.name} has shape {array.shape}, but labels need one number or text for each row.")
    values = array.whole().ravel()
    if values.dtype.kind in "biuf":
        return as_labels(values)
    try:
        texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]
    except UnicodeError:
        raise InputError(f"{array.name} holds bytes that are not UTF-8. Save the labels as text.") from None
    return np.array([text.strip() for text in texts], object)


class Labelled(Source):
    def __init__(self, source: Source, labels: Array, origin: str) -> None:
        super().__init__(**vars(replace(source.description(), label=origin)))
        self._source, self._labels, self.test = source, labels, source.test

    def blocks(self) -> Iterator[Block]:
        rows = 0
        for block in self._source.blocks():
            rows += len(block)
            if rows <= len(self._labels):
                yield replace(block, labels=self._labels[rows - len(block) : rows])
        if rows != len(self._labels):
            raise InputError(f"{self.path} has {rows:,} rows, but {self.label} has {len(self._labels):,} labels.")
