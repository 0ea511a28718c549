"""From raw rows to declared features and labels. What becomes of a row depends on no other row."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ...arrays import Array, Rows, is_sparse, stored_values
from ...data.checks.bad_rows import incomplete_rows, untagged_rows, without_weightless
from ...data.encoder import Encoder
from ...data.labels import class_positions, class_vocabulary, is_absent, is_text, rounded
from ...data.readers.base import Block, column_phrase
from ...data.schema import DECLARED
from ...data.shard import Samples
from ...data.vocabulary import NOT_FOUND
from ...errors import InputError, listing
from ...options import Options
from ..passed import FILL_REMEDY
from .declaration import Declaration

EDGE = 1e-9  # of a range; a value so little outside it is there by rounding


class DeclaredLabels:
    """Keeps what it had to leave out or clip, for `notes`."""

    def __init__(self, declaration: Declaration, source: str) -> None:
        self._declaration = declaration
        self._source = source
        self._classes = class_vocabulary(declaration.classes or [])
        self._unknown = 0
        self._clipped = 0

    def encoded(self, labels: Array) -> tuple[Array, Array]:
        """Class indices or values, and which rows have one."""
        span = self._declaration.label_range
        if span is None:
            if labels.ndim > 1:
                raise InputError(f"{self._source} has several labels for a row, and classes need one.")
            positions = class_positions(labels, self._classes)
            is_usable = positions != NOT_FOUND
            self._unknown += int(np.count_nonzero(~is_usable & ~is_absent(labels)))
            return positions, is_usable
        if is_text(labels):
            raise InputError(f"{self._source} has text labels, but {self._declaration.path} gives them a range.")
        values = rounded(labels)
        clipped = values.clip(*span)
        self._clipped += int(np.count_nonzero(np.abs(values - clipped) > 0))
        return clipped, ~is_absent(clipped)

    def notes(self) -> list[str]:
        notes = []
        if self._unknown:
            examples = listing(map(repr, self._classes.unknown), 3)
            notes.append(f"{self._source}: left out {self._unknown:,} rows whose label is not declared: {examples}")
        if self._clipped:
            notes.append(f"{self._source}: clipped {self._clipped:,} labels to their range")
        return notes


class DeclaredRows:
    """For the blocks of one file, array or frame."""

    def __init__(self, declaration: Declaration, encoder: Encoder, options: Options) -> None:
        self._encoder = encoder
        self._options = options
        self._labels = DeclaredLabels(declaration, encoder.source.path)
        self._clipped: Counter[str] = Counter()
        self._incomplete = 0

    def samples(self, block: Block) -> Samples:
        """The block's numbers may be changed."""
        source = self._encoder.source
        missing = self._options.missing
        if is_sparse(block.numbers):
            block.numbers.sum_duplicates()  # or a row would be longer than its entries say
        if self._options.epsilon:  # An error would tell the others that there is such a row.
            missing = "drop" if missing == "refuse" else missing
            np.nan_to_num(stored_values(block.numbers), copy=False, nan=np.nan)
        block = without_weightless(block)
        assert block.labels is not None
        is_incomplete = incomplete_rows(source, block, missing, FILL_REMEDY) | is_absent(block.labels)
        is_incomplete |= untagged_rows(source, block, "drop" if self._options.epsilon else missing)
        self._incomplete += int(is_incomplete.sum())
        labels, is_labelled = self._labels.encoded(block.labels)
        kept = replace(block, labels=labels)[is_labelled & ~is_incomplete]
        assert kept.labels is not None
        rows = self._encoder.features(kept)
        self._count_outside(rows)
        rows = self._encoder.schema.rescale(rows).astype(self._options.dtype, copy=False)
        return Samples.of_one_agent(rows, kept.labels, kept.tags)

    def _count_outside(self, rows: Rows) -> None:
        schema = self._encoder.schema
        if schema.scaling != DECLARED or schema.scale is None:
            return
        if schema.shift is None:
            outside = np.abs(stored_values(rows)) > schema.scale[0] * (1 + EDGE)
            self._clipped["the features"] += int(np.count_nonzero(outside))
            return
        counts = np.count_nonzero(np.abs(rows - schema.shift) > schema.scale * (1 + EDGE), axis=0)
        self._clipped.update(dict(zip(map(column_phrase, schema.numeric), counts.tolist(), strict=False)))

    def notes(self) -> list[str]:
        path = self._encoder.source.path
        notes = [note.replace("the training data lacks", "is not declared") for note in self._encoder.notes()]
        notes += [
            f"{path}: clipped {count:,} values of {name} to the range" for name, count in (+self._clipped).items()
        ]
        if self._incomplete:
            notes.append(f"{path}: left out {self._incomplete:,} rows with missing values")
        return notes + self._labels.notes()
