"""One agent's rows."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from ..options import Options
from .partition import block, own_rows
from .schema import Schema
from .store import BLOCK_CELLS, Part, reading


@dataclass
class Shard:
    """Labels are class indices if the schema has classes, and otherwise as they came."""

    rows: Rows
    labels: Array
    test_rows: Rows
    test_labels: Array
    schema: Schema

    def checksum(self) -> int:
        total = zlib.crc32(repr((self.rows.shape, self.schema.classes)).encode())
        items: list[Rows] = [self.rows, self.labels, self.test_rows, self.test_labels]
        for item in items:
            for array in (item.data, item.indices, item.indptr) if is_sparse(item) else (item,):
                total = zlib.crc32(np.ascontiguousarray(array).ravel().data, total)
        return total


def _check_finite(name: str, rows: Rows, labels: Array, numbers: Array | None = None) -> None:
    arrays: dict[str, Rows] = {"X": rows, "y": labels}
    for what, array in arrays.items():
        values = (array.data if is_sparse(array) else array).reshape(-1)
        for start in range(0, len(values) if values.dtype.kind == "f" else 0, BLOCK_CELLS):
            for at in np.flatnonzero(~np.isfinite(values[start : start + BLOCK_CELLS]))[:1] + start:
                if is_sparse(array):
                    row, *column = np.searchsorted(array.indptr, at, "right") - 1, array.indices[at]
                else:
                    row, *column = np.unravel_index(at, array.shape)
                index = ", ".join(map(str, [row if numbers is None else numbers[row], *column]))
                found = "NaN" if np.isnan(values[at]) else f"infinite in {values.dtype}"
                raise InputError(
                    f"{name}{what}[{index}] is {found}. Correct it; `prepare --missing` drops or fills NaN."
                )


def _plain_schema(rows: Rows) -> Schema:
    return Schema("sparse" if is_sparse(rows) else "matrix", rows.shape[1])


def load_shard(path: str, options: Options, rank: int = 0, agents: int = 1) -> Shard:
    """Read this rank's rows of a data file, and its share of the test rows."""
    with reading(path) as file:
        train = Part(path, file["train"])
        test = Part(path, file["test"]) if "test" in file else None
        if test and test.width != train.width:
            raise InputError(f"{path}: /test/X has {test.width} columns, but /train/X has {train.width}.")
        if not train.count:
            raise InputError(f"{path} has no training rows.")
        mine = own_rows(options.partition, train.count, lambda: train.labels(slice(None)), rank, agents, options.seed)
        tested = np.arange(*block(test.count if test else 0, rank, agents).indices(test.count if test else 0))
        loaded = []
        for part, numbers in ((train, mine), (test or train, tested)):
            loaded += [part.rows(numbers, options.dtype), part.labels(numbers)]
            _check_finite(f"{part.name}/", loaded[-2], loaded[-1], numbers)
        rows, labels, test_rows, test_labels = loaded
        return Shard(rows, labels, test_rows, test_labels, Schema.read(file) or _plain_schema(rows))


def _as_arrays(name: str, rows: Any, labels: Any, dtype: str) -> tuple[Rows, Array]:
    try:
        with np.errstate(over="ignore"):
            rows = rows.tocsr().astype(dtype, copy=False) if is_sparse(rows) else np.ascontiguousarray(rows, dtype)
        labels = np.asarray(labels.tolist() if getattr(labels, "dtype", None) == np.dtype(object) else labels)
        labels = labels.astype(str).astype(object) if labels.dtype.kind in "US" else labels.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}X must hold numbers, and y numbers or text: {error}") from error
    if rows.ndim != 2 or not rows.shape[1] or labels.shape != rows.shape[:1]:
        raise InputError(f"{name}X and y have shapes {rows.shape} and {labels.shape}; they need (m, d) and (m,).")
    _check_finite(name, rows, labels)
    return rows, labels


def shard_from_arrays(name: str, train: tuple[Any, Any], test: tuple[Any, Any] | None, dtype: str) -> Shard:
    rows, labels = _as_arrays(f"{name}: ", *train, dtype)
    test_rows, test_labels = _as_arrays(f"{name}: test ", *test, dtype) if test else (rows[:0], labels[:0])
    if not len(labels):
        raise InputError(f"{name} has no rows. Every agent needs at least one.")
    if test_rows.shape[1] != rows.shape[1]:
        raise InputError(f"{name}: the test rows have {test_rows.shape[1]} columns, the others {rows.shape[1]}.")
    return Shard(rows, labels, test_rows, test_labels, _plain_schema(rows))
