"""Opening an HDF5 file for reading."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import h5py

from ..errors import InputError
from ..files import check_version

FORMAT_VERSION = 2  # of prepared data files
_CHUNK_CACHE_BYTES = 2**25  # a compressed chunk that does not fit is unpacked anew for each block of its rows


def _open(path: str | Path, content: IO[bytes] | None) -> h5py.File:
    try:
        # Locks fail on some network file systems, and nothing writes to a file once it has its name.
        return h5py.File(content or path, "r", locking=None if content else False, rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        if "locking" not in str(error):
            raise
    # This process has it open already with locks, and HDF5 allows only one way at a time.
    return h5py.File(path, "r")


@contextmanager
def reading(path: str | Path, content: IO[bytes] | None = None, version: int = FORMAT_VERSION) -> Iterator[h5py.File]:
    """Open an HDF5 file, or an open `content` in its place, and report damage as bad input."""
    try:
        with _open(path, content) as file:
            check_version(path, file.attrs.get("format_version", 1), version)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {path} as HDF5: {error}") from error
