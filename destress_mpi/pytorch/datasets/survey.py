"""What set-up learns of a Dataset by reading it: its labels, and checksums. The inputs are not kept."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...data.labels import as_labels
from ...data.shard import Shard
from ..batches import as_array, split
from ..generators import seeded
from .items import Items, is_pair, label_of
from .reader import Collate

CHUNK = 256  # items that are in memory at once
MOST_KEPT_VALUES = 32  # in a row's labels. With more, as in an image, they would take as much memory as the inputs
DIGESTED_ITEMS = 32  # of each agent. They show other data or another transform, though not one changed input
COLLATE_TRIES = 6  # an augmentation may be applied only now and then


class Labels(NamedTuple):
    """Of some items."""

    kept: Array | None  # None unless every row has one label, or a few floats
    first: Array | None  # of each row, by which partitions go; None unless asked for, or if some row has none
    class_bound: int  # see `Shard`


def label_blocks(items: Items, collate: Collate | None) -> Iterator[Array | None]:
    """The labels in order, some rows at a time; None for rows that have none."""
    reader = items.reader
    for start in range(0, len(items.numbers), CHUNK):
        numbers = items.numbers[start : start + CHUNK]
        stacked = None if collate else reader.stacked_labels(numbers)
        if collate:
            _, labels = split(reader.batch(numbers, None, collate))
            yield _as_block(labels)
        elif stacked is not None:
            yield _as_block(stacked)
        else:
            yield from _blocks_of([_as_block(label_of(item)) for item in reader.items(numbers)])


def _as_block(labels: Any) -> Array | None:
    """None for what is neither numbers nor texts."""
    try:
        block = as_array(labels)
    except (TypeError, ValueError):
        return None
    return block if block.dtype.kind in "biufU" else None


def _blocks_of(labels: list[Any]) -> list[Array | None]:
    """One block if the rows' labels have one shape, and else one for each row."""
    if any(label is None for label in labels):
        return [None]
    if len({label.shape for label in labels}) == 1:
        return [np.stack(labels)]
    return [label[None] for label in labels]


def as_kept(block: Array) -> Array:
    """In the form that the labels of flat rows have."""
    if block.shape[1:] == (1,):
        block = block[:, 0]
    return as_labels(block)


def survey_labels(items: Items, collate: Collate | None = None, with_first: bool = False) -> Labels:
    kept: list[Array] = []
    first: list[Array] = []
    class_bound = 0
    for block in label_blocks(items, collate):
        if block is None or not block.size:
            continue
        by_row = block.reshape(len(block), -1)
        is_single = block.shape[1:] in ((), (1,))
        is_short = block.ndim == 2 and block.dtype.kind == "f" and block.shape[1] <= MOST_KEPT_VALUES
        if is_single or is_short:
            kept.append(as_kept(block))
        if with_first:
            first.append(by_row[:, 0].copy())
        if block.dtype.kind in "iu":
            class_bound = max(class_bound, int(block.max()) + 1)
    rows = len(items.numbers)
    return Labels(_joined(kept, rows), _joined(first, rows), class_bound)


def _joined(blocks: list[Array], rows: int) -> Array | None:
    """None unless they are alike and cover all the rows."""
    if sum(map(len, blocks)) != rows or len({block.shape[1:] for block in blocks}) != 1:
        return None
    return np.concatenate(blocks)


def input_shape(items: Items) -> list[int] | None:
    """Of the first item's input, if that is an array."""
    (item,) = items.reader.items(items.numbers[:1])
    if is_pair(item) and hasattr(item[0], "shape"):
        return list(item[0].shape)
    return None


def digest(items: Items) -> int | None:
    """A checksum of some evenly spaced items; None if reading them again with the same seed gives others."""
    count = len(items.numbers)
    if not count:
        return 0
    numbers = items.numbers[np.linspace(0, count - 1, min(count, DIGESTED_ITEMS)).astype(int)]
    first, second = (_checksum(items.reader.items(numbers), count) for _ in range(2))
    return first if first == second else None


def is_random(collate: Collate, items: Items) -> bool:
    """Whether it makes different batches of the same items, as mixup does."""
    numbers = items.numbers[:DIGESTED_ITEMS]
    checksums = set()
    for seed in range(COLLATE_TRIES):
        read = items.reader.items(numbers)
        with seeded(seed):
            checksums.add(_checksum(collate(read), 0))
    return len(checksums) > 1


def checksums(shard: Shard) -> list[int]:
    """In place of `Shard.checksums`."""
    result = []
    for *parts, tags in zip(shard.train.each(), shard.test.each(), shard.each_agents_tags(), strict=True):
        checksum = _checksum([shard.schema.classes, tags], 0)
        for items, labels in parts:
            own_digest = digest(items)
            checksum = _checksum([len(labels), own_digest], checksum)
            if own_digest is not None:
                checksum = _checksum(labels, checksum)
        result.append(checksum)
    return result


def _checksum(content: Any, checksum: int) -> int:
    """Of the arrays, numbers and texts in nested containers. Other objects do not count."""
    if isinstance(content, Mapping):
        content = list(content.values())
    if isinstance(content, tuple | list):
        for part in content:
            checksum = _checksum(part, checksum)
        return checksum
    block = _as_block(content)
    if block is None:
        return checksum
    return zlib.crc32(block.tobytes(), checksum)
