"""The rows of one rank's agents."""

import zlib
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Rows, Stream, generator, is_sparse, row_range
from ..errors import InputError
from ..options import Earlier, Options
from .labels import as_labels, is_text, rounded
from .partition import share_evenly, share_out
from .schema import Schema
from .store import BLOCK_CELLS, Part, reading


class Samples(NamedTuple):
    """The agents' rows, one agent's after the other's."""

    rows: Rows
    labels: Array
    sizes: Array

    @classmethod
    def picked(cls, rows: Rows, labels: Array, shares: Sequence[Array]) -> "Samples":
        order = np.concatenate(shares)
        return cls(rows[order], labels[order], np.array([len(share) for share in shares]))

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]
        rows, labels, sizes = zip(*parts, strict=True)
        if not any(map(is_sparse, rows)):
            return cls(np.concatenate(rows), np.concatenate(labels), np.concatenate(sizes))
        from scipy.sparse import csr_array, vstack

        return cls(vstack(list(map(csr_array, rows)), "csr"), np.concatenate(labels), np.concatenate(sizes))

    def each(self) -> Iterator[tuple[Rows, Array]]:
        for start, end in pairwise([0, *np.cumsum(self.sizes).tolist()]):
            yield row_range(self.rows, start, end), self.labels[start:end]

    def split(self, fraction: float, seed: int, own: Sequence[int]) -> tuple["Samples", "Samples"]:
        """What each agent keeps, which is at least a row, and the share that it holds out."""
        kept, held = [], []
        for agent, size, end in zip(own, self.sizes, np.cumsum(self.sizes), strict=True):
            rng = generator(seed, Stream.VALIDATION, agent)
            order, count = end - size + rng.permutation(size), min(int(fraction * size + rng.random()), size - 1)
            kept.append(np.sort(order[count:]))
            held.append(np.sort(order[:count]))
        return self.picked(self.rows, self.labels, kept), self.picked(self.rows, self.labels, held)


class Shard(NamedTuple):
    """Labels are class indices if the schema has classes, and otherwise as they came."""

    train: Samples
    test: Samples
    schema: Schema

    @classmethod
    def joined(cls, parts: Sequence["Shard"]) -> "Shard":
        train, test, schemas = zip(*parts, strict=True)
        return cls(Samples.joined(train), Samples.joined(test), schemas[0])

    def relabelled(self, labels: Sequence[Array]) -> "Shard":
        return Shard(self.train._replace(labels=labels[0]), self.test._replace(labels=labels[1]), self.schema)

    def checksums(self) -> list[int]:
        """One for each agent."""
        totals = []
        for train, test in zip(self.train.each(), self.test.each(), strict=True):
            total = zlib.crc32(repr((tuple(map(int, train[0].shape)), self.schema.classes)).encode())
            items: list[Rows] = [*train, *test]
            for item in items:
                for array in (item.data, item.indices, item.indptr) if is_sparse(item) else (item,):
                    total = zlib.crc32(np.ascontiguousarray(array).ravel().data, total)
            totals.append(total)
        return totals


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


def _as_read(labels: Array, options: Options) -> Array:
    if Earlier.ROUNDED_LABELS in options.earlier_reading:
        return rounded(labels)
    return labels


def _plain_schema(rows: Rows) -> Schema:
    return Schema("sparse" if is_sparse(rows) else "matrix", rows.shape[1])


def stored_bytes(path: str, dtype: str) -> int:
    """The memory that all of a data file's rows would take."""
    with reading(path) as file:
        return sum(Part(path, file[name]).bytes_as(dtype) for name in ("train", "test") if name in file)


