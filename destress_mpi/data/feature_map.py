"""The features of a saved model, in terms of those that new data has."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError, listing
from ..formats.spelling import fold
from .frames import can_match_by_name
from .readers.base import column_phrase
from .schema import Schema
from .vocabulary import NOT_FOUND, Vocabulary


class FeatureMap(NamedTuple):
    """Old feature j is factor[j] * (new feature places[j]) + offset[j]."""

    places: Array  # NOT_FOUND for one that is 0 in all the new rows, such as a category that they lack
    factor: Array
    offset: Array
    new_features: int
    added: list[str]  # what only the new data has, for the user
    notes: list[str]

    @classmethod
    def between(cls, old: Schema, new: Schema, model: str) -> "FeatureMap":
        """Columns are matched by name if both have names. `model` is what messages call the old schema's model."""
        matching = _Matching(old, new, model)
        places = np.array(matching.places(), np.intp)
        is_found = places != NOT_FOUND
        old_shift, old_scale = _shift_and_scale(old)
        new_shift, new_scale = (np.where(is_found, vector[places], 0) for vector in _shift_and_scale(new))
        offset = (new_shift - old_shift) / old_scale
        return cls(places, new_scale / old_scale, offset, new.features, matching.added, matching.notes)

    @property
    def changes_nothing(self) -> bool:
        is_in_order = np.array_equal(self.places, np.arange(self.new_features))
        return is_in_order and bool((self.factor == 1).all()) and not self.offset.any()

    def old_rows(self, new_rows: Rows) -> Rows:
        from scipy.sparse import csr_array

        (found,) = np.nonzero(self.places != NOT_FOUND)
        matrix = csr_array((self.factor[found], (self.places[found], found)), (self.new_features, len(self.places)))
        rows = new_rows @ matrix
        if is_sparse(rows) and not self.offset.any():
            return rows.astype(new_rows.dtype)
        return np.ascontiguousarray(rows + self.offset, new_rows.dtype)

    def new_weights(self, old_weights: Array) -> Array:
        """Features by units. With `offset @ old_weights` added, they give for new rows what the old gave."""
        is_found = self.places != NOT_FOUND
        weights = np.zeros((self.new_features, old_weights.shape[1]))
        np.add.at(weights, self.places[is_found], (self.factor[:, None] * old_weights)[is_found])
        return weights


def _shift_and_scale(schema: Schema) -> tuple[Array, Array]:
    shift = np.zeros(schema.features) if schema.shift is None else schema.shift
    scale = np.ones(schema.features) if schema.scale is None else schema.scale
    return shift, scale


class _Matching:
    """Finds each old feature among the new, and keeps what the user should know of that."""

    def __init__(self, old: Schema, new: Schema, model: str) -> None:
        self._old = old
        self._new = new
        self._model = model
        self.added: list[str] = []
        self.notes: list[str] = []

    def places(self) -> list[int]:
        old = self._old
        new = self._new
        if can_match_by_name(old.layout, new.layout):
            places = self._columns(old.numeric, new.numeric, "numbers")
            return places + self._categories(self._columns(list(old.categories), list(new.categories), "text"))
        if any(can_match_by_name(schema.layout, schema.layout) for schema in (old, new)):
            self.notes.append(
                f"only one of {self._model} and this data names its columns, so they were matched by position"
            )
        if old.categories and (old.width, len(old.categories)) == (new.width, len(new.categories)):
            return [*range(old.width), *self._categories(list(range(len(old.categories))))]
        is_sparse = old.kind == new.kind == "sparse"  # A sparse file ends at the last feature that it uses.
        if (old.categories and new.categories) or (old.features != new.features and not is_sparse):
            raise InputError(
                f"{self._model} was trained on other columns than this data has: {old.features:,} features against "
                f"{new.features:,}. Without names they can only be matched by position."
            )
        if new.features > old.features:
            self.added.append(f"{new.features - old.features:,} more features")
        return [place if place < new.features else NOT_FOUND for place in range(old.features)]

    def _columns(self, old: list[str], new: list[str], content: str) -> list[int]:
        by_name = {fold(name): place for place, name in enumerate(new)}
        lacking = [name for name in old if fold(name) not in by_name]
        if lacking:
            raise InputError(
                f"{self._model} needs {listing(map(column_phrase, lacking))} as {content}. "
                f"This data's columns of {content} are: {listing(new) or 'none'}."
            )
        places = [by_name[fold(name)] for name in old]
        self.added += [column_phrase(new[place]) for place in sorted(set(range(len(new))) - set(places))]
        return places

    def _categories(self, columns: list[int]) -> list[int]:
        """`columns` has the place of each old column of text among the new."""
        new = list(self._new.categories.items())
        starts = self._new.width + np.cumsum([0, *(len(values) for _, values in new)])
        places = []
        for old_values, column in zip(self._old.categories.values(), columns, strict=True):
            name, values = new[column]
            found = Vocabulary(values).positions(old_values).tolist()
            places += [NOT_FOUND if place == NOT_FOUND else starts[column] + place for place in found]
            added = [values[place] for place in sorted(set(range(len(values))) - set(found))]
            lost = [value for value, place in zip(old_values, found, strict=True) if place == NOT_FOUND]
            if added:
                self.added.append(f"{listing(map(repr, added), 4)} in {column_phrase(name)}")
            if lost:
                self.notes.append(
                    f"this data lacks {listing(map(repr, lost), 4)} in {column_phrase(name)}, which {self._model} knew"
                )
        return places
