"""What the measurements that run on ranks share."""

import json
import sys
import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI

from destress_mpi import Options, train
from destress_mpi.arrays import Array
from destress_mpi.runtime.failure import abort
from destress_mpi.runtime.team import Team
from destress_mpi.runtime.threads import survey_host

WORLD = MPI.COMM_WORLD
HOST = survey_host(WORLD)
TEAM = Team(WORLD, HOST)


def together() -> float:
    TEAM.sum([0], "waiting")
    return time.perf_counter()


def seconds(work: Callable[[], object]) -> float:
    started = together()
    work()
    return together() - started


def there_and_back(names: Iterable[str]) -> list[str]:
    """An order of turns, such as A B B A, in which a steady drift of the machine's speed favours none."""
    there = list(names)
    return there + there[::-1]


def random_rows(rows: int, features: int, classes: int, dtype: str = "float64") -> tuple[Array, Array]:
    X = np.empty((rows, features), dtype)
    np.random.default_rng(WORLD.rank).standard_normal(out=X, dtype=X.dtype)
    X /= np.sqrt(features)
    return X, np.arange(rows) % classes


def loop_seconds(rows: Array | None, labels: Array | None, options: Options) -> tuple[float, dict[str, Any]]:
    """The median outer loop's, after the first; and the summary."""
    run = train(rows, labels, options)
    return median(later - earlier for earlier, later in pairwise(run.metrics["seconds"][1:])), run.summary


def serve(functions: dict[str, Any]) -> None:
    """Call the one that the command names, and print its result."""
    try:
        result = functions[sys.argv[1]](**json.loads(sys.argv[2]))
    except Exception as error:
        abort(WORLD, error)
    if WORLD.rank == 0:
        print(json.dumps(result))
