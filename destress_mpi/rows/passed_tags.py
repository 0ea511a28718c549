"""The weights and subjects that a caller passes beside the rows. Until they are checked, they are as they came."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.frames import as_array, index_notes
from ..data.labels import is_gap
from ..data.tags import Tags, subjects_in
from ..errors import InputError

ARGUMENTS = {"weights": "sample_weight", "subjects": "subjects", "folds": "cv"}  # what a caller knows them as


def for_each_agent(name: str, given: Tags, agents: int) -> list[Tags]:
    """Beside a list of each agent's rows."""
    for field, entries in given.arrays().items():
        if not isinstance(entries, list | tuple) or len(entries) != agents:
            raise InputError(f"{name} has a list of rows for {agents} agents, so {ARGUMENTS[field]} must be one too.")
    return [Tags(**{field: entries[at] for field, entries in given.arrays().items()}) for at in range(agents)]


def checked_tags(prefix: str, given: Tags, rows: Any, count: int) -> Tags:
    """In the form that rows carry them. Their values are checked with the rows'."""
    forms: dict[str, Callable[[Array], Array]] = {"weights": _as_weights, "subjects": subjects_in, "folds": np.asarray}
    checked = {}
    for field, values in given.arrays().items():
        name = prefix + ARGUMENTS[field]
        column = as_cells(values)
        if column.shape != (count,):
            raise InputError(f"{name} has the shape {column.shape}; it needs one value for each of {count:,} rows.")
        try:
            index_notes(name, rows, values)
        except InputError:
            raise InputError(f"{name} has the rows' index in another order. Pass it as .loc[X.index].") from None
        try:
            checked[field] = forms[field](column)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers: {error}") from error
    return Tags(**checked)


def as_cells(values: Any) -> Array:
    """Beside a gap, numpy would round long numbers, make a text of NaN, or pass over a mask."""
    if hasattr(values, "to_list"):
        values = values.to_list()
    elif hasattr(values, "mask") and isinstance(values, np.ndarray):
        values = values.tolist()
    return np.fromiter(values, object) if isinstance(values, list | tuple) else as_array(values)


def _as_weights(column: Array) -> Array:
    if column.dtype == object:
        return np.array([np.nan if is_gap(cell) else float(cell) for cell in column])
    return column.astype(float)
