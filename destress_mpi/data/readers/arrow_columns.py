"""From pyarrow's columns to blocks of rows, for every format that has columns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ...arrays import Array
from ...errors import InputError
from ...formats.cells import NumberFormat, category, label_text
from ...formats.spelling import TRUTH, class_name, fold
from ...options import Earlier
from ..labels import with_all_digits
from .base import Block, ReadContext, Source, column_phrase
from .columns import Columns


def is_number(kind: Any) -> bool:
    kind, types = kind.value_type if pa.types.is_dictionary(kind) else kind, pa.types
    return any(test(kind) for test in (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal))


def is_opaque(kind: Any) -> bool:
    """Whether its values are neither one number nor one text, as with structures and UUIDs."""
    if isinstance(kind, pa.BaseExtensionType):
        return bool(pa.types.is_nested(kind.storage_type) or pa.types.is_fixed_size_binary(kind.storage_type))
    return bool(pa.types.is_nested(kind))


def number_format(context: ReadContext, mark: str | None) -> NumberFormat:
    words = [*context.reading.missing_value, *(context.schema.missing_values if context.schema else [])]
    units = Earlier.UNITS_AS_TEXT not in context.reading.earlier_reading
    return NumberFormat(mark or ".", bool(mark), frozenset(word.lower() for word in words), units)


def _distinct(column: Any) -> tuple[list[str], Array]:
    """A column's different values as text, and which one each row has."""
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if is_opaque(column.type):  # only to be copied
        column = pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    elif pa.types.is_float16(column.type):
        column = column.cast(pa.float64())
    column = (column if is_number(column.type) else column.cast(pa.string())).dictionary_encode("encode")
    values = [None if value != value else value for value in column.dictionary.to_pylist()]
    texts = ["" if v is None else class_name(v) if isinstance(v, float | bool) else str(v) for v in values]
    return texts, np.from_dlpack(column.indices)


class ColumnSource(Source):
    """A subclass sets `columns` and `numbers`, and passes `block` the columns in use, by their positions."""

    columns: Columns
    numbers: NumberFormat

    def __init__(self, path: str, context: ReadContext) -> None:
        super().__init__(path, "table")
        self.context = context

    @property
    def used(self) -> list[int]:
        columns = self.columns
        return sorted({*columns.numeric, *columns.text, *columns.copied, *[columns.label or 0] * bool(self.label)})

    def explain_gaps(self, column: str, cause: str) -> None:
        """`cause` follows the column's name in a sentence."""
        self.gap_causes[column] = cause
        self.notes.append(f"{self.path}: {column_phrase(column)} {cause}; those cells count as missing")

    def features(self, data: Mapping[int, Any], places: Array) -> Array:
        """The numeric ones."""
        return self._numbers(data, self.columns.numeric, places)

    def block(self, data: Mapping[int, Any], places: Array) -> Block:
        columns, labels = self.columns, None
        numbers = self.features(data, places)
        if columns.label is not None and columns.numeric_label:
            labels = self._numbers(data, [columns.label], places)[:, 0]
            written = data[columns.label]
            labels = with_all_digits(labels, lambda row: written[row].as_py())
        elif columns.label is not None:
            labels = self._texts(data, columns.label, places, category if columns.categorical_label else label_text)
        texts = [self._texts(data, at, places, category) for at in columns.text]
        copied = [
            np.array(values, object)[rows] for values, rows in (self._distinct(data, at) for at in columns.copied)
        ]
        return Block(numbers, texts, labels, places, copied)

    def _distinct(self, data: Mapping[int, Any], at: int) -> tuple[list[str], Array]:
        try:
            return _distinct(data[at])
        except (pa.ArrowException, UnicodeError):
            column = column_phrase(self.columns.names[at])
            remedy = "Store it as numbers or UTF-8 text"
            if at in self.columns.text and not self.context.schema:
                remedy += ", or --drop it"
            raise InputError(
                f"{self.path}: {column} holds {data[at].type} values that are no text. {remedy}."
            ) from None

    def _texts(self, data: Mapping[int, Any], at: int, places: Array, clean: Callable[[str], str]) -> Array:
        values, rows = self._distinct(data, at)
        for number, value in enumerate(values):
            self._check_not_header(data, at, value, rows, number, places)
        return np.array(["" if v.strip().lower() in self.numbers.gaps else clean(v) for v in values], object)[rows]

    def _check_not_header(
        self, data: Mapping[int, Any], at: int, text: str, rows: Array, number: int, places: Array
    ) -> None:
        names = self.columns.names
        for row in np.flatnonzero(rows == number) if self.named and text.strip().lower() == names[at].lower() else []:
            if 2 * sum(fold(str(column[int(row)])) == fold(names[k]) for k, column in data.items()) > len(data):
                raise InputError(f"{self.where(places[row])} repeats the header, as in joined files. Remove it.")

    def _numbers(self, data: Mapping[int, Any], positions: list[int], places: Array) -> Array:
        if not positions:
            return np.empty((len(places), 0))
        columns = [data[at] if data[at].type == pa.float64() else self._floats(data, at, places) for at in positions]
        batch = pa.RecordBatch.from_arrays(columns, [""] * len(columns))
        return self._with_gaps(np.require(batch.to_tensor(null_to_nan=True).to_numpy(), float, ["C", "W"]))

    def _with_gaps(self, values: Array) -> Array:
        """With NaN for the numbers that the user named as gaps."""
        for word in filter(NumberFormat().is_number, self.numbers.gaps):
            values[values == NumberFormat().parse(word)] = np.nan
        return values

    def _floats(self, data: Mapping[int, Any], at: int, places: Array) -> Any:
        if is_number(data[at].type):
            return data[at].cast(pa.float64(), safe=False)
        (texts, rows), name = self._distinct(data, at), self.columns.names[at]
        values = np.empty(len(texts))
        for number, text in enumerate(texts):
            try:
                values[number], unit = self.numbers.parse_with_unit(TRUTH.get(text.strip().lower(), text))
            except ValueError:
                self._check_not_header(data, at, text, rows, number, places)
                raise self._not_a_number(places[np.argmax(rows == number)], at, text) from None
            if unit and name not in self.units:
                self.units[name] = unit
                how = "5% as 0.05" if unit == "%" else f"without the {unit}"
                self.notes.append(f"{self.path}: {column_phrase(name)} was read as numbers, {how}")
            if unit and self.units[name] != unit:
                where = self.where(places[np.argmax(rows == number)], name)
                raise InputError(f"{where}: {text.strip()!r} is in {unit}, but earlier rows are in {self.units[name]}.")
        return pa.Array.from_buffers(pa.float64(), len(rows), [None, pa.py_buffer(values[rows])])

    def _not_a_number(self, place: int, at: int, text: str) -> InputError:
        other = "." if self.numbers.decimal == "," else ","
        if NumberFormat(other, True).is_number(text) and self.location_unit == "line":
            remedy = f"The file was read with the decimal mark {self.numbers.decimal!r}. Correct it"
            remedy += "." if self.context.reading.decimal else ", or give --decimal."
        elif self.context.predicting or at == self.columns.label:
            remedy = "Correct it, or if it marks a gap name it in --missing-value."
        else:
            remedy = "Correct it, name it in --missing-value, or name the column in --categorical or --drop."
        return InputError(
            f"{self.where(place, self.columns.names[at])}: {text.strip()[:40]!r} is not a number. {remedy}"
        )
