"""What formats with named and typed columns share."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...formats.spelling import fold
from ..schema import element_names, list_name
from .arrow_columns import ColumnSource, is_number, is_opaque, number_format
from .base import Block, ReadContext, column_phrase
from .columns import Columns
from .list_columns import as_matrix, first_length, holds_number_lists

LONG_LIST = 1024  # numbers; taken for the length of lists until it is known, to keep the first batch small


def _with_whole_lists(context: ReadContext, list_columns: set[str]) -> ReadContext:
    """The context, with one name in its schema for all the features that a column of lists gave."""
    if not context.schema:
        return context
    names = (list_name(name) if fold(list_name(name)) in list_columns else name for name in context.schema.numeric)
    return replace(context, schema=replace(context.schema, numeric=list(dict.fromkeys(names))))


class RecordSource(ColumnSource):
    """`fields` are pyarrow's. `index` and `unlikely_labels` are positions; see `Columns`."""

    def __init__(
        self,
        path: str,
        context: ReadContext,
        fields: list[Any],
        index: Collection[int] = (),
        unlikely_labels: Collection[int] = (),
    ) -> None:
        super().__init__(path, context)
        self._names, self.numbers = [field.name for field in fields], number_format(context, None)
        kinds = [None if pa.types.is_null(field.type) else is_number(field.type) for field in fields]
        lists = [at for at, field in enumerate(fields) if holds_number_lists(field.type)]
        for at in lists:
            kinds[at] = True
        by_column = _with_whole_lists(context, {fold(self._names[at]) for at in lists})
        self.columns = Columns(self, by_column, self._names, kinds, index, {*lists, *unlikely_labels})
        self.list_lengths = {self._names[at]: LONG_LIST for at in lists if at in self.columns.numeric}
        for at in self.used:
            self._check_type(at, fields[at].type)
        if self.list_lengths:
            self._measure_lists()

    def _check_type(self, at: int, kind: Any) -> None:
        columns = self.columns
        features = [*columns.numeric, *columns.text]
        if self._names[at] in self.list_lengths or (at not in features and at != columns.label):
            return
        if pa.types.is_temporal(kind):
            kind = "dates or times"
        elif not is_opaque(kind):
            return
        remedy = "Store it as one number or text a row"
        if at == columns.label and not self.context.reading.label:
            remedy += ", or if it is not the label name that with --label"
        elif at in features and len(features) > 1 and not self.context.schema:
            remedy += ", or --drop it"
        raise InputError(f"{self.path}: {column_phrase(self._names[at])} holds {kind}. {remedy}.")

    def _measure_lists(self) -> None:
        """Find each column's length, and name its features."""
        self.numeric = []
        for at in self.columns.numeric:
            name, shown = self._names[at], self.columns.names[at]
            if name not in self.list_lengths:
                self.numeric.append(shown)
                continue
            length = next(filter(None, (first_length(batch[name]) for batch in self.batches([name]))), 0)
            found = f"{self.path}: {column_phrase(shown)} holds lists of {length:,} numbers"
            if not 0 < length <= limits.COLUMNS:
                raise InputError(f"{found}; they must have from 1 to {limits.COLUMNS:,}.")
            if schema := self.context.schema:
                expected = sum(fold(list_name(feature)) == fold(shown) for feature in schema.numeric)
                if schema.numeric and length != expected:
                    raise InputError(f"{found}, but the training data has {expected:,}.")
            self.list_lengths[name] = length
            self.numeric += element_names(shown, length)

    def features(self, data: Mapping[int, Any], places: Array) -> Array:
        if not self.list_lengths:
            return super().features(data, places)
        return np.hstack([self._features_of(data, at, places) for at in self.columns.numeric])

    def _features_of(self, data: Mapping[int, Any], at: int, places: Array) -> Array:
        length = self.list_lengths.get(self._names[at])
        if not length:
            return self._numbers(data, [at], places)
        return self._with_gaps(as_matrix(data[at], length, lambda row: self.where(places[row], self.columns.names[at])))

    def batches(self, names: list[str]) -> Iterator[Any]:
        """Anything that gives these columns by name, as pyarrow's arrays."""
        raise NotImplementedError

    def blocks(self) -> Iterator[Block]:
        done, used = 0, self.used
        if not used:
            raise InputError(f"{self.path} has no feature.")
        for batch in self.batches([self._names[at] for at in used]):
            data = {at: batch[self._names[at]] for at in used}
            places = done + 1 + np.arange(len(data[used[0]]))
            done += len(places)
            if len(places):
                yield self.block(data, places)
