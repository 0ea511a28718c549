"""Recognising Datasets, the frames of pandas, polars and Arrow, and their names, without importing any of those."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .readers.columns import numbered
from .schema import Schema


def is_pandas(data: Any) -> bool:
    """Whether it is a DataFrame or a Series."""
    return hasattr(type(data), "iloc")


def is_polars(data: Any) -> bool:
    """Whether it is a DataFrame or a Series."""
    return type(data).__module__.partition(".")[0] == "polars"


def is_frame(data: Any) -> bool:
    """Whether it is a table with named columns."""
    if is_pandas(data):
        return bool(data.ndim == 2)
    return hasattr(type(data), "__arrow_c_stream__") and hasattr(type(data), "columns")


def as_array(values: Any) -> Array:
    """As `np.asarray`, also for the columns that this would refuse or change."""
    if is_frame(values) and is_polars(values):
        return np.column_stack([as_array(series) for series in values.get_columns()])
    if is_frame(values) and is_pandas(values) and values.shape[1] == 1:
        return as_array(values.iloc[:, 0])[:, None]
    if is_polars(values) and str(getattr(values, "dtype", "")).endswith("Int128"):
        return np.array(values.to_list(), object)
    categories = getattr(getattr(values, "dtype", None), "categories", None)
    if hasattr(categories, "closed"):  # Beside a gap, numpy would make (0.0, 5.0] of the interval (0, 5].
        codes = getattr(values, "array", values).codes
        return np.append(np.asarray(categories, object), np.nan)[codes]  # a gap has the code -1
    return np.asarray(values)


def column_names(frame: Any) -> list[str]:
    names = frame.columns
    if hasattr(type(frame), "column_names"):  # An Arrow table's `columns` are its values.
        names = frame.column_names
    return [str(name) for name in names]


def _are_placeholders(names: list[str]) -> bool:
    """Whether these are the names 0, 1, 2 and so on, which pandas gives the columns of a plain array."""
    return names == [str(position) for position in range(len(names))]


def can_match_by_name(names: list[str], other_names: list[str]) -> bool:
    """Whether both tables name their columns. Placeholders are names only beside other whole numbers."""
    for one, other in ((names, other_names), (other_names, names)):
        if one == numbered(len(one)):  # an array, or a file without a header
            return False
        if _are_placeholders(one) and not any(name.isdecimal() for name in other):
            return False
    return True


def goes_by_name(rows: Any, schema: Schema) -> bool:
    """Whether these rows are matched to the training data's columns by name, and not by position."""
    return is_frame(rows) and can_match_by_name(column_names(rows), schema.layout)


def index_notes(name: str, rows: Any, labels: Any) -> list[str]:
    """Rows and labels are paired by position. Refuses pandas indexes that would pair them otherwise."""
    if not (is_pandas(rows) and is_pandas(labels)):
        return []
    if len(rows) != len(labels) or rows.index.equals(labels.index):
        return []
    if set(rows.index) == set(labels.index):
        raise InputError(
            f"{name}: the labels have the rows' index in another order. "
            "Pass y.loc[X.index] to pair them by index, or y.to_numpy() to pair them by position."
        )
    return [f"{name}: the rows and the labels have different indexes; they were paired by position"]


def is_dataset(data: object) -> bool:
    """Whether it is a map-style Dataset, of torch's class or not, as against an array, a frame or a list."""
    torch_data = sys.modules.get("torch.utils.data")
    if torch_data and isinstance(data, torch_data.Dataset | torch_data.DataLoader):
        return True
    is_table = any(hasattr(data, name) for name in ("__array__", "__dataframe__", "tocsr"))
    if is_table or isinstance(data, Sequence | Mapping):
        return False
    return hasattr(data, "__getitem__") and hasattr(data, "__len__")
