"""MATLAB files: version 7.3 is HDF5, and scipy reads the earlier ones."""

import io
from typing import Any

import numpy as np

from ..arrays import is_sparse
from ..errors import InputError
from . import streams
from .hdf5_arrays import hdf5_arrays
from .stored_arrays import Loaded, Stored


def _plain(value: Any) -> Any:
    """A cell array of texts becomes an array of them; None for other cells and for structures."""
    if is_sparse(value) or value.dtype.kind in "biufU":
        return value if is_sparse(value) or value.size > 1 else None
    if (
        value.dtype == object
        and value.size
        and all(np.shape(cell) == (1,) and cell.dtype.kind == "U" for cell in value.flat)
    ):
        return np.concatenate(list(value.flat))
    return None


def matlab_arrays(path: str) -> dict[str, Stored | None]:
    if streams.head(path).startswith(b"MATLAB 7.3"):
        return hdf5_arrays(path, matlab=True)
    from scipy.io.matlab import MatReadError, loadmat

    with streams.binary(path) as stream:
        try:
            content = loadmat(io.BytesIO(stream.read()))
        except (MatReadError, ValueError, TypeError, IndexError, NotImplementedError) as error:
            raise InputError(f"cannot read {path} as MATLAB: {error}") from error
    values = {name: _plain(value) for name, value in content.items() if not name.startswith("__")}
    return {name: None if value is None else Loaded(f"{path} ({name})", value) for name, value in values.items()}
