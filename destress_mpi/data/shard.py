"""The rows of one rank's agents, and how they are read from a data file."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, Stream, first_not_finite, generator, is_sparse, row_range
from ..errors import InputError
from ..formats.hdf5 import reading
from ..options import Earlier, Options
from .labels import class_values, rounded
from .partition import Pool, share_out
from .schema import Schema
from .store import Part
from .tags import NO_TAGS, Tags, lots


class Samples(NamedTuple):
    """The rows and labels of some agents, one agent's after the other's."""

    rows: Rows
    labels: Array
    sizes: Array  # how many of the rows each agent has
    tags: Tags = NO_TAGS

    @classmethod
    def of_one_agent(cls, rows: Rows, labels: Array, tags: Tags = NO_TAGS) -> "Samples":
        return cls(rows, labels, np.array([len(labels)]), tags)

    def picked(self, shares: Sequence[Array]) -> "Samples":
        """A copy of the rows whose numbers are in `shares`, which has an array for each agent."""
        order = np.concatenate(shares)
        return Samples(self.rows[order], self.labels[order], share_sizes(shares), self.tags[order])

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """The agents of all the parts. The rows are sparse if those of any part are."""
        if len(parts) == 1:
            return parts[0]
        if any(is_sparse(part.rows) for part in parts):
            from scipy.sparse import csr_array, vstack

            rows = vstack([csr_array(part.rows) for part in parts], "csr")
        else:
            rows = np.concatenate([part.rows for part in parts])
        labels = np.concatenate([part.labels for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(rows, labels, sizes, Tags.joined([part.tags for part in parts]))

    def spans(self) -> list[slice]:
        """Where each agent's rows are."""
        return [slice(start, end) for start, end in pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def each(self) -> Iterator[tuple[Rows, Array]]:
        """Each agent's rows and labels, not copied."""
        for span in self.spans():
            yield row_range(self.rows, span.start, span.stop), self.labels[span]

    def where(self, chosen: Array) -> "Samples":
        """A copy of the rows for which `chosen` is true. Each stays with its agent."""
        return self.picked([span.start + np.flatnonzero(chosen[span]) for span in self.spans()])

    def emptied(self) -> "Samples":
        return self.where(np.zeros(len(self.labels), bool))

    def validation_rows(self, fraction: float, seed: int, own: Sequence[int]) -> Array:
        """For each row, whether --validation-fraction holds it out. Each agent keeps at least one."""
        if self.tags.subjects is not None:
            held_out = lots(self.tags.subjects, seed, Stream.VALIDATION) < fraction
            for span in self.spans():
                held_out[span] &= not held_out[span].all()
            return held_out
        held_out = np.zeros(len(self.labels), bool)
        for agent, span, size in zip(own, self.spans(), self.sizes, strict=True):
            rng = generator(seed, Stream.VALIDATION, agent)
            shuffled = span.start + rng.permutation(size)
            # Rounding at random keeps the overall fraction right when the agents have only a few rows each.
            count = min(int(fraction * size + rng.random()), size - 1)
            held_out[shuffled[:count]] = True
        return held_out


class Shard(NamedTuple):
    """One rank's part of the data. Labels are class indices if the schema has classes, and otherwise as they came."""

    train: Samples
    test: Samples
    schema: Schema
    # How many of each agent's test rows are its own, if those of absent agents follow them.
    own_test_sizes: Array | None = None
    has_labels: bool = True  # else the arrays of labels hold only zeros, and the model reads them with each batch
    class_bound: int = 0  # one more than the largest whole number among such labels
    has_label_column: bool = False  # whether the user gave labels of the shape (n, 1), which are kept flat

    @classmethod
    def joined(cls, parts: Sequence["Shard"]) -> "Shard":
        """The agents of all the parts, which have one schema."""
        train = Samples.joined([part.train for part in parts])
        test = Samples.joined([part.test for part in parts])
        return cls(train, test, parts[0].schema)

    def map_labels(self, change: Callable[[Array], Array]) -> "Shard":
        """The same rows, with `change` applied to the training labels and to the test labels."""
        train = self.train._replace(labels=change(self.train.labels))
        test = self.test._replace(labels=change(self.test.labels))
        return self._replace(train=train, test=test)

    def with_label_values(self) -> "Shard":
        """For a model that takes labels as they came: indices become numbers again, where the classes are such."""
        if not self.schema.classes:
            return self
        values = class_values(self.schema.classes)
        if values.dtype.kind == "U":
            return self
        return self.map_labels(lambda indices: values[indices])

    def with_own_tests(self) -> "Shard":
        """Without the test rows that stand in for absent agents."""
        if self.own_test_sizes is None:
            return self
        starts = np.cumsum(self.test.sizes) - self.test.sizes
        shares = [start + np.arange(size) for start, size in zip(starts, self.own_test_sizes, strict=True)]
        return Shard(self.train, self.test.picked(shares), self.schema)

    def each_agents_tags(self) -> Iterator[list[Array]]:
        """The arrays of its training rows, and then those of its test rows."""
        for train, test in zip(self.train.spans(), self.test.spans(), strict=True):
            yield [*self.train.tags[train].arrays().values(), *self.test.tags[test].arrays().values()]

    def checksums(self) -> list[int]:
        """One for each agent, by which a resumed run knows that it has the same data."""
        checksums = []
        agents = zip(self.train.each(), self.test.each(), self.each_agents_tags(), strict=True)
        for (rows, labels), (test_rows, test_labels), tags in agents:
            shape = tuple(map(int, rows.shape))
            checksum = zlib.crc32(repr((shape, self.schema.classes)).encode())
            for content in (rows, labels, test_rows, test_labels, *tags):
                for array in _underlying_arrays(content):
                    checksum = zlib.crc32(np.ascontiguousarray(array).ravel().data, checksum)
            checksums.append(checksum)
        return checksums


def share_sizes(shares: Sequence[Array]) -> Array:
    return np.array([len(share) for share in shares])


def _underlying_arrays(content: Rows) -> list[Array]:
    if is_sparse(content):
        return [content.data, content.indices, content.indptr]
    return [content]


def check_finite(name: str, array: Rows, remedy: str, row_numbers: Array | None = None) -> None:
    """Refuse NaN and infinities in rows or labels. `row_numbers` says where in their file the rows were."""
    values = array.data if is_sparse(array) else array.reshape(-1)
    at = first_not_finite(values)
    if at is None:
        return
    if is_sparse(array):
        index = [np.searchsorted(array.indptr, at, "right") - 1, array.indices[at]]
    else:
        index = list(np.unravel_index(at, array.shape))
    if row_numbers is not None:
        index[0] = row_numbers[index[0]]
    cell = f"{name}[{', '.join(map(str, index))}]"
    found = "NaN" if np.isnan(values[at]) else f"infinite in {values.dtype}"
    raise InputError(f"{cell} is {found}. {remedy}")


def labels_for_run(labels: Array, options: Options) -> Array:
    """The labels as they are, unless the run began when long ones were rounded to floats."""
    if Earlier.ROUNDED_LABELS in options.earlier_reading:
        return rounded(labels)
    return labels


def plain_schema(rows: Rows) -> Schema:
    """The schema of rows that are used as they are."""
    kind = "sparse" if is_sparse(rows) else "matrix"
    return Schema(kind, rows.shape[1])


def _read_samples(part: Part, shares: list[Array], tags: Tags, options: Options) -> Samples:
    row_numbers = np.concatenate(shares)
    rows = part.rows(row_numbers, options.dtype)
    labels = labels_for_run(part.labels(row_numbers), options)
    remedy = "Correct it; `prepare --missing` drops or fills NaN."
    check_finite(f"{part.name}/X", rows, remedy, row_numbers)
    check_finite(f"{part.name}/y", labels, remedy, row_numbers)
    return Samples(rows, labels, share_sizes(shares), tags[row_numbers])


def load_shard(
    path: str,
    options: Options,
    own: Sequence[int] = (0,),
    agents: int = 1,
    absent: Sequence[int] = (),
    name: str | None = None,
) -> Shard:
    """Read the `own` agents' rows of a data file, and their share of the test rows.

    `name` is the file that the user gave, if this one was made of it.
    """
    name = name or path
    with reading(path) as file:
        train_part = Part(name, file["train"])
        if "test" in file:
            test_part = Part(name, file["test"])
            test_count = test_part.count
        else:
            # Reading no rows of the training part gives an empty test set of the right width and types.
            test_part = train_part
            test_count = 0
        if test_part.width != train_part.width:
            raise InputError(f"{name}: /test/X has {test_part.width} columns, but /train/X has {train_part.width}.")
        if not train_part.count:
            raise InputError(f"{name} has no training rows.")

        def all_labels() -> Array:
            return labels_for_run(train_part.labels(slice(None)), options)

        schema = Schema.read(file)
        tags = train_part.tags(schema)
        shares = share_out(options.partition, train_part.count, all_labels, own, agents, options.seed, tags.subjects)
        train = _read_samples(train_part, shares, tags, options)
        pool = Pool(own, agents, absent)
        test_tags = test_part.tags(schema)[:test_count]
        test = _read_samples(test_part, pool.test_shares(test_count, test_tags.subjects), test_tags, options)
        own_test_sizes = pool.own_test_sizes(test_count, test_tags.subjects)
        return Shard(train, test, schema or plain_schema(train.rows), own_test_sizes)
