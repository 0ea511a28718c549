"""Rows whose labels are stored apart from them, in another array or another file."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats.stored_arrays import NUMBER_KINDS, StoredArray
from ..labels import as_labels
from .base import Block, Source

_TEXT_KINDS = "USO"  # numpy's letters for texts, bytes and objects


def array_labels(array: StoredArray, several: bool = False) -> Array:
    """A stored array as labels. With `several`, a matrix gives several values for each row."""
    has_rows = bool(array.shape[0])
    if len(array.shape) == 2 and not array.is_vector and array.holds_numbers and has_rows:
        if several:
            return array.whole().astype(float)
        raise InputError(
            f"{array.name} has {array.shape[1]} labels for each row. Save one class for each, or to regress on all "
            "of them add --task regression."
        )
    if (has_rows and not array.is_vector) or array.dtype.kind not in NUMBER_KINDS + _TEXT_KINDS:
        raise InputError(f"{array.name} has shape {array.shape}, but labels need one number or text for each row.")
    values = array.whole().ravel()
    if array.holds_numbers:
        return as_labels(values)
    try:
        texts = [value.decode() if isinstance(value, bytes) else str(value) for value in values.tolist()]
    except UnicodeError:
        raise InputError(f"{array.name} holds bytes that are not UTF-8. Save the labels as text.") from None
    return np.array([text.strip() for text in texts], object)


class LabelledSource(Source):
    """Another source's rows, with these labels. `origin` says where they come from, for messages."""

    def __init__(self, source: Source, labels: Array, origin: str) -> None:
        super().__init__(**vars(source.description()))
        self.label = origin
        self.test = source.test
        self._source = source
        self._labels = labels

    def blocks(self) -> Iterator[Block]:
        rows = 0
        for block in self._source.blocks():
            start = rows
            rows += len(block)
            # Rows beyond the last label are only counted, for the error.
            if rows <= len(self._labels):
                yield replace(block, labels=self._labels[start:rows])
        if rows != len(self._labels):
            raise InputError(f"{self.path} has {rows:,} rows, but {self.label} has {len(self._labels):,} labels.")
