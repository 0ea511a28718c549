"""Choosing the reader from a file's content."""

import re

from ...errors import InputError
from ...options import Reading
from ..schema import Schema
from ..store import SIGNATURE
from . import matrices, streams
from .base import Source


def open_source(path: str, reading: Reading, schema: Schema | None = None, labelled: bool = True) -> Source:
    """With a `schema`, the file must have its columns. Unless `labelled`, labels are not looked for."""
    head = streams.head(path)
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"PAR1"):
        from .parquet import ParquetSource

        return ParquetSource(path, reading, schema, labelled)
    if head.startswith(SIGNATURE):
        from .hdf5 import open_hdf5

        source = open_hdf5(path, schema)
    elif head.startswith(b"PK\x03\x04"):
        source = matrices.open_npz(path, reading, schema, labelled)
    elif matrices.is_matrix(head):
        return matrices.MatrixSource(path, matrices.ArrayFile(path), reading, schema, labelled)
    else:
        return _open_text(path, reading, schema, labelled)
    if source.kind == "sparse" or head.startswith(SIGNATURE):
        _refuse_column_options(path, reading, schema)
    return source


def _refuse_column_options(path: str, reading: Reading, schema: Schema | None) -> None:
    if schema is None and (reading.label or reading.drop or reading.categorical):
        raise InputError(f"{path} is no table, so --label, --drop and --categorical do not apply to it.")


def _open_text(path: str, reading: Reading, schema: Schema | None, labelled: bool) -> Source:
    notes: list[str] = []
    encoding = streams.find_encoding(path, reading.encoding, notes)
    source: Source
    if not reading.delimiter and _is_libsvm(path, encoding):
        from .libsvm import LibsvmSource

        _refuse_column_options(path, reading, schema)
        source = LibsvmSource(path, encoding, reading, schema)
    else:
        from .table import TableSource

        source = TableSource(path, encoding, reading, schema, labelled)
    source.notes += notes
    return source


def _is_libsvm(path: str, encoding: str) -> bool:
    """Rows may be empty, so the first line with more than a label decides."""
    for number, line in enumerate(streams.lines(path, encoding)):
        words = line.partition("#")[0].split(maxsplit=4)[:4]
        if ":" in "".join(words[:2]):
            return all(re.fullmatch(r"(-?\d+|qid):[^:,;]+", word) for word in words[1:] or words)
        if len(words) > 1 or (words and re.search("[,;|]", words[0])) or number > 10_000:
            return False
    return False
