"""From blocks of raw rows to a schema's unscaled features and labels, the same in training and in prediction."""

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError, listing
from ..formats.spelling import fold
from .labels import class_vocabulary, is_text, rounded, to_indices
from .readers.base import Block, Description, column_phrase
from .schema import Schema
from .spelling import Vocabulary


class Encoder:
    """For one file. `base` is the first index of a LIBSVM file, and `option`, followed by a base, sets it."""

    def __init__(self, schema: Schema, source: Description, base: int = 0, option: str = "") -> None:
        self.schema, self.source, self._base, self._option = schema, source, base, option
        self._columns = {name: Vocabulary(values) for name, values in schema.categories.items()}
        self._classes, self._too_wide = class_vocabulary(schema.classes or []), False
        self._picks = [
            _positions(source.numeric, schema.numeric) if schema.numeric else None,
            _positions(source.text, list(schema.categories)) if schema.layout else None,
        ]

    def _sparse(self, block: Block) -> Rows:
        rows = block.numbers.astype(float)
        for at in np.flatnonzero(rows.indices < self._base)[:1]:
            row = np.searchsorted(rows.indptr, at, "right") - 1
            raise InputError(
                f"{self.source.where(block.locations[row])} uses the index 0, "
                f"but was read as counting from 1. It needs {self._option}0."
            )
        if self._base:
            shape = (rows.shape[0], rows.shape[1] - self._base)
            rows = type(rows)((rows.data, rows.indices - self._base, rows.indptr), shape)
        self._too_wide |= rows.shape[1] > self.schema.width
        rows.resize(rows.shape[0], self.schema.width)
        return rows

    def features(self, block: Block) -> Rows:
        """A text value that is missing or new gets zeros."""
        schema, path, numbers, texts = self.schema, self.source.path, block.numbers, block.texts
        numbers = numbers if self._picks[0] is None else numbers[:, self._picks[0]]
        texts = texts if self._picks[1] is None else [texts[at] for at in self._picks[1]]
        if not is_sparse(numbers) and numbers.shape[1] != schema.width:
            raise InputError(f"{path} has {numbers.shape[1]} features, but the training data has {schema.width}.")
        if len(texts) != len(schema.categories):
            raise InputError(f"{path} must be a table with the columns {', '.join(schema.categories) or 'of numbers'}.")
        if is_sparse(numbers):
            numbers = self._sparse(block) if schema.kind == "sparse" else self._sparse(block).toarray()
        elif schema.kind == "sparse":
            from scipy.sparse import csr_array

            numbers = csr_array(numbers, dtype=float)
        if not texts:
            return numbers if is_sparse(numbers) else np.ascontiguousarray(numbers, float)
        rows, offset = np.zeros((len(block), schema.features)), schema.width
        rows[:, :offset] = numbers
        for column, known in zip(texts, self._columns.values(), strict=True):
            found = known.positions(column)
            rows[found >= 0, offset + found[found >= 0]] = 1
            offset += len(known.values)
        return rows

    def labels(self, block: Block) -> Array:
        assert block.labels is not None
        if self.schema.classes:
            return to_indices(block.labels, self._classes, self.source.path)
        if is_text(block.labels):
            raise InputError(f"{self.source.path} has text labels, but the training labels are numbers.")
        return rounded(block.labels)

    def notes(self) -> list[str]:
        """On the blocks so far."""
        path, width = self.source.path, self.schema.width
        notes = [f"{path} has features beyond the {width:,} of the training data; they are ignored"] * self._too_wide
        for what, known in [
            *((column_phrase(name), known) for name, known in self._columns.items()),
            ("the label", self._classes),
        ]:
            if known.respelt:
                notes.append(
                    f"{path}, {what}: read {listing((f'{a!r} as {b!r}' for a, b in known.respelt.items()), 4)}"
                )
            if known.unknown:
                values = listing(map(repr, known.unknown), 3)
                notes.append(f"{path}, {what} has {values}, which the training data lacks; each counts as no value")
        shares = [
            {fold(name) for name, unit in units.items() if unit == "%"}
            for units in (self.schema.units, self.source.units)
        ]
        for name in (name for name in self.schema.numeric if fold(name) in shares[0] ^ shares[1]):
            notes.append(f"{column_phrase(name)} has % signs in only one of {path} and the training data; 5% is 0.05")
        return notes


def _positions(names: list[str], wanted: list[str]) -> list[int] | None:
    """Where the wanted columns are, if they are all there by name, and not simply in order."""
    found = {fold(name): at for at, name in enumerate(names)}
    picks = [found.get(fold(name), -1) for name in wanted]
    return None if -1 in picks or picks == list(range(len(names))) else picks
