"""Dealing encoded rows out to a rank's agents, in two passes."""

import hashlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Stream, is_sparse
from ...data.partition import Pool, share_out
from ...data.shard import Samples
from ...data.tags import Tags, lots
from ...options import Options

Pieces = Callable[[], Iterator[Samples]]  # each call goes through all rows of one file, array or frame


class Survey(NamedTuple):
    """Of all rows of one file, array or frame."""

    labels: Array
    tags: Tags
    digests: Array  # of each row's subject, or else of its values; zeros if none are needed

    @classmethod
    def of(cls, all_pieces: Pieces, needs_digests: bool) -> "Survey":
        labels = []
        tags = []
        digests = []
        for piece in all_pieces():
            labels.append(piece.labels)
            tags.append(piece.tags)
            if piece.tags.subjects is not None:
                digests.append(piece.tags.subjects)
            else:
                digests.append(_row_digests(piece) if needs_digests else np.zeros(len(piece.labels), np.uint64))
        return cls(np.concatenate(labels), Tags.joined(tags), np.concatenate(digests))


def _row_digests(piece: Samples) -> Array:
    """Of each row's exact values. A sum of them might round by the row's place, which depends on the others."""
    rows = piece.rows
    digests = []
    for row, label in enumerate(piece.labels):
        if is_sparse(rows):
            span = slice(rows.indptr[row], rows.indptr[row + 1])
            content = rows.indices[span].astype(np.int64).tobytes() + rows.data[span].tobytes()
        else:
            content = rows[row].tobytes()
        digests.append(int.from_bytes(hashlib.blake2b(content + label.tobytes(), digest_size=8).digest()))
    return np.array(digests, np.uint64)


def shares_of(survey: Survey, is_dealt: Array, pool: Pool, partition: str | None, options: Options) -> list[Array]:
    """Each own agent's row numbers. Test rows have no `partition`."""
    numbers = np.flatnonzero(is_dealt)
    subjects = survey.tags[numbers].subjects
    if pool.agents == 1:
        return [numbers]
    if options.epsilon and partition in (None, "random"):  # By lot, so that no row moves another.
        owners = (pool.agents * lots(survey.digests[numbers], options.seed, Stream.PARTITION)).astype(int)
        return [numbers[owners == agent] for agent in pool.own]
    if not partition:
        return [numbers[share] for share in pool.test_shares(len(numbers), subjects)]
    labels = survey.labels[numbers]
    shares = share_out(partition, len(numbers), lambda: labels, pool.own, pool.agents, options.seed, subjects)
    return [numbers[share] for share in shares]


def picked(all_pieces: Pieces, shares: list[Array]) -> Samples:
    """The rows with these numbers, agent by agent."""
    wanted = np.sort(np.concatenate(shares))
    parts = []
    start = 0
    for piece in all_pieces():
        end = start + len(piece.labels)
        first, last = np.searchsorted(wanted, [start, end])
        parts.append(piece.picked([wanted[first:last] - start]))
        start = end
        if last == len(wanted):
            break
    return Samples.joined(parts).picked([np.searchsorted(wanted, share) for share in shares])
