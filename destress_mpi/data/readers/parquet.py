"""Parquet, read by pyarrow a batch at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...arrays import Array
from ...errors import InputError
from ...options import Reading
from ..labels import class_name
from ..schema import Schema
from ..store import BLOCK_CELLS
from . import streams
from .base import Block, Source, column_words
from .cells import category, label_text
from .columns import Columns


def _is_number(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    )


class ParquetSource(Source):
    kind = "table"

    def __init__(self, path: str, reading: Reading, schema: Schema | None, labelled: bool) -> None:
        super().__init__(path)
        with self._open() as file:
            # pandas stores an unnamed index as a column.
            self._fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
        self._columns = columns = Columns(
            path, [field.name for field in self._fields], True, reading, schema, labelled,
            lambda at: _is_number(self._fields[at].type),
        )  # fmt: skip
        columns.describe(self)
        self._used = [*columns.numeric, *columns.text, *([] if columns.label is None else [columns.label])]
        for field in (self._fields[at] for at in self._used):
            if pa.types.is_nested(field.type) or pa.types.is_temporal(field.type):
                raise InputError(
                    f"{path}: {column_words(field.name)} holds {field.type}, not numbers or text. --drop it."
                )

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with streams.binary(self.path) as stream:
            try:
                yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            except pa.ArrowException as error:
                raise InputError(f"cannot read {self.path} as Parquet: {error}") from error

    def blocks(self) -> Iterator[Block]:
        columns, done = self._columns, 0
        with self._open() as file:
            names = [self._fields[at].name for at in self._used]
            for batch in file.iter_batches(max(1, BLOCK_CELLS // len(names)), columns=names, use_threads=False):
                column = {at: batch.column(self._fields[at].name) for at in self._used}
                numbers = np.empty((len(batch), len(columns.numeric)))
                for index, at in enumerate(columns.numeric):
                    numbers[:, index] = _numbers(column[at])
                labels = None
                if columns.label is not None:
                    clean = category if columns.literal_label else label_text
                    labels = (
                        _numbers(column[columns.label])
                        if columns.numeric_label
                        else _texts(column[columns.label], clean)
                    )
                places, done = np.arange(done, done + len(batch)) + 1, done + len(batch)
                yield Block(numbers, [_texts(column[at], category) for at in columns.text], labels, places)


def _numbers(column: Any) -> Array:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _texts(column: Any, clean: Any) -> Array:
    values = (column if _is_number(column.type) else column.cast(pa.string())).to_pylist()
    return np.array(["" if value is None or value != value else clean(class_name(value)) for value in values], object)
