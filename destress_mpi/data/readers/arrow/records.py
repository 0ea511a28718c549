"""What formats with named and typed columns share: Parquet, JSON Lines and ARFF."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from .... import limits
from ....arrays import Array
from ....errors import InputError
from ....formats.spelling import fold
from ...schema import element_names, list_name
from ..base import Block, ReadContext, column_phrase, row_numbers
from ..columns import Columns
from .arrow_columns import ArrowColumns, ColumnSource, is_number, is_opaque, number_format
from .list_columns import as_matrix, first_length, holds_number_lists

_ASSUMED_LIST_LENGTH = 1024  # until the length of a column's lists is known; it keeps the first batch small

Batch = dict[str, pa.Array]  # some rows of some columns, by the columns' names in the file


def _holds_numbers(kind: pa.DataType) -> bool | None:
    """None for a column that has no values."""
    if pa.types.is_null(kind):
        return None
    return is_number(kind) or holds_number_lists(kind)


def _with_whole_lists(context: ReadContext, list_columns: set[str]) -> ReadContext:
    """The context, with one name in its schema for all the features that a column of lists gave."""
    schema = context.schema
    if not schema:
        return context
    names = []
    for name in schema.numeric:
        column = list_name(name)
        if fold(column) in list_columns:
            names.append(column)
        else:
            names.append(name)
    return replace(context, schema=replace(schema, numeric=list(dict.fromkeys(names))))


class RecordSource(ColumnSource):
    """A file whose columns are these `fields`. A subclass gives `batches`.

    `index` and `unlikely_labels` are positions; see `Columns`.
    """

    def __init__(
        self,
        path: str,
        context: ReadContext,
        fields: list[pa.Field],
        index: Collection[int] = (),
        unlikely_labels: Collection[int] = (),
    ) -> None:
        super().__init__(path, context)
        self.numbers = number_format(context, decimal_mark=None)
        # `columns.names` has these trimmed and made distinct, for the user.
        self._stored_names = [field.name for field in fields]
        lists = [at for at, field in enumerate(fields) if holds_number_lists(field.type)]
        self.columns = Columns(
            self,
            _with_whole_lists(context, {fold(self._stored_names[at]) for at in lists}),
            header=self._stored_names,
            holds_numbers=[_holds_numbers(field.type) for field in fields],
            index=index,
            unlikely_labels={*lists, *unlikely_labels},
        )
        self.list_lengths = {self._stored_names[at]: _ASSUMED_LIST_LENGTH for at in lists if at in self.columns.numeric}
        for at in self.used:
            self._check_type(at, fields[at].type)
        if self.list_lengths:
            self._measure_lists()

    def batches(self, names: list[str]) -> Iterator[Batch]:
        """All rows of these columns."""
        raise NotImplementedError

    def _check_type(self, at: int, kind: pa.DataType) -> None:
        """Refuse a feature or a label that is neither numbers nor text. A column to copy may be anything."""
        columns = self.columns
        features = [*columns.numeric, *columns.text]
        only_copied = at not in features and at != columns.label
        if only_copied or self._stored_names[at] in self.list_lengths:
            return
        if pa.types.is_temporal(kind):
            content = "dates or times"
        elif is_opaque(kind):
            content = str(kind)
        else:
            return
        remedy = "Store it as one number or text a row"
        if at == columns.label and not self.context.reading.label:
            remedy += ", or if it is not the label name that with --label"
        elif at in features and len(features) > 1 and not self.context.schema:
            remedy += ", or --drop it"
        raise InputError(f"{self.path}: {column_phrase(self._stored_names[at])} holds {content}. {remedy}.")

    def _measure_lists(self) -> None:
        """Find the length of each column's lists, and name the features that they give."""
        self.numeric = []
        for at in self.columns.numeric:
            stored = self._stored_names[at]
            shown = self.columns.names[at]
            if stored in self.list_lengths:
                length = self._first_list_length(stored)
                self._check_list_length(shown, length)
                self.list_lengths[stored] = length
                self.numeric += element_names(shown, length)
            else:
                self.numeric.append(shown)

    def _first_list_length(self, name: str) -> int:
        for batch in self.batches([name]):
            length = first_length(batch[name])
            if length:
                return length
        return 0

    def _check_list_length(self, name: str, length: int) -> None:
        found = f"{self.path}: {column_phrase(name)} holds lists of {length:,} numbers"
        if not 0 < length <= limits.COLUMNS:
            raise InputError(f"{found}; they must have from 1 to {limits.COLUMNS:,}.")
        schema = self.context.schema
        if schema and schema.numeric:
            expected = sum(fold(list_name(feature)) == fold(name) for feature in schema.numeric)
            if length != expected:
                raise InputError(f"{found}, but the training data has {expected:,}.")

    def _numeric_features(self, data: ArrowColumns, locations: Array) -> Array:
        if not self.list_lengths:
            return super()._numeric_features(data, locations)
        return np.hstack([self._features_of(data, at, locations) for at in self.columns.numeric])

    def _features_of(self, data: ArrowColumns, at: int, locations: Array) -> Array:
        length = self.list_lengths.get(self._stored_names[at])
        if not length:
            return self._matrix(data, [at], locations)
        name = self.columns.names[at]
        return self._with_gaps(as_matrix(data[at], length, where=lambda row: self.where(locations[row], name)))

    def blocks(self) -> Iterator[Block]:
        used = self.used
        if not used:
            raise InputError(f"{self.path} has no feature.")
        done = 0
        for batch in self.batches([self._stored_names[at] for at in used]):
            data = {at: batch[self._stored_names[at]] for at in used}
            count = len(data[used[0]])
            if count:
                yield self.block(data, row_numbers(done, count))
            done += count
