"""Names for the kinds of array that cross module boundaries, and the seeded random streams."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = Any  # a 2-D numpy array or a scipy CSR matrix; scipy is imported only where data is sparse


def is_sparse(rows: Rows) -> bool:
    return hasattr(rows, "tocsr")


class Stream(IntEnum):
    """What a generator is for. Each use has its own, so that one never shifts another's numbers."""

    START = 0
    BATCHES = 1
    PARTITION = 2
    SPLIT = 3
    OUTPUT = 4
    SMOOTHNESS = 5
    MONITOR = 6
    GRAPH = 7


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, stream, index])