def load_shard(path: str, options: Options, own: Sequence[int] = (0,), agents: int = 1) -> Shard:
    """Read the `own` agents' rows of a data file, and their share of the test rows."""

    def samples(part: Part, shares: list[Array]) -> Samples:
        numbers, sizes = np.concatenate(shares), np.array([len(share) for share in shares])
        found = Samples(part.rows(numbers, options.dtype), _as_read(part.labels(numbers), options), sizes)
        _check_finite(f"{part.name}/", found.rows, found.labels, numbers)
        return found

    with reading(path) as file:
        train = Part(path, file["train"])
        test = Part(path, file["test"]) if "test" in file else None
        if test and test.width != train.width:
            raise InputError(f"{path}: /test/X has {test.width} columns, but /train/X has {train.width}.")
        if not train.count:
            raise InputError(f"{path} has no training rows.")

        def all_labels() -> Array:
            return _as_read(train.labels(slice(None)), options)

        shares = share_out(options.partition, train.count, all_labels, own, agents, options.seed)
        mine, tested = (
            samples(train, shares),
            samples(test or train, share_evenly(test.count if test else 0, own, agents)),
        )
        return Shard(mine, tested, Schema.read(file) or _plain_schema(mine.rows))


def _as_arrays(name: str, rows: Any, labels: Any, options: Options) -> tuple[Rows, Array]:
    dtype = options.dtype
    try:
        with np.errstate(over="ignore"):
            rows = rows.tocsr().astype(dtype, copy=False) if is_sparse(rows) else np.ascontiguousarray(rows, dtype)
        labels = np.asarray(labels.tolist() if getattr(labels, "dtype", None) == np.dtype(object) else labels)
        if labels.dtype.kind == "S":
            labels = labels.astype(str)
        labels = _as_read(as_labels(labels), options)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}X must hold numbers, and y numbers or text: {error}") from error
    if rows.ndim != 2 or not rows.shape[1] or labels.shape[:1] != rows.shape[:1] or labels.ndim > 2:
        raise InputError(
            f"{name}X and y have shapes {rows.shape} and {labels.shape}; they need (m, d), and (m,) or (m, k)."
        )
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    _check_finite(name, rows, rounded(labels))
    return rows, labels


def _per_agent(name: str, pair: tuple[Any, Any], own: Sequence[int], options: Options) -> Samples | None:
    """From a list of matrices and a list of label vectors; None if the pair is one matrix and its labels."""
    rows, labels = pair
    if not (isinstance(rows, list | tuple) and rows and getattr(rows[0], "ndim", 1) == 2):
        return None
    if not isinstance(labels, list | tuple) or not len(rows) == len(labels) == len(own):
        raise InputError(f"{name}it hosts {len(own)} agents, so lists of rows and labels need {len(own)} entries each.")
    parts = [_as_arrays(f"agent {agent}: ", X, y, options) for agent, X, y in zip(own, rows, labels, strict=True)]
    if len({(part.shape[1], is_text(values), values.shape[1:]) for part, values in parts}) > 1:
        raise InputError(f"{name}the agents' rows differ in their columns, or their labels in kind.")
    return Samples.joined([Samples(*part, np.array([len(part[1])])) for part in parts])


def shard_from_arrays(
    name: str, train: tuple[Any, Any], test: tuple[Any, Any] | None, options: Options, own: Sequence[int]
) -> Shard:
    """A rank's own rows. If it hosts several agents and has no list with a matrix for each, they share them out."""

    def samples(prefix: str, pair: tuple[Any, Any], training: bool) -> Samples:
        if listed := _per_agent(prefix, pair, own, options):
            return listed
        (rows, labels), count = _as_arrays(prefix, *pair, options), len(own)
        if count == 1:
            return Samples(rows, labels, np.array([len(labels)]))
        if not training:
            return Samples.picked(rows, labels, share_evenly(len(labels), range(count), count))
        shares = share_out(options.partition, len(labels), lambda: labels, range(count), count, options.seed)
        return Samples.picked(rows, labels, shares)

    mine = samples(f"{name}: ", train, True)
    tested = samples(f"{name}: test ", test, False) if test else Samples(mine.rows[:0], mine.labels[:0], 0 * mine.sizes)
    if not mine.sizes.all():
        raise InputError(
            f"{name} has no rows{' for one of its agents' * (len(own) > 1)}. Every agent needs at least one."
        )
    if tested.rows.shape[1] != mine.rows.shape[1]:
        raise InputError(f"{name}: the test rows have {tested.rows.shape[1]} columns, the others {mine.rows.shape[1]}.")
    return Shard(mine, tested, _plain_schema(mine.rows))
