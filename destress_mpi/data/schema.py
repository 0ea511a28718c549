"""The recipe from raw rows to features. Data files and models store it, so that `predict` takes raw rows."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, Rows, is_sparse

ITEMS = "items"  # the kind of the schema of a Dataset's rows
DECLARED = "declared"  # the scaling by the ranges of --columns, which also clips to them

CONSTANT_SPREAD = 1e-12  # of a column's mean; a standard deviation below this is only rounding error

# These fields are stored as HDF5 datasets, and the others together as JSON.
_VECTORS = ("shift", "scale", "mean", "index_shares", "image_shape")


def element_names(column: str, length: int) -> list[str]:
    """The features that a column of lists gives."""
    return [f"{column}[{place}]" for place in range(length)]


def list_name(element: str) -> str:
    """The column that a feature came from: `tags` for `tags[2]`."""
    return re.sub(r"\[\d+\]$", "", element)


def _stored_values(rows: Rows) -> tuple[Array, Array | slice]:
    """The values, not copied, and the index that lines up a vector over the columns with them."""
    if is_sparse(rows):
        return rows.data, rows.indices
    return rows, slice(None)


@dataclass
class Schema:
    """Features are the `width` numeric columns, as (value - shift) / scale, then the one-hot text columns."""

    kind: str  # table, matrix, image or sparse; or items, which a torch module takes as they are
    width: int  # the number of numeric features
    numeric: list[str] = field(default_factory=list)  # a table's numeric columns
    categories: dict[str, list[str]] = field(default_factory=dict)  # its text columns, with their values
    layout: list[str] = field(default_factory=list)  # all its columns, in the file's order
    label: str | None = None  # where in the raw files the labels came from
    classes: list[str] | None = None  # None if the labels are values to regress on
    index_base: int = 1  # of a LIBSVM file
    missing: str = "refuse"  # the choice of --missing
    scaling: str = "none"  # the choice of --scale
    shift: Array | None = None
    scale: Array | None = None
    mean: Array | None = None  # of the raw values; fills the missing ones
    decimal: str | None = None  # the mark, if the training files showed it
    units: dict[str, str] = field(default_factory=dict)  # the sign, % or a currency, that a column's numbers carried
    missing_values: list[str] = field(default_factory=list)  # the user's own words for a gap
    index_shares: Array | None = None  # see `index_base.IndexUse.shares`
    image_shape: Array | None = None  # the height, width and channels that image files were brought to
    subject: str | None = None  # the column of --subject
    row_weight: str | None = None  # the column of --row-weight
    # How --test-fraction drew each site's test rows. Where these are equal, a row or a subject is on the same side.
    # A model has never trained on the test rows of the splits that its schema lists.
    splits: list[str] = field(default_factory=list)

    @property
    def features(self) -> int:
        """The number of columns after one-hot encoding."""
        return self.width + sum(map(len, self.categories.values()))

    def numeric_names(self, column: str) -> list[str]:
        """The features that a column of `layout` gave: itself, or one for each place in its lists."""
        if column in self.numeric:
            return [column]
        return [name for name in self.numeric if list_name(name) == column and name not in self.layout]

    def rescale(self, rows: Rows) -> Rows:
        """Fill NaN with the column's mean, then shift and scale; in place."""
        values, columns = _stored_values(rows)
        if self.mean is not None:
            gaps = np.isnan(values)
            if gaps.any():
                np.copyto(values, self.mean[columns], where=gaps)
        if self.shift is not None:
            values -= self.shift[columns]
        if self.scale is not None:
            values /= self.scale[columns]
        if self.scaling == DECLARED:
            values.clip(-1, 1, out=values)
        return rows

    def is_left_by_centring(self, sizes: Array) -> Array:
        """Whether features of these sizes are 0 but for rounding, as a constant column is once it is centred."""
        if self.shift is None or self.scale is None:
            return sizes == 0
        return sizes <= CONSTANT_SPREAD * np.abs(self.shift / self.scale)

    def decode(self, rows: Rows) -> tuple[Rows, list[Array]]:
        """Undo `rescale`, to rounding, and the one-hot encoding. Returns the numeric columns and the text ones."""
        rows = rows.astype(float)
        values, columns = _stored_values(rows)
        if self.scale is not None:
            values *= self.scale[columns]
        if self.shift is not None:
            values += self.shift[columns]
        if not self.categories:
            return rows, []
        texts = []
        offset = self.width
        for names in self.categories.values():
            one_hot = rows[:, offset : offset + len(names)]
            has_value = one_hot.max(axis=1) > 0.5
            choices = np.array([*names, ""], object)
            texts.append(choices[np.where(has_value, one_hot.argmax(axis=1), -1)])
            offset += len(names)
        return rows[:, : self.width], texts

    def description(self) -> dict[str, Any]:
        """The fields that are stored as JSON."""
        return {name: value for name, value in vars(self).items() if name not in _VECTORS}

    def write(self, file: h5py.File) -> None:
        group = file.create_group("schema")
        group["json"] = json.dumps(self.description())
        for name in _VECTORS:
            if getattr(self, name) is not None:
                group[name] = getattr(self, name)

    @classmethod
    def read(cls, file: h5py.File) -> "Schema | None":
        """None for a file that has none, such as a data file that the user wrote."""
        if "schema/json" not in file:
            return None
        group = file["schema"]
        description = json.loads(group["json"][()])
        vectors = {name: group[name][()] for name in _VECTORS if name in group}
        return cls(**description, **vectors)
