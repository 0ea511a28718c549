"""Labels and groups: one value for each row, of any kind that can be sorted."""

from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, column_or_1d

from ..arrays import Array
from ..data.frames import as_array
from ..data.labels import is_gap
from ..errors import InputError


def as_column(values: Any, name: str) -> Array:
    """The values in their own dtype. Refuses gaps, and a mix of texts and numbers."""
    column = column_or_1d(as_array(values), warn=True)
    if column.dtype.kind not in "OU":
        assert_all_finite(column, input_name=name)
        return column
    # numpy turns a NaN or a number in a list of texts into text.
    cells = column if column.dtype == object else np.asarray(values, object).ravel()
    for row, cell in enumerate(cells):
        if is_gap(cell):
            raise InputError(f"{name}[{row}] is missing. Fill it, or leave the row out.")
    if len({isinstance(cell, str) for cell in cells}) > 1:
        raise InputError(f"{name} holds both texts and numbers. Give all its values one type.")
    return column
