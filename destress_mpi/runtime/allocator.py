"""Telling glibc's allocator which freed arrays to keep for the next step, and which to give back to the system.

Memory that it gives back has to be cleared and mapped again, page by page, which can take longer than the arithmetic.
So it keeps arrays of up to 32 MB in its heap. But small allocations settle between a large model's vectors there, and
a rank would hold about a quarter more memory than it uses. Those get pages of their own.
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


def keep_freed_memory() -> None:
    """glibc would get there by itself, but only once it has seen an array of the largest size."""
    _set_threshold(LARGEST_THRESHOLD)


@contextmanager
def mapping_vectors(vector_bytes: int) -> Iterator[None]:
    """Meanwhile an array of about this size gets pages of its own."""
    _set_threshold(min(vector_bytes // 2, LARGEST_THRESHOLD))
    try:
        yield
    finally:
        keep_freed_memory()


def _set_threshold(size: int) -> None:
    user_chose = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if user_chose or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(M_MMAP_THRESHOLD, size)
    mallopt(M_TRIM_THRESHOLD, 2 * size)  # as glibc itself keeps them
