"""From blocks of raw rows to a schema's unscaled features and labels, the same in training and in prediction."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError, listing
from ..formats.blocks import rows_per_block
from ..formats.spelling import fold
from . import store
from .labels import class_vocabulary, is_text, rounded, to_indices
from .readers.base import Block, Description, column_phrase
from .schema import Schema
from .vocabulary import NOT_FOUND, Vocabulary


def pieces(block: Block, most_rows: int) -> Iterator[Block]:
    """The block's rows in order, at most so many at a time."""
    if len(block) > most_rows:
        for start in range(0, len(block), most_rows):
            yield block[start : start + most_rows]
    elif len(block):
        yield block


def dense_rows_at_once(schema: Schema) -> int:
    """How many rows to encode together, since one-hot encoding can make a block of raw rows far wider.

    The room of two blocks lets one that grows only a little stay whole.
    """
    return rows_per_block(schema.features, 2 * store.BLOCK_CELLS)


class Encoder:
    """Encodes the blocks of one file, and keeps what it had to assume for `notes`.

    `index_base` is the first index of a LIBSVM file, and `base_option`, followed by a base, is how a user sets it.
    """

    def __init__(self, schema: Schema, source: Description, index_base: int = 0, base_option: str = "") -> None:
        self.schema = schema
        self.source = source
        self._index_base = index_base
        self._base_option = base_option
        self._categories = {name: Vocabulary(values) for name, values in schema.categories.items()}
        self._classes = class_vocabulary(schema.classes or [])
        self._had_extra_features = False

        # Where the file has the schema's columns. None takes them as they come.
        self._numeric_order: list[int] | None = None
        self._text_order: list[int] | None = None
        if schema.numeric:
            self._numeric_order = _positions(source.numeric, schema.numeric)
        if schema.layout:
            self._text_order = _positions(source.text, list(schema.categories))

    def features(self, block: Block) -> Rows:
        """The block's rows, unscaled. They are sparse if the schema is, whatever the file's own form."""
        numbers, texts = self._in_schema_order(block)
        sparse_schema = self.schema.kind == "sparse"
        if is_sparse(numbers):
            numbers = self._aligned_sparse(block)
            if not sparse_schema:
                numbers = numbers.toarray()
        elif sparse_schema:
            from scipy.sparse import csr_array

            numbers = csr_array(numbers, dtype=float)

        if texts:
            return self._with_one_hot(numbers, texts)
        if sparse_schema:
            return numbers
        return np.ascontiguousarray(numbers, float)

    def _in_schema_order(self, block: Block) -> tuple[Rows, list[Array]]:
        """The block's numeric and text columns, checked against the schema."""
        numbers = block.numbers
        if self._numeric_order is not None:
            numbers = numbers[:, self._numeric_order]
        texts = block.texts
        if self._text_order is not None:
            texts = [texts[position] for position in self._text_order]

        path = self.source.path
        if not is_sparse(numbers) and numbers.shape[1] != self.schema.width:
            raise InputError(f"{path} has {numbers.shape[1]} features, but the training data has {self.schema.width}.")
        if len(texts) != len(self.schema.categories):
            wanted = ", ".join(self.schema.categories) or "of numbers"
            raise InputError(f"{path} must be a table with the columns {wanted}.")
        return numbers, texts

    def _aligned_sparse(self, block: Block) -> Rows:
        """The block's sparse rows, counted from 0, and cut or padded to the schema's width."""
        rows = block.numbers.astype(float)
        base = self._index_base
        below_base = np.flatnonzero(rows.indices < base)
        if len(below_base):
            row = np.searchsorted(rows.indptr, below_base[0], "right") - 1
            raise InputError(
                f"{self.source.where(block.locations[row])} uses the index 0, "
                f"but was read as counting from 1. It needs {self._base_option}0."
            )
        if base:
            shape = (rows.shape[0], rows.shape[1] - base)
            rows = type(rows)((rows.data, rows.indices - base, rows.indptr), shape)
        if rows.shape[1] > self.schema.width:
            self._had_extra_features = True
        rows.resize(rows.shape[0], self.schema.width)
        return rows

    def _with_one_hot(self, numbers: Array, texts: list[Array]) -> Array:
        """The numbers, and after them a column for each category. A text that is missing or new gets zeros."""
        rows = np.zeros((numbers.shape[0], self.schema.features))
        offset = self.schema.width
        rows[:, :offset] = numbers
        for column, vocabulary in zip(texts, self._categories.values(), strict=True):
            positions = vocabulary.positions(column)
            known = positions != NOT_FOUND
            rows[known, offset + positions[known]] = 1
            offset += len(vocabulary.values)
        return rows

    def labels(self, block: Block) -> Array:
        """Class indices if the schema has classes, and otherwise floats."""
        assert block.labels is not None
        if self.schema.classes:
            return to_indices(block.labels, self._classes, self.source.path)
        if is_text(block.labels):
            raise InputError(f"{self.source.path} has text labels, but the training labels are numbers.")
        return rounded(block.labels)

    def notes(self) -> list[str]:
        """What was assumed about the blocks so far."""
        path = self.source.path
        notes = []
        if self._had_extra_features:
            notes.append(f"{path} has features beyond the {self.schema.width:,} of the training data; they are ignored")
        for name, vocabulary in self._categories.items():
            notes += _spelling_notes(f"{path}, {column_phrase(name)}", vocabulary)
        notes += _spelling_notes(f"{path}, the label", self._classes)

        percent_in_only_one = _percent_columns(self.schema.units) ^ _percent_columns(self.source.units)
        for name in self.schema.numeric:
            if fold(name) in percent_in_only_one:
                column = column_phrase(name)
                notes.append(f"{column} has % signs in only one of {path} and the training data; 5% is 0.05")
        return notes


def _spelling_notes(column: str, vocabulary: Vocabulary) -> list[str]:
    notes = []
    if vocabulary.respelt:
        readings = (f"{text!r} as {value!r}" for text, value in vocabulary.respelt.items())
        notes.append(f"{column}: read {listing(readings, 4)}")
    if vocabulary.unknown:
        values = listing(map(repr, vocabulary.unknown), 3)
        notes.append(f"{column} has {values}, which the training data lacks; each counts as no value")
    return notes


def _percent_columns(units: dict[str, str]) -> set[str]:
    return {fold(name) for name, unit in units.items() if unit == "%"}


def _positions(names: list[str], wanted: list[str]) -> list[int] | None:
    """Where the wanted columns are among `names`. None if one is not there, or if they need no rearranging."""
    by_name = {fold(name): position for position, name in enumerate(names)}
    positions = [by_name.get(fold(name), NOT_FOUND) for name in wanted]
    if NOT_FOUND in positions or positions == list(range(len(names))):
        return None
    return positions
