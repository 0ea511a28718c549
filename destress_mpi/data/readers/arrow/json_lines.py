"""JSON Lines: one object on each line, parsed by pyarrow a piece at a time."""

import json
import re
from collections.abc import Iterator

import pyarrow as pa
from pyarrow import json as arrow_json

from ....errors import InputError, listing
from ....formats.cells import NumberFormat, is_missing
from ....formats.opening import Text
from ....options import Earlier
from ..base import ReadContext
from .arrow_columns import ONE_ARROW_BLOCK, number_format
from .records import Batch, RecordSource

PIECE = 2**22  # bytes of text that are parsed at once; more would take more memory
_TYPE_ROWS = 1000  # decide whether a column of texts holds numbers; they are parsed one by one
_LONG_INTEGER = re.compile(rb":\s*-?\d{19,}\s*[,}]")  # may not fit into 64 bits, and pyarrow would then round it


def _with_nulls(value: object) -> object:
    """With None for "NA" and its like, in lists too."""
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    if isinstance(value, str) and is_missing(value):
        return None
    return value


def _column(values: list[object]) -> pa.Array:
    """As text if the values are not of one type, as with numbers and "NA"."""
    if any(isinstance(value, list) for value in values):
        values = [_with_nulls(value) for value in values]
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        if any(isinstance(value, list | dict) for value in values):
            raise
        return pa.array([value if isinstance(value, str | None) else json.dumps(value) for value in values])


def _parse_in_python(piece: bytes) -> pa.Table | None:
    """Slower than pyarrow, but takes mixed types and long integers. None unless each line is one object."""
    try:
        records = [json.loads(line) for line in piece.split(b"\n") if line.strip()]
        if not all(isinstance(record, dict) for record in records):
            return None
        names = dict.fromkeys(name for record in records for name in record)
        return pa.table({name: _column([record.get(name) for record in records]) for name in names})
    except (ValueError, AttributeError, OverflowError, RecursionError, pa.ArrowException):
        return None


class JsonLinesSource(RecordSource):
    """A JSON Lines file. Its first piece settles the columns and their types."""

    def __init__(self, text: Text, context: ReadContext) -> None:
        self._text = text
        self._first_line = context.reading.skip_rows + 1
        self._keeps_long_integers = Earlier.ROUNDED_LABELS not in context.reading.earlier_reading
        self._text_fields = pa.schema([])  # those that pyarrow must read as text in every piece
        self._has_mixed_types = False
        first = next(self._tables(), None)
        if first is None or not first.num_columns:
            raise InputError(f"{text.path} has no data rows.")

        fields = []
        text_fields = []
        for field in first.schema:
            # pyarrow takes some texts for times; here they stay text, as in any table.
            if pa.types.is_temporal(field.type):
                field = field.with_type(pa.string())
                text_fields.append(field)
            elif field.type == pa.string():
                text_fields.append(field)
                if self._holds_quoted_numbers(first[field.name], context):
                    field = field.with_type(pa.float64())
            fields.append(field)
        self._text_fields = pa.schema(text_fields)
        super().__init__(text.path, context, fields)

    def _holds_quoted_numbers(self, column: pa.ChunkedArray, context: ReadContext) -> bool:
        texts = [value or "" for value in column.to_pylist()[:_TYPE_ROWS]]
        if self._has_mixed_types:
            # Words for gaps may be all that made the column text, so only the other values decide.
            numbers = number_format(context, decimal_mark=None)
            texts = [text for text in texts if not numbers.is_missing(text)]
        return 2 * sum(map(NumberFormat().is_number, texts)) > len(texts)

    def _tables(self) -> Iterator[pa.Table]:
        for line, piece in self._text.pieces(PIECE, self._first_line):
            if piece.strip():
                yield self._parse(line, piece)

    def _parse(self, line: int, piece: bytes) -> pa.Table:
        if self._keeps_long_integers and _LONG_INTEGER.search(piece):
            table = _parse_in_python(piece)
            if table:
                return table
        try:
            return self._parse_with_arrow(piece)
        except pa.ArrowException as error:
            table = _parse_in_python(piece)
            if not table:
                raise self._syntax_error(line, piece, str(error)) from error
            self._has_mixed_types = True
            return table

    def _parse_with_arrow(self, piece: bytes) -> pa.Table:
        reading = arrow_json.ReadOptions(use_threads=False, block_size=ONE_ARROW_BLOCK)
        parsing = arrow_json.ParseOptions(explicit_schema=self._text_fields)
        table = arrow_json.read_json(pa.BufferReader(piece), reading, parsing)
        # pyarrow loses the nulls that a column's first list starts with, which this detects.
        table.validate()
        return table.combine_chunks()

    def _syntax_error(self, first_line: int, piece: bytes, arrow_message: str) -> InputError:
        path = self._text.path
        lines = {number: text for number, text in enumerate(piece.split(b"\n"), first_line) if text.strip()}
        cause, _, row = arrow_message.partition(" in row ")
        # Not every version of pyarrow names the row. And a column may change its type, so that is not the true fault.
        if not row or "changed from" in cause:
            for number, text in lines.items():
                try:
                    json.loads(text.strip())
                except (ValueError, RecursionError):
                    return InputError(f"cannot read {path}, line {number} as JSON Lines: it is no JSON.")
        cause = cause.removeprefix("JSON parse error: ").rstrip(".")
        where = path
        if row.isdecimal():
            # pyarrow counts the piece's rows from 0, without blank lines.
            where += f", line {list(lines)[min(int(row), len(lines) - 1)]}"
        return InputError(f"cannot read {where} as JSON Lines: {cause}.")

    def batches(self, names: list[str]) -> Iterator[Batch]:
        for table in self._tables():
            present = set(table.column_names)
            new = sorted(present.difference(self._stored_names))
            if new:
                self.notes.append(f"{self.path} has the keys {listing(new)} only in later lines; not used")
            columns = {}
            for name in names:
                if name in present:
                    columns[name] = table[name].chunk(0)
                else:
                    columns[name] = pa.nulls(len(table))
            yield columns
