"""From pyarrow's columns to blocks of rows, for every format that has columns."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....arrays import Array
from ....errors import InputError
from ....formats.cells import NumberFormat, category, label_text
from ....formats.spelling import TRUTH, class_name, fold
from ....options import Earlier
from ...labels import with_all_digits
from ...tags import Tags, subject_digests
from ..base import Block, ReadContext, Source, column_phrase
from ..columns import Columns

ONE_ARROW_BLOCK = 2**30  # bytes; more than any piece of text, so that pyarrow parses each in one go
_SHOWN_CHARACTERS = 40  # of a cell, in a message

ArrowColumns = Mapping[int, pa.Array]  # some rows of the columns in use, by their positions in the file


def is_number(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def is_opaque(kind: pa.DataType) -> bool:
    """Whether its values are neither one number nor one text, as with structures and UUIDs."""
    if isinstance(kind, pa.BaseExtensionType):
        return bool(pa.types.is_nested(kind.storage_type) or pa.types.is_fixed_size_binary(kind.storage_type))
    return bool(pa.types.is_nested(kind))


def number_format(context: ReadContext, decimal_mark: str | None) -> NumberFormat:
    """How a file with this mark is read, given the user's words for a gap and the training data's."""
    gaps = list(context.reading.missing_value)
    if context.schema:
        gaps += context.schema.missing_values
    return NumberFormat(
        decimal=decimal_mark or ".",
        settled=bool(decimal_mark),
        gaps=frozenset(word.lower() for word in gaps),
        units=Earlier.UNITS_AS_TEXT not in context.reading.earlier_reading,
    )


class _Coded(NamedTuple):
    """A column as its different values, so that each is parsed only once."""

    texts: list[str]
    codes: Array  # for each row, the position of its value in `texts`

    def rows_with(self, code: int) -> Array:
        return np.flatnonzero(self.codes == code)


def _as_text(value: object) -> str:
    is_nan = value != value
    if value is None or is_nan:
        return ""
    if isinstance(value, float | bool):
        return class_name(value)
    return str(value)


def _encode(column: pa.Array) -> _Coded:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_opaque(column.type):
        # Such a column is only ever copied.
        column = pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    elif pa.types.is_float16(column.type):
        column = column.cast(pa.float64())
    elif not is_number(column.type):
        column = column.cast(pa.string())
    encoded = column.dictionary_encode(null_encoding="encode")
    return _Coded([_as_text(value) for value in encoded.dictionary.to_pylist()], np.from_dlpack(encoded.indices))


class ColumnSource(Source):
    """A file with columns. A subclass sets `columns` and `numbers`, and passes the `used` columns to `block`."""

    columns: Columns
    numbers: NumberFormat

    def __init__(self, path: str, context: ReadContext) -> None:
        super().__init__(path, "table")
        self.context = context

    @property
    def used(self) -> list[int]:
        """The positions of the columns that must be read."""
        columns = self.columns
        positions = {*columns.numeric, *columns.text, *columns.copied, *columns.tags}
        if columns.label is not None:
            positions.add(columns.label)
        return sorted(positions)

    def explain_gaps(self, column: str, cause: str) -> None:
        """Say why a column has gaps, now and in any error about them. `cause` follows its name in a sentence."""
        self.gap_causes[column] = cause
        self.notes.append(f"{self.path}: {column_phrase(column)} {cause}; those cells count as missing")

    def block(self, data: ArrowColumns, locations: Array) -> Block:
        return Block(
            numbers=self._numeric_features(data, locations),
            labels=self._labels(data, locations),
            texts=[self._texts(data, at, locations, category) for at in self.columns.text],
            locations=locations,
            copied=[self._copy(data, at) for at in self.columns.copied],
            tags=self._tags(data, locations),
        )

    def _tags(self, data: ArrowColumns, locations: Array) -> Tags:
        weights = subjects = None
        if self.columns.weight is not None:
            weights = self._matrix(data, [self.columns.weight], locations)[:, 0]
        if self.columns.subject is not None:
            subjects = subject_digests(self._texts(data, self.columns.subject, locations, label_text))
        return Tags(weights, subjects)

    def _numeric_features(self, data: ArrowColumns, locations: Array) -> Array:
        return self._matrix(data, self.columns.numeric, locations)

    def _labels(self, data: ArrowColumns, locations: Array) -> Array | None:
        at = self.columns.label
        if at is None:
            return None
        if self.columns.numeric_label:
            labels = self._matrix(data, [at], locations)[:, 0]
            written = data[at]
            return with_all_digits(labels, lambda row: written[row].as_py())
        clean = category if self.columns.categorical_label else label_text
        return self._texts(data, at, locations, clean)

    def _coded(self, data: ArrowColumns, at: int) -> _Coded:
        try:
            return _encode(data[at])
        except (pa.ArrowException, UnicodeError):
            column = column_phrase(self.columns.names[at])
            remedy = "Store it as numbers or UTF-8 text"
            if at in self.columns.text and not self.context.schema:
                remedy += ", or --drop it"
            raise InputError(
                f"{self.path}: {column} holds {data[at].type} values that are no text. {remedy}."
            ) from None

    def _copy(self, data: ArrowColumns, at: int) -> Array:
        column = self._coded(data, at)
        return np.array(column.texts, object)[column.codes]

    def _texts(self, data: ArrowColumns, at: int, locations: Array, clean: Callable[[str], str]) -> Array:
        column = self._coded(data, at)
        for code, text in enumerate(column.texts):
            if self._is_column_name(text, at):
                self._refuse_repeated_header(data, column.rows_with(code), locations)
        cleaned = ["" if text.strip().lower() in self.numbers.gaps else clean(text) for text in column.texts]
        return np.array(cleaned, object)[column.codes]

    def _is_column_name(self, text: str, at: int) -> bool:
        return self.named and text.strip().lower() == self.columns.names[at].lower()

    def _refuse_repeated_header(self, data: ArrowColumns, rows: Array, locations: Array) -> None:
        """Refuse any of these rows in which most cells are their columns' names."""
        names = self.columns.names
        for row in rows.tolist():
            matches = sum(fold(str(column[row])) == fold(names[at]) for at, column in data.items())
            if 2 * matches > len(data):
                raise InputError(f"{self.where(locations[row])} repeats the header, as in joined files. Remove it.")

    def _matrix(self, data: ArrowColumns, positions: list[int], locations: Array) -> Array:
        """These columns as floats, in a matrix that may be changed in place."""
        if not positions:
            return np.empty((len(locations), 0))
        columns = []
        for at in positions:
            column = data[at]
            if column.type != pa.float64():
                column = self._floats(data, at, locations)
            columns.append(column)
        batch = pa.RecordBatch.from_arrays(columns, [""] * len(columns))
        matrix = batch.to_tensor(null_to_nan=True).to_numpy()
        return self._with_gaps(np.require(matrix, float, ["C_CONTIGUOUS", "WRITEABLE"]))

    def _with_gaps(self, values: Array) -> Array:
        """With NaN for the numbers that the user named as gaps, such as -999."""
        plain = NumberFormat()
        for word in filter(plain.is_number, self.numbers.gaps):
            values[values == plain.parse(word)] = np.nan
        return values

    def _floats(self, data: ArrowColumns, at: int, locations: Array) -> pa.Array:
        """A column of other numbers, or of text, as floats."""
        if is_number(data[at].type):
            return data[at].cast(pa.float64(), safe=False)
        column = self._coded(data, at)
        name = self.columns.names[at]
        values = np.empty(len(column.texts))
        for code, text in enumerate(column.texts):
            try:
                values[code], unit = self.numbers.parse_with_unit(TRUTH.get(text.strip().lower(), text))
            except ValueError:
                rows = column.rows_with(code)
                if self._is_column_name(text, at):
                    self._refuse_repeated_header(data, rows, locations)
                raise self._not_a_number(locations[rows[0]], at, text) from None
            if unit and name not in self.units:
                self._adopt_unit(name, unit)
            if unit and self.units[name] != unit:
                where = self.where(locations[column.rows_with(code)[0]], name)
                raise InputError(f"{where}: {text.strip()!r} is in {unit}, but earlier rows are in {self.units[name]}.")
        no_nulls = None
        return pa.Array.from_buffers(pa.float64(), len(column.codes), [no_nulls, pa.py_buffer(values[column.codes])])

    def _adopt_unit(self, name: str, unit: str) -> None:
        self.units[name] = unit
        how = "5% as 0.05" if unit == "%" else f"without the {unit}"
        self.notes.append(f"{self.path}: {column_phrase(name)} was read as numbers, {how}")

    def _not_a_number(self, location: int, at: int, text: str) -> InputError:
        other_mark = "." if self.numbers.decimal == "," else ","
        is_delimited_text = self.location_unit == "line"
        if is_delimited_text and NumberFormat(other_mark, settled=True).is_number(text):
            remedy = f"The file was read with the decimal mark {self.numbers.decimal!r}. Correct it"
            remedy += "." if self.context.reading.decimal else ", or give --decimal."
        elif self.context.predicting or at in (self.columns.label, self.columns.weight):
            remedy = "Correct it, or if it marks a gap name it in --missing-value."
        else:
            remedy = "Correct it, name it in --missing-value, or name the column in --categorical or --drop."
        where = self.where(location, self.columns.names[at])
        return InputError(f"{where}: {text.strip()[:_SHOWN_CHARACTERS]!r} is not a number. {remedy}")
