"""A frame that a caller passes, read as a Parquet file with the same columns would be."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ....errors import InputError
from ....formats.spelling import fold
from ...frames import column_names, is_pandas, is_polars
from ..base import Block, ReadContext, column_phrase, row_numbers
from .arrow_columns import is_number, is_opaque
from .records import Batch, RecordSource

_CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)


def _refuse_repeated_names(name: str, columns: list[str]) -> None:
    """Names are matched without regard to case and spacing, so those do not tell two columns apart."""
    seen: dict[str, str] = {}
    for column in columns:
        if fold(column) in seen:
            raise InputError(
                f"{name} has the columns {seen[fold(column)]!r} and {column!r}, which count as one name. "
                "Rename one, or pass an array to go by position."
            )
        seen[fold(column)] = column


def _as_texts(series: Any) -> pa.Array:
    cells = zip(series, series.isna(), strict=True)
    return pa.array([None if is_gap else str(value) for value, is_gap in cells], pa.string())


def _from_series(series: Any) -> pa.Array:
    """Cells that Arrow has no plain type for, such as intervals or a mix of numbers and words, become texts."""
    values = series
    if hasattr(series, "sparse"):
        values = np.asarray(series)
    try:
        column = pa.array(values, from_pandas=True)
    except _CONVERSION_ERRORS:
        return _as_texts(series)
    if pa.types.is_dictionary(column.type) and is_opaque(column.type.value_type):
        return _as_texts(series)
    return column


def _from_polars(series: Any) -> pa.Array | pa.ChunkedArray:
    """Types that only polars has, such as Int128 and Object, go by their Python values, or else become texts."""
    if str(series.dtype) != "Object":  # Arrow would get the objects' addresses
        with suppress(*_CONVERSION_ERRORS):
            return pa.table(series.to_frame()).column(0)
    values = series.to_list()
    with suppress(*_CONVERSION_ERRORS):
        return pa.array(values)
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column in one piece, and in a type that pyarrow can compute with. One without values gets no type."""
    if column.null_count == len(column):
        return pa.nulls(len(column))
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        return pa.DictionaryArray.from_arrays(column.indices, column.dictionary.cast(pa.large_string()))
    return column


def _spells_numbers(column: pa.Array) -> bool:
    kind = column.type
    if not (pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)):
        return False
    try:
        column.cast(pa.float64())
    except pa.ArrowException:
        return False
    return True


class Frame:
    """A caller's frame as Arrow columns. `name` is what messages call it."""

    def __init__(self, name: str, frame: Any) -> None:
        names = column_names(frame)
        _refuse_repeated_names(name, names)
        stored_index = []
        if is_pandas(frame):
            columns = [_from_series(series) for _, series in frame.items()]
        elif is_polars(frame):
            columns = [_from_polars(series) for series in frame.get_columns()]
        else:
            table = pa.table(frame)
            columns = table.columns
            stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        self.name = name
        self.rows = len(frame)
        self.columns = dict(zip(names, map(_plain, columns), strict=True))
        self.index = [at for at, column in enumerate(names) if column in stored_index]


class FrameSource(RecordSource):
    """The features in a frame. Its labels are passed apart from it."""

    def __init__(self, frame: Frame, context: ReadContext) -> None:
        self._frame = frame
        # As in a CSV file, a column of texts that are all numbers is numeric.
        spelt = {name for name, column in frame.columns.items() if _spells_numbers(column)}
        fields = [
            pa.field(name, pa.float64() if name in spelt else column.type) for name, column in frame.columns.items()
        ]
        super().__init__(frame.name, context, fields, frame.index)
        if context.schema:
            return
        for at in self.columns.numeric:
            name = fields[at].name
            kind = frame.columns[name].type
            if name in spelt or (pa.types.is_dictionary(kind) and is_number(kind)):
                self.notes.append(f"{column_phrase(name)} was read as numbers; if they are codes, use --categorical")

    def _is_column_name(self, text: str, at: int) -> bool:
        """A frame has no header that could be repeated among its rows."""
        return False

    def batches(self, names: list[str]) -> Iterator[Batch]:
        yield {name: self._frame.columns[name] for name in names}

    def whole(self) -> Block:
        """All rows in one block, even if there are none."""
        columns = list(self._frame.columns.values())
        return self.block({at: columns[at] for at in self.used}, row_numbers(0, self._frame.rows))
