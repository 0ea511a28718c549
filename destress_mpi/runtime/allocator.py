"""Making glibc's allocator give a large model's freed vectors back to the system.

Left alone, it learns to serve arrays of up to 32 MB from its heap. Small allocations then settle between them, and a
rank holds about a quarter more memory than it uses.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of mallopt's parameters.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
LARGEST_THRESHOLD = 2**25  # bytes; where glibc's own adaptation ends


@contextmanager
def mapping_vectors(vector_bytes: int) -> Iterator[None]:
    """Meanwhile an array of about this size gets pages of its own. glibc cannot be made to adapt again afterwards, so
    it is left where its adaptation would end."""
    threshold = vector_bytes // 2
    user_chose = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if user_chose or threshold >= LARGEST_THRESHOLD or platform.libc_ver()[0] != "glibc":
        yield
        return
    _set_threshold(threshold)
    try:
        yield
    finally:
        _set_threshold(LARGEST_THRESHOLD)


def _set_threshold(size: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(M_MMAP_THRESHOLD, size)
    mallopt(M_TRIM_THRESHOLD, 2 * size)  # as glibc itself keeps them
