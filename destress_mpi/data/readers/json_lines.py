"""JSON Lines: one object on each line, parsed by pyarrow a piece at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from ...errors import InputError, listing
from ...formats.cells import NumberFormat, is_missing
from ...formats.streams import Text
from ...options import Earlier
from .arrow_columns import number_format
from .base import ReadContext
from .records import RecordSource

PIECE = 2**22  # bytes
_BEYOND_INT64 = re.compile(rb":\s*-?\d{19,}\s*[,}]")  # or nearly; pyarrow would round such a number


def _with_nulls(value: Any) -> Any:
    """With None for "NA" and its like, in lists too."""
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, str) and is_missing(value) else value


def _column(values: list[Any]) -> Any:
    """As text if the values are not of one type, as with numbers and "NA"."""
    if any(isinstance(value, list) for value in values):
        values = [_with_nulls(value) for value in values]
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        if any(isinstance(value, list | dict) for value in values):
            raise
        return pa.array([value if isinstance(value, str | None) else json.dumps(value) for value in values])


def _parsed_slowly(piece: bytes) -> Any:
    """The table, or None unless each line is one object."""
    try:
        records = [json.loads(line) for line in piece.split(b"\n") if line.strip()]
        names = dict.fromkeys(name for record in records for name in record.keys())  # noqa: SIM118
        return pa.table({name: _column([record.get(name) for record in records]) for name in names})
    except (ValueError, AttributeError, OverflowError, RecursionError, pa.ArrowException):
        return None


class JsonLinesSource(RecordSource):
    """The first piece settles the columns."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        self._text, self._first_line, self._text_fields = text, context.reading.skip_rows + 1, pa.schema([])
        self._exact = Earlier.ROUNDED_LABELS not in context.reading.earlier_reading
        self._mixed = False  # a column has values of several types
        first = next(self._tables(), None)
        if first is None or not first.num_columns:
            raise InputError(f"{text.path} has no data rows.")
        # pyarrow takes some texts for times; here they stay text, as in any table.
        fields = [field.with_type(pa.string()) if pa.types.is_temporal(field.type) else field for field in first.schema]
        self._text_fields = pa.schema([field for field in fields if field.type == pa.string()])
        for at, field in enumerate(fields):  # numbers may come in quotes
            values = first[field.name].to_pylist()[:1000] if first.schema.field(at).type == pa.string() else []
            if self._mixed:  # however many gaps there are, the other values decide
                values = [value for value in values if not number_format(context, None).is_missing(value or "")]
            if values and 2 * sum(NumberFormat().is_number(value or "") for value in values) > len(values):
                fields[at] = field.with_type(pa.float64())
        super().__init__(text.path, context, fields)

    def _tables(self) -> Iterator[Any]:
        for line, piece in self._text.pieces(PIECE, self._first_line):
            if piece.strip():
                yield self._table(line, piece)

    def _table(self, line: int, piece: bytes) -> Any:
        if self._exact and _BEYOND_INT64.search(piece) and (table := _parsed_slowly(piece)):
            return table
        reading = arrow_json.ReadOptions(use_threads=False, block_size=2**30)
        parsing = arrow_json.ParseOptions(explicit_schema=self._text_fields)
        try:
            table = arrow_json.read_json(pa.BufferReader(piece), reading, parsing)
            table.validate()  # pyarrow loses the nulls that a column's first list starts with
            return table.combine_chunks()
        except pa.ArrowException as error:
            if table := _parsed_slowly(piece):
                self._mixed = True
                return table
            if "changed from" in str(error):  # which is allowed, so the fault may lie elsewhere
                self._check_syntax(line, piece)
            cause, _, row = str(error).partition(" in row ")
            lines = [line + at for at, text in enumerate(piece.split(b"\n")) if text.strip()]
            where = f", line {lines[min(int(row), len(lines) - 1)]}" if row.isdecimal() else ""
            cause = re.sub(r"^JSON parse error: ", "", cause).rstrip(".")
            raise InputError(f"cannot read {self._text.path}{where} as JSON Lines: {cause}.") from error

    def _check_syntax(self, first_line: int, piece: bytes) -> None:
        for line, text in enumerate(piece.split(b"\n"), first_line):
            try:
                json.loads(text.strip() or b"{}")
            except (ValueError, RecursionError):
                raise InputError(f"cannot read {self._text.path}, line {line} as JSON Lines: it is no JSON.") from None

    def batches(self, names: list[str]) -> Iterator[Any]:
        for table in self._tables():
            if new := sorted(set(table.column_names) - set(self._names)):
                self.notes.append(f"{self.path} has the keys {listing(new)} only in later lines; not used")
            present = set(table.column_names)
            yield {name: table[name].chunk(0) if name in present else pa.nulls(len(table)) for name in names}
