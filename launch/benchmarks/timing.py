"""What the measurements that run on ranks share."""

import json
import sys
import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from destress_mpi import Options, train
from destress_mpi.arrays import Array
from destress_mpi.runtime.failure import abort
from destress_mpi.runtime.mpi.carrier import MpiCarrier
from destress_mpi.runtime.team import Team

WORLD = MPI.COMM_WORLD
TEAM = Team(MpiCarrier(WORLD))
HOST = TEAM.carrier.host


def together() -> float:
    """Wait for all ranks, and then read the clock."""
    TEAM.sum([0], "waiting")
    return time.perf_counter()


def seconds(work: Callable[[], object]) -> float:
    """How long the work takes on the slowest rank."""
    started = together()
    work()
    return together() - started


def there_and_back(names: Iterable[str]) -> list[str]:
    """An order of turns, such as A B B A, in which a steady drift of the machine's speed favours none."""
    there = list(names)
    return there + there[::-1]


def random_rows(rows: int, features: int, classes: int, dtype: str = "float64") -> tuple[Array, Array]:
    """This rank's own rows, each of a length near 1, and labels that take the classes in turn."""
    X = np.empty((rows, features), dtype)
    np.random.default_rng(WORLD.rank).standard_normal(out=X, dtype=X.dtype)
    X /= np.sqrt(features)
    return X, np.arange(rows) % classes


class TimedRun(NamedTuple):
    """A training run, and how long its outer loops took."""

    loop_seconds: float  # the median, without the first loop, which also pays for warming up
    summary: dict[str, Any]


def time_loops(rows: Array | None, labels: Array | None, options: Options) -> TimedRun:
    run = train(rows, labels, options)
    ends_of_loops = run.metrics["seconds"][1:]
    return TimedRun(median(later - earlier for earlier, later in pairwise(ends_of_loops)), run.summary)


def serve(functions: dict[str, Any]) -> None:
    """The other end of `jobs.measure`: call the function that the command names, and print its result."""
    try:
        name, arguments = sys.argv[1:]
        result = functions[name](**json.loads(arguments))
    except Exception as error:
        abort(TEAM.carrier, error)
    if WORLD.rank == 0:
        print(json.dumps(result))
