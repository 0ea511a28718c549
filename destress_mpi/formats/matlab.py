"""MATLAB files: version 7.3 is HDF5, and scipy reads the earlier ones."""

import io

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from . import opening
from .hdf5_arrays import matlab_hdf5_arrays
from .stored_arrays import NUMBER_KINDS, LoadedArray, NamedArrays, StoredArray


def _is_one_text(cell: Array) -> bool:
    return np.shape(cell) == (1,) and cell.dtype.kind == "U"


def _plain_array(name: str, value: Rows) -> StoredArray | None:
    """A cell array of texts becomes an array of them. Other cells, structures and single values give None."""
    if is_sparse(value):
        return LoadedArray(name, value)
    if value.dtype.kind in NUMBER_KINDS + "U":
        return LoadedArray(name, value) if value.size > 1 else None
    if value.dtype == object and value.size and all(map(_is_one_text, value.flat)):
        return LoadedArray(name, np.concatenate(list(value.flat)))
    return None


def matlab_arrays(path: str) -> NamedArrays:
    """The file's variables."""
    if opening.head(path).startswith(b"MATLAB 7.3"):
        return matlab_hdf5_arrays(path)
    from scipy.io.matlab import MatReadError, loadmat

    with opening.binary(path) as stream:
        try:
            content = loadmat(io.BytesIO(stream.read()))
        except (MatReadError, ValueError, TypeError, IndexError, NotImplementedError) as error:
            raise InputError(f"cannot read {path} as MATLAB: {error}") from error
    # scipy adds entries such as __header__.
    variables = {name: value for name, value in content.items() if not name.startswith("__")}
    return {name: _plain_array(f"{path} ({name})", value) for name, value in variables.items()}
