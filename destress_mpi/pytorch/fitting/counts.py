"""How many terms each row has in a batch_loss. Means of batches and of shards add up only if they are weighed so.

the loss                        a row counts
returns a count                 what it returns for that row alone
has whole numbers as labels     those other than -100; without the first, if the loss shifts them
any other                       as one
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ...data.shard import Shard
from ...models.set_up import SetUp
from ..batches import label_counts, with_first_labels_only
from ..datasets.items import Items
from ..datasets.source import map_items
from ..datasets.survey import CHUNK
from ..objective import ModuleObjective
from .observing import CountingTerms
from .trial import explaining_failures

T = TypeVar("T")
DOING = "counting the terms of batch_loss"
CHECKED_ROWS = 4  # besides those with the fewest and the most terms
SAME_MEAN = 1e-4  # relative; the order of a sum in float32 changes less


def with_counts(set_up: SetUp, model: ModuleObjective, x: Array, shard: Shard, notes: list[str]) -> Shard:
    """All ranks call this together."""
    rows = shard.train.rows
    counts: Array | None
    if model.returns_count:
        counts = _each(set_up, model, rows, lambda: _returned_counts(model, x, shard))
    else:
        counts = _counts_of_labels(set_up, model, x, shard, notes)
    shard = map_items(shard, lambda items: replace(items, counts=counts))
    adds_up = _each(set_up, model, rows, lambda: _adds_up(model, x, shard.train.rows))
    own_ratios = _each(set_up, model, rows, lambda: _terms_to_weights(model, x, shard.train.rows))
    ratios = set_up.team.gather_joined(own_ratios, float, DOING)
    if not adds_up or len(set(ratios)) > 1:
        notes.append(
            "batch_loss of some rows is not the mean of their own losses, so shards and pieces of a batch may get the "
            "wrong weights. Check that it does not broadcast, and have it return its mean and the number of terms"
        )
    return shard


def _each(set_up: SetUp, model: ModuleObjective, rows: Items, work: Callable[[], T]) -> T:
    """Work that calls the user's code."""

    def explained() -> T:
        with explaining_failures(model, rows):
            return work()

    return set_up.team.each(DOING, explained, slow=True)


def _pieces(shard: Shard, size: int) -> Iterator[Items]:
    for items in (shard.train.rows, shard.test.rows):
        for start in range(0, len(items.numbers), size):
            yield items[start : start + size]


def _returned_counts(model: ModuleObjective, x: Array, shard: Shard) -> Array:
    counts = np.zeros(shard.train.rows.reader.starts[-1], np.int32)
    for row in _pieces(shard, 1):
        _, counts[row.numbers] = model.loss_and_count(x, model.whole_batch(row))
    return counts


def _counts_of_labels(set_up: SetUp, model: ModuleObjective, x: Array, shard: Shard, notes: list[str]) -> Array | None:
    team = set_up.team
    rows = shard.train.rows
    found = team.each(DOING, lambda: _read_counts(model, shard), slow=True)
    numbers = np.append(rows.numbers, shard.test.rows.numbers)

    def are_unequal(first_label: int) -> bool:
        own_sizes = [] if found is None else np.unique(found[first_label, numbers]).tolist()
        return len(set(team.gather_joined(own_sizes, int, DOING))) > 1

    if not set_up.began and (are_unequal(0) or are_unequal(1)):
        shifts = team.each(DOING, lambda: _shifts_labels(model, x, rows), slow=True)
        model.record = replace(model.record, first_label=int(any(team.gather(shifts, bool, DOING))))
    if are_unequal(model.record.first_label):
        left_out = "-100 and a row's first" if model.record.first_label else "-100"
        notes.append(
            f"batch_loss is taken to be a mean over the labels other than {left_out}, so rows with more weigh more"
        )
    return None if found is None else found[model.record.first_label]


def _read_counts(model: ModuleObjective, shard: Shard) -> Array | None:
    """Every row's count from its first label on, and then from its second. None unless they are whole numbers."""
    reader = shard.train.rows.reader
    counts = np.zeros((2, reader.starts[-1]), np.int32)
    for items in _pieces(shard, CHUNK):
        collated = reader.batch(items.numbers, None, model.collate)
        for first in (0, 1):
            found = label_counts(collated, len(items.numbers), first)
            if found is None:
                return None
            counts[first, items.numbers] = found
    return counts


def _shifts_labels(model: ModuleObjective, x: Array, rows: Items) -> bool:
    """A causal language model does. It then has nothing to take the mean of in rows with only a first label."""
    batch = with_first_labels_only(model.whole_batch(rows[:2]))
    if batch is None:
        return False
    try:
        loss, _ = model.loss_and_count(x, batch)
    except Exception:  # Such rows are none of the user's, and `_adds_up` still checks the counts.
        return False
    return loss == 0 or math.isnan(loss)


def _checked_rows(model: ModuleObjective, rows: Items) -> Array:
    """The places of a few that count, from the least to the most."""
    counts = np.ones(len(rows.numbers)) if rows.counts is None else rows.counts[rows.numbers]
    by_count = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
    spaced = np.linspace(0, len(by_count) - 1, min(len(by_count), CHECKED_ROWS + 2)).astype(int)
    return np.unique(by_count[spaced])[: max(model.chunk_rows, 2)]


def _terms_to_weights(model: ModuleObjective, x: Array, rows: Items) -> list[float]:
    """For a few rows, if the loss is one cross-entropy. Unlike `_adds_up`, this shows ranks that differ as a whole."""
    ratios = []
    for row in _checked_rows(model, rows):
        batch = model.whole_batch(rows[np.array([row, row])])
        with CountingTerms() as terms:
            model.loss_and_count(x, batch)
        if len(terms.counts) == 1 and batch.counted and not model.returns_count:
            ratios.append(terms.counts[0] / batch.counted)
    return ratios


def _adds_up(model: ModuleObjective, x: Array, rows: Items) -> bool:
    """Whether the loss of a few rows is the mean of theirs, with the weights that they are given."""
    chosen = _checked_rows(model, rows)
    if len(chosen) < 2:
        return True

    def loss_of(places: Array) -> tuple[float, int]:
        batch = model.whole_batch(rows[places])
        loss, _ = model.loss_and_count(x, batch)
        return loss, batch.counted

    together, _ = loss_of(chosen)
    tolerance = max(SAME_MEAN, model.rounding()) * abs(together)
    reordered, _ = loss_of(np.roll(chosen, 1))
    if abs(reordered - together) > tolerance:  # The loss or `collate` is random, so there is nothing to compare.
        return True
    # Each goes in twice, which leaves a mean as it is, and suits a loss that cannot take a single row.
    losses, weights = np.array([loss_of(np.array([row, row])) for row in chosen]).T
    return bool(abs(together - weights @ losses / weights.sum()) <= tolerance)
