"""Arrays as rows and labels, and finding those among the named arrays of one file."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...formats.spelling import class_name
from ...formats.stored_arrays import NamedArrays, StoredArray
from ..labels import as_labels
from ..tags import Tags, subjects_in
from .base import Block, ReadContext, Source, row_numbers
from .columns import Columns
from .labelled import LabelledSource, array_labels

# Patterns for the names of arrays, the likeliest first. numpy.savez calls unnamed arrays arr_0, arr_1 and so on.
_ROW_NAMES = ("x", "features?", "fea", "data", "images?", "inputs?")
_LABEL_NAMES = ("y", "labels?", "targets?", "class", "gnd")
_TRAINING_AFFIX = "train|tr|"  # or none
_TEST_AFFIX = "test|te"


def _kind_of(array: StoredArray) -> str:
    if array.sparse:
        return "sparse"
    if array.is_idx or len(array.shape) > 2:
        return "image"
    return "matrix"


def _check_matrix(array: StoredArray) -> None:
    if not array.holds_numbers or (array.is_idx and len(array.shape) < 2):
        raise InputError(f"{array.name} is no matrix of numbers: its shape is {array.shape}. Is it the labels?")
    if not array.width:
        raise InputError(f"{array.name} has no feature: its shape is {array.shape}.")
    limit = limits.SPARSE_INDEX + 1 if array.sparse else limits.COLUMNS
    if array.width > limit:
        raise InputError(f"{array.name} has {array.width:,} columns; the limit is {limit:,}.")


def _as_texts(column: Array) -> Array:
    texts = [str(value) if isinstance(value, int) else class_name(value) for value in column.tolist()]
    return np.array(texts, object)


class MatrixSource(Source):
    """Rows of numbers. In a dense 2-D array one column may be the label; all else is features."""

    def __init__(self, path: str, array: StoredArray, context: ReadContext) -> None:
        super().__init__(path, _kind_of(array))
        _check_matrix(array)
        schema = context.schema
        if context.reading.categorical and schema is None:
            raise InputError(f"--categorical works on tables, but {path} is an array. Leave it out.")
        self._array = array
        self._columns = None
        differs_from_schema = schema and schema.width != array.width
        reading = context.reading
        sets_columns_aside = reading.drop or reading.subject or reading.row_weight or context.keep
        picks_columns = context.labelled or sets_columns_aside or differs_from_schema
        if self.kind == "matrix" and picks_columns:
            self._columns = Columns(self, context, header=None, holds_numbers=[True] * array.width)

    def blocks(self) -> Iterator[Block]:
        done = 0
        for rows in self._array.blocks():
            yield self._block(rows, row_numbers(done, rows.shape[0]))
            done += rows.shape[0]

    def _block(self, rows: Array, locations: Array) -> Block:
        columns = self._columns
        if not columns:
            return Block(rows.astype(float), texts=[], labels=None, locations=locations)
        return Block(
            numbers=rows[:, columns.numeric].astype(float),
            texts=[_as_texts(rows[:, at]) for at in columns.text],
            labels=None if columns.label is None else as_labels(rows[:, columns.label]),
            locations=locations,
            copied=[_as_texts(rows[:, at]) for at in columns.copied],
            tags=Tags(
                weights=None if columns.weight is None else rows[:, columns.weight].astype(float),
                subjects=None if columns.subject is None else subjects_in(rows[:, columns.subject]),
            ),
        )


class _Names(NamedTuple):
    """The names of the arrays that hold the training data, or the test data."""

    rows: str | None
    labels: str | None


def _find(arrays: Mapping[str, StoredArray], patterns: tuple[str, ...], affix: str) -> str | None:
    """The array with one of these names and the affix before or after it, as in x_train or test/labels."""
    for pattern in patterns:
        for name in arrays:
            if re.fullmatch(rf"{pattern}[_/]?({affix})|({affix})[_/]?{pattern}", name, re.IGNORECASE):
                return name
    return None


def _training_names(path: str, arrays: Mapping[str, StoredArray], notes: list[str]) -> _Names:
    """Where the names do not tell, the shapes may."""
    if len(arrays) == 1:
        return _Names(next(iter(arrays)), None)
    rows = _find(arrays, (*_ROW_NAMES, "arr_0"), _TRAINING_AFFIX)
    labels = _find(arrays, (*_LABEL_NAMES, "arr_1"), _TRAINING_AFFIX)
    matrices = [name for name, array in arrays.items() if not array.is_vector]
    if not rows and len(matrices) == 1:
        rows = matrices[0]
        notes.append(f"{path}: its only matrix, {rows}, was taken for the rows")
    if rows and not labels:
        vectors = [name for name, array in arrays.items() if array.is_vector and name != rows]
        fitting = [name for name in vectors if max(arrays[name].shape) == arrays[rows].shape[0]]
        if len(fitting) == 1:
            labels = fitting[0]
            notes.append(f"{path}: {labels}, with a value for each row, was taken for the labels")
    return _Names(rows, labels)


def _test_names(arrays: Mapping[str, StoredArray]) -> _Names:
    rows = _find(arrays, _ROW_NAMES, _TEST_AFFIX)
    if not rows:
        return _Names(None, None)
    return _Names(rows, _find(arrays, _LABEL_NAMES, _TEST_AFFIX))


def _open_pair(
    path: str, arrays: Mapping[str, StoredArray], rows: str, labels: str | None, context: ReadContext
) -> Source:
    if not labels:
        return MatrixSource(path, arrays[rows], context)
    source = MatrixSource(path, arrays[rows], replace(context, labelled=False))
    if context.reading.label and not context.schema:
        raise InputError(f"{path} has its labels in {labels}, so --label does not apply to it.")
    if not context.labelled:
        return source
    values = array_labels(arrays[labels], several=context.reading.task == "regression")
    return LabelledSource(source, values, origin=labels)


def open_named_arrays(path: str, members: NamedArrays, context: ReadContext) -> Source:
    """The training rows and labels among a file's arrays, with any test rows as the source's `test`."""
    arrays = {name: array for name, array in members.items() if array}
    notes: list[str] = []
    training = _training_names(path, arrays, notes)
    test = _test_names(arrays)
    unused = [name for name in members if name not in (*training, *test)]
    # The last column must not be taken for the labels while they may be in an array that was not understood.
    labels_unclear = unused and not training.labels and context.labelled and not context.reading.label
    if not training.rows or labels_unclear:
        described = []
        for name, array in members.items():
            shape = array.shape if array else "(no plain array)"
            described.append(f"{name} {shape}")
        held = listing(described)
        raise InputError(f"{path} holds {held or 'nothing'}. Save plain arrays named X and y, or x_train and y_train.")

    source = _open_pair(path, arrays, training.rows, training.labels, context)
    if test.rows:
        test_context = context
        if training.labels and not test.labels and arrays[test.rows].width == arrays[training.rows].width:
            test_context = replace(context, labelled=False)  # All its columns are features, so none is the label.
        source.test = _open_pair(path, arrays, test.rows, test.labels, test_context)
    if training.labels and not context.labelled and not context.predicting:
        # A file of labels takes their place.
        unused.append(training.labels)
    source.notes += notes
    if unused:
        source.notes.append(f"{path} also holds {listing(unused)}; not used")
    return source
