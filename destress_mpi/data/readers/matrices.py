"""Arrays as rows and labels, and finding those among the named arrays of one file."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ... import limits
from ...errors import InputError, listing
from ...formats.spelling import class_name
from ...formats.stored_arrays import StoredArray
from ..labels import as_labels
from .base import Block, ReadContext, Source
from .columns import Columns
from .labelled import Labelled, array_labels

_ROWS, _LABELS = "x|features?|fea|data|images?|inputs?", "y|labels?|targets?|class|gnd"


class MatrixSource(Source):
    """Rows of numbers. In a dense 2-D array one column may be the label; all else is features."""

    def __init__(self, path: str, array: StoredArray, context: ReadContext) -> None:
        super().__init__(
            path, "sparse" if array.sparse else "image" if array.is_idx or len(array.shape) > 2 else "matrix"
        )
        self.array, self.columns, width, schema = array, None, math.prod(array.shape[1:]), context.schema
        if array.dtype.kind not in "biuf" or (array.is_idx and len(array.shape) < 2):
            raise InputError(f"{array.name} is no matrix of numbers: its shape is {array.shape}. Is it the labels?")
        if not width:
            raise InputError(f"{array.name} has no feature: its shape is {array.shape}.")
        if width > (limit := limits.SPARSE_INDEX + 1 if array.sparse else limits.COLUMNS):
            raise InputError(f"{array.name} has {width:,} columns; the limit is {limit:,}.")
        if context.reading.categorical and schema is None:
            raise InputError(f"--categorical works on tables, but {path} is an array. Leave it out.")
        if self.kind == "matrix" and (
            context.labelled or context.reading.drop or context.keep or (schema and schema.width != width)
        ):
            self.columns = Columns(self, context, width, None, lambda _: True)

    def blocks(self) -> Iterator[Block]:
        done, columns = 0, self.columns
        for rows in self.array.blocks():
            places, done = done + 1 + np.arange(rows.shape[0]), done + rows.shape[0]
            if not columns:
                yield Block(rows.astype(float), [], None, places)
                continue
            texts, copied = (
                [
                    np.array([str(v) if isinstance(v, int) else class_name(v) for v in rows[:, at].tolist()], object)
                    for at in group
                ]
                for group in (columns.text, columns.copied)
            )
            labels = None if columns.label is None else as_labels(rows[:, columns.label])
            yield Block(rows[:, columns.numeric].astype(float), texts, labels, places, copied)


def _find(arrays: Mapping[str, StoredArray], names: str, part: str) -> str | None:
    """The array with one of these names, alone or joined to the name of a part."""
    for name in names.split("|"):
        pattern = rf"{name}[_/]?({part})|({part})[_/]?{name}"
        if found := next((key for key in arrays if re.fullmatch(pattern, key, re.IGNORECASE)), None):
            return found
    return None


def _training_names(arrays: Mapping[str, StoredArray], notes: list[str], path: str) -> tuple[str | None, str | None]:
    rows, labels = _find(arrays, f"{_ROWS}|arr_0", "train|tr|"), _find(arrays, f"{_LABELS}|arr_1", "train|tr|")
    matrices = [name for name, array in arrays.items() if not array.is_vector]
    if len(arrays) == 1:
        return next(iter(arrays)), None
    if not rows and len(matrices) == 1:
        notes.append(f"{path}: its only matrix, {(rows := matrices[0])}, was taken for the rows")
    fitting = [name for name, a in arrays.items() if rows and a.is_vector and max(a.shape) == arrays[rows].shape[0]]
    if not labels and len(fitting := [name for name in fitting if name != rows]) == 1:
        notes.append(f"{path}: {(labels := fitting[0])}, with a value for each row, was taken for the labels")
    return rows, labels


def open_named(path: str, found: Mapping[str, StoredArray | None], context: ReadContext) -> Source:
    """None stands for a member that is no plain array."""
    arrays, notes = {name: array for name, array in found.items() if array}, list[str]()
    names = [_training_names(arrays, notes, path), (_find(arrays, _ROWS, "test|te"), _find(arrays, _LABELS, "test|te"))]
    unused = [name for name in found if name not in (*names[0], *(names[1] if names[1][0] else ()))]
    if not names[0][0] or (unused and not names[0][1] and context.labelled and not context.reading.label):
        held = listing(f"{name} {array.shape if array else '(no plain array)'}" for name, array in found.items())
        raise InputError(f"{path} holds {held or 'nothing'}. Save plain arrays named X and y, or x_train and y_train.")

    def part(rows: str, labels: str | None) -> Source:
        source = MatrixSource(path, arrays[rows], replace(context, labelled=context.labelled and not labels))
        if labels and context.reading.label and not context.schema:
            raise InputError(f"{path} has its labels in {labels}, so --label does not apply to it.")
        return (
            Labelled(source, array_labels(arrays[labels], context.reading.task == "regression"), labels)
            if labels and context.labelled
            else source
        )

    train = part(names[0][0], names[0][1])
    train.test = part(names[1][0], names[1][1]) if names[1][0] else None
    unused += [names[0][1]] if names[0][1] and not (context.labelled or context.predicting) else []
    train.notes += notes + [f"{path} also holds {listing(unused)}; not used"] * bool(unused)
    return train
