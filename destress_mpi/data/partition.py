"""Which agent gets which rows. Every agent works out the same assignment from the seed, and keeps its own part."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array, Stream, generator
from ..errors import InputError


def block(count: int, rank: int, agents: int) -> slice:
    """The rank's piece in `numpy.array_split`."""
    size, extra = divmod(count, agents)
    return slice(rank * size + min(rank, extra), (rank + 1) * size + min(rank + 1, extra))


def _concentration(partition: str) -> float:
    name, _, detail = partition.partition(":")
    try:
        value = float(detail or 0.1)
    except ValueError:
        value = math.nan
    if name != "dirichlet" or not 0 < value < math.inf:
        raise InputError(f"unknown --partition {partition!r}. Use random, contiguous, label or dirichlet:A with A > 0.")
    return value


def _dirichlet(labels: Array, agents: int, concentration: float, rng: np.random.Generator) -> Array:
    owners = np.empty(len(labels), np.int32)
    _, classes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    for rows in np.split(np.argsort(classes, kind="stable"), np.cumsum(counts)[:-1]):
        owners[rows] = rng.choice(agents, len(rows), p=rng.dirichlet(np.full(agents, concentration)))
    for empty in np.flatnonzero(np.bincount(owners, minlength=agents) == 0):  # every agent needs a row
        owners[rng.choice(np.flatnonzero(owners == np.bincount(owners).argmax()))] = empty
    return owners


def own_rows(partition: str, count: int, labels: Callable[[], Array], rank: int, agents: int, seed: int) -> Array:
    """This rank's row numbers, ascending. `labels` is called only by the partitions that need them."""
    if count < agents:
        raise InputError(f"the data has {count} training rows but the job has {agents} ranks. Use at most {count}.")
    rng, mine = generator(seed, Stream.PARTITION), block(count, rank, agents)
    if partition == "contiguous":
        return np.arange(mine.start, mine.stop)
    if partition == "label":
        return np.sort(np.argsort(labels(), kind="stable")[mine])
    if partition == "random":
        owners = np.resize(np.arange(agents, dtype=np.uint16), count)
        rng.shuffle(owners)
    else:
        concentration = _concentration(partition)
        owners = _dirichlet(labels(), agents, concentration, rng)
    return np.flatnonzero(owners == rank)
