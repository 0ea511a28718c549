"""Parquet, read by pyarrow a batch at a time: one file, or the parts of one table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from json import JSONDecodeError
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from ....errors import InputError, listing
from ....formats import opening
from ....formats.blocks import rows_per_block
from ....formats.cells import NumberFormat
from ...folders import PARQUET_SUFFIXES, Folder
from ..base import ReadContext, column_phrase
from .arrow_columns import is_number
from .records import Batch, RecordSource

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"  # a missing value in a folder's name
_BUFFER_BYTES = 2**20  # without a buffer, pyarrow reads each column of a row group whole


@contextmanager
def _opened(path: str) -> Iterator[pq.ParquetFile]:
    with opening.binary(path) as stream:
        try:
            yield pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        except (pa.ArrowException, UnicodeError, JSONDecodeError) as error:
            raise InputError(f"cannot read {path} as Parquet: {' '.join(str(error).split())}") from error


@dataclass(frozen=True)
class Part:
    """One file of the table."""

    path: str
    rows: int
    types: dict[str, pa.DataType]  # of its columns
    index: list[object]  # what pandas calls its index: names of columns, or descriptions of ranges
    keys: dict[str, str | None]  # the values that folders such as year=2020 give to all its rows

    @classmethod
    def read(cls, path: str, folders: tuple[str, ...] = ()) -> "Part":
        """Read the file's metadata. `folders` are those between the table's root and the file."""
        with _opened(path) as file:
            schema = file.schema_arrow
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            rows = file.metadata.num_rows
        repeated = [name for name in schema.names if len(schema.get_all_field_indices(name)) > 1]
        if repeated:
            raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
        # pandas stores an unnamed index as a column too.
        types = {field.name: field.type for field in schema if not field.name.startswith("__index_level_")}
        pairs = (name.split("=", 1) for name in folders if "=" in name)
        keys = {unquote(key): None if value == HIVE_NULL else unquote(value) for key, value in pairs}
        return cls(path, rows, types, index, keys)

    def column(self, name: str, batch: pa.RecordBatch) -> pa.Array:
        """A stored column, or one that its folder gives, or else one of gaps."""
        if name in self.types:
            return batch[name]
        return pa.repeat(self.keys.get(name), batch.num_rows)


def _column_types(parts: list[Part]) -> dict[str, pa.DataType]:
    """Each column's type in the first part that has values for it."""
    types: dict[str, pa.DataType] = {}
    for part in parts:
        for name, kind in part.types.items():
            if types.get(name, pa.null()) == pa.null():
                types[name] = kind
    return types


def _key_types(parts: list[Part]) -> dict[str, pa.DataType]:
    """The type of each column that folders give: numbers, unless some value is none."""
    types: dict[str, pa.DataType] = {}
    for part in parts:
        for key, value in part.keys.items():
            types.setdefault(key, pa.float64())
            if value is not None and not NumberFormat(units=False).is_number(value):
                types[key] = pa.string()
    return types


def _type_family(kind: pa.DataType) -> str:
    """Types of one family, such as integers and floats, can share a column."""
    if is_number(kind):
        return "numbers"
    if pa.types.is_nested(kind):
        return "nested"
    if pa.types.is_temporal(kind):
        return "times"
    return "text"


class ParquetSource(RecordSource):
    """A table in one or more parts, whose columns are matched by name. A column that a part lacks has gaps there."""

    def __init__(self, path: str, context: ReadContext, folder: Folder | None = None) -> None:
        if folder:
            parts = [Part.read(str(folder.root / file), file.parent.parts) for file in folder.files]
        else:
            parts = [Part.read(path)]
        self._parts = [part for part in parts if part.rows]
        if not self._parts:
            raise InputError(f"{path} has no data rows.")
        types = _column_types(self._parts)
        keys = {key: kind for key, kind in _key_types(self._parts).items() if key not in types}
        fields = [pa.field(name, kind) for name, kind in (types | keys).items()]
        index = [at for at, field in enumerate(fields) if field.name in self._parts[0].index]
        # The folders' columns come last, but are seldom the label.
        super().__init__(path, context, fields, index, unlikely_labels=range(len(types), len(fields)))
        if keys:
            self.notes.append(f"{path}: the folders' names gave the columns {listing(map(repr, keys))}")
        for at in self.used:
            self._compare_parts(fields[at], self.columns.names[at])

    def _compare_parts(self, field: pa.Field, shown: str) -> None:
        """Note the parts that lack the column, and refuse those that disagree on its type."""
        lacking = [part.path for part in self._parts if field.name not in part.types and field.name not in part.keys]
        if lacking:
            self.explain_gaps(shown, f"is not in {listing(lacking, 3)}")
        stored = {part.types.get(field.name, pa.null()): part.path for part in self._parts}
        stored.pop(pa.null(), None)
        if len(set(map(_type_family, stored))) > 1:
            found = listing((f"{kind} in {path}" for kind, path in stored.items()), 3)
            raise InputError(f"{self.path}: {column_phrase(shown)} holds {found}. Store it alike in all parts.")

    def where(self, location: int, column: int | str | None = None) -> str:
        """Names the part that has the row, and counts from that part's first row."""
        for part in self._parts:
            if location <= part.rows:
                break
            location -= part.rows
        return replace(self.description(), path=part.path).where(location, column)

    def batches(self, names: list[str]) -> Iterator[Batch]:
        width = sum(self.list_lengths.get(name, 1) for name in names)
        for part in self._parts:
            with _opened(part.path) as file:
                stored = [name for name in names if name in part.types]
                for batch in file.iter_batches(rows_per_block(width), columns=stored, use_threads=False):
                    yield {name: part.column(name, batch) for name in names}


def is_part(path: Path) -> bool:
    """A file that is named like one counts, so that damage is reported and not passed over."""
    return path.suffix.lower() in PARQUET_SUFFIXES or opening.head(str(path), 4) == b"PAR1"
