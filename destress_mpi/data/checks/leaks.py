"""Signs that held-out rows are not new to the model: IDs that repeat, copied rows, and subjects on both sides.

Each site looks only at its own rows.
"""

import math
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Rows, is_sparse
from ...errors import InputError
from ...formats.spelling import is_subject_name
from ...kernels import row_products
from ..readers.base import Description, ReadContext, Source, column_phrase
from ..schema import list_name
from ..tags import Tags
from .suspects import mostly_match

SAMPLED_ROWS = 20_000  # enough to meet some subjects twice in a shuffled file of a million rows
FEWEST_IDS = 10  # fewer different values are categories
FEWEST_DIFFERENT_ROWS = 20  # fewer repeat by chance
NOTABLE_SHARE = 0.02  # of the rows; fewer repeats move a score by less than its margin usually is
FEWEST_COPIES = 3
# Rows that are equal by chance often differ in their labels, and do not flatter a score. Copied records hardly ever do.
CHANCE_SHARE = 0.05
_CODE = re.compile(r"[A-Za-z]{1,10}[-_ #]?\d{3,}|\d{6,}|(?=.*\d)[0-9a-fA-F-]{12,}")  # such as P10023, or a hash


def repeating_id_notes(source: Description, context: ReadContext, reopen: Callable[[ReadContext], Source]) -> list[str]:
    """Columns that are left out count too, so the first rows are read again with those."""
    measurements = {list_name(name) for name in source.numeric if not is_subject_name(name)}
    names = [
        name for name in source.layout if name not in measurements and name not in (source.label, source.row_weight)
    ]
    if source.subject or not (source.named and names):
        return []
    columns: list[list[str]] = [[] for _ in names]
    with suppress(InputError):  # A column may have been left out because it cannot be read.
        for block in reopen(replace(context, keep=tuple(names))).blocks():
            for column, texts in zip(columns, block.copied, strict=True):
                column.extend(texts[:SAMPLED_ROWS])
            if len(columns[0]) >= SAMPLED_ROWS:
                break
    return [
        f"{column_phrase(name)} looks like an ID that repeats. If its rows belong together, as a patient's do, name it "
        "in --subject; else they land on both sides of a split, and held-out scores are too good"
        for name, column in zip(names, columns, strict=True)
        if _is_repeating_id(name, column)
    ]


def _is_repeating_id(name: str, column: list[str]) -> bool:
    texts = [text.strip() for text in column if text.strip()]
    values = set(texts)
    if len(values) < FEWEST_IDS or len(values) > (1 - NOTABLE_SHARE) * len(texts):
        return False
    return is_subject_name(name) or mostly_match(values, _CODE)


def fingerprints(rows: Rows) -> Array:
    """A number for each row, which is equal for equal rows and hardly ever for others."""
    direction = np.random.default_rng(0).standard_normal(rows.shape[1])
    if is_sparse(rows):
        return np.asarray(rows @ direction)
    found = row_products(rows, direction)
    has_gaps = np.isnan(found)
    found[has_gaps] = row_products(np.nan_to_num(rows[has_gaps], nan=np.pi), direction)
    return found


def label_prints(labels: Array) -> Array:
    """The same for labels, which may be texts."""
    if labels.dtype == object:
        prints = {label: float(zlib.crc32(repr(label).encode())) for label in set(labels.flat)}
        labels = np.fromiter(map(prints.__getitem__, labels.flat), float).reshape(labels.shape)
    return fingerprints(labels.reshape(len(labels), math.prod(labels.shape[1:])).astype(float))


class RowPrints(NamedTuple):
    """Enough of some rows to find copies among them."""

    features: Array
    labels: Array

    @classmethod
    def of(cls, rows: Rows, labels: Array) -> "RowPrints":
        return cls(fingerprints(rows), label_prints(labels))

    @classmethod
    def joined(cls, parts: Sequence["RowPrints"]) -> "RowPrints":
        return cls(*(np.concatenate(field) for field in zip(cls(np.empty(0), np.empty(0)), *parts, strict=True)))


def leak_notes(site: str, train: RowPrints, test: RowPrints, train_tags: Tags, test_tags: Tags) -> list[str]:
    notes = []
    if train_tags.subjects is not None and test_tags.subjects is not None:
        shared = np.intersect1d(train_tags.subjects, test_tags.subjects)
        if len(shared):
            notes.append(
                f"{site}: {len(shared):,} test subjects have training rows too, so the test scores are too good"
            )

    count = len(train.features)
    is_twin, is_copy = _twins(RowPrints.joined([train, test]), count)
    if count - is_twin[:count].sum() < FEWEST_DIFFERENT_ROWS:
        return notes
    if _are_notable(is_twin[count:], is_copy[count:]):
        notes.append(
            f"{site}: {is_copy[count:].sum():,} of {len(test.features):,} test rows are copies of training rows, so "
            "the test scores are too good. Remove the copies, or keep them together with --subject"
        )
    elif train_tags.subjects is None and _are_notable(is_twin[:count], is_copy[:count]):
        notes.append(
            f"{site}: {is_copy[:count].sum():,} of {count:,} training rows are copies of others, so scores on rows "
            "that --model auto or validation hold out are too good. Remove the copies, or keep them "
            "together with --subject"
        )
    return notes


def _twins(prints: RowPrints, training_rows: int) -> tuple[Array, Array]:
    """For each row, whether an earlier training row has its features; and whether the first such has its label too."""
    _, first_rows, inverse = np.unique(prints.features, return_index=True, return_inverse=True)
    firsts = first_rows[inverse]
    is_twin = firsts < np.minimum(np.arange(len(firsts)), training_rows)
    return is_twin, is_twin & (prints.labels == prints.labels[firsts])


def _are_notable(is_twin: Array, is_copy: Array) -> bool:
    copies = is_copy.sum()
    are_by_chance = copies < (1 - CHANCE_SHARE) * is_twin.sum()
    return bool(copies >= max(FEWEST_COPIES, NOTABLE_SHARE * len(is_copy)) and not are_by_chance)
