"""What --balance saves when one of four ranks is five times slower for each row.

All runs are of --tune on label-sorted MNIST. An undisturbed one measures what a row takes the model. The last rank then
sleeps four times that for each row, in every gradient and prediction.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.special import expit

from destress_mpi import Options
from destress_mpi.arrays import Array
from destress_mpi.models.mlp import Mlp

from .jobs import Row, Settings, measure
from .rows import costs

RANKS = 4
SLOWNESS = 5
TARGET = 0.97
HIDDEN = 64
CLASSES = 10
# The model's calls that take rows, and the place of the rows among their arguments.
CALLS = {"loss_and_gradient": 1, "gradient_difference": 2, "mean_loss": 1, "predict": 1}
UNDISTURBED = "undisturbed"


@contextmanager
def _after_each_call(listener: Callable[[str, int, float], None]) -> Iterator[None]:
    """The listener gets the call's name, its rows and its seconds. A call within another is part of that one."""
    depth = 0

    def watched(name: str) -> Callable[..., Any]:
        original = getattr(Mlp, name)

        def call(model: Mlp, *arguments: Any) -> Any:
            nonlocal depth
            depth += 1
            started = time.perf_counter()
            result = original(model, *arguments)
            depth -= 1
            if not depth:
                listener(name, arguments[CALLS[name]].shape[0], time.perf_counter() - started)
            return result

        return call

    with ExitStack() as patches:
        for name in CALLS:
            patches.enter_context(patch.object(Mlp, name, watched(name)))
        yield


def _accuracy(x: Array, rows: Array, labels: Array) -> float:
    """Of the agents' mean, on all ranks' test rows. It bypasses the model's calls, which may be slowed."""
    from .timing import WORLD

    mean = WORLD.allreduce(x) / WORLD.size
    features = rows.shape[1]
    first, first_biases, second, second_biases = np.split(
        mean, np.cumsum([HIDDEN * features, HIDDEN, CLASSES * HIDDEN])
    )
    hidden = expit(rows @ first.reshape(HIDDEN, features).T + first_biases)
    scores = hidden @ second.reshape(CLASSES, HIDDEN).T + second_biases
    return WORLD.allreduce(np.count_nonzero(scores.argmax(axis=1) == labels)) / WORLD.allreduce(len(labels))


def _timed_run(options: Options) -> dict[str, Any]:
    """Up to the target. The monitor looks at a slow rank's test rows only now and then, and would notice it late, so
    the accuracy is measured apart from that, and not timed."""
    from destress_mpi import Progress, train
    from destress_mpi.data.shard import load_shard

    from .timing import WORLD, together

    test = load_shard(options.data, options, [WORLD.rank], WORLD.size).test
    untimed = 0.0
    to_target = math.inf

    def has_reached(progress: Progress) -> bool:
        nonlocal untimed, to_target
        started = time.perf_counter()
        assert progress.x is not None
        if _accuracy(progress.x, test.rows, test.labels) >= TARGET:
            to_target = progress.seconds - untimed
        untimed += together() - started
        return to_target < math.inf

    summary = train(options=options, callback=has_reached).summary
    return summary | {"to_target": to_target}


def three_runs(**common: Any) -> dict[str, dict[str, Any]]:
    """On the ranks."""
    from .timing import WORLD

    rows: Counter[str] = Counter()
    seconds = dict.fromkeys(CALLS, 0.0)

    def count(name: str, call_rows: int, call_seconds: float) -> None:
        rows[name] += call_rows
        seconds[name] += call_seconds

    def dawdle(name: str, call_rows: int, call_seconds: float) -> None:
        usual = seconds[name] * call_rows / rows[name] if rows[name] else call_seconds
        if WORLD.rank == WORLD.size - 1:
            time.sleep((SLOWNESS - 1) * usual)

    with _after_each_call(count):
        results = {UNDISTURBED: _timed_run(Options(**common))}
    with _after_each_call(dawdle):
        results["one slow rank"] = _timed_run(Options(**common))
        results["one slow rank, with `--balance`"] = _timed_run(Options(**common, balance=True))
    return results


def balance(settings: Settings) -> Iterator[Row]:
    common = {"data": settings.data, "partition": "label", "dtype": "float32", "tune": True}
    by_seed = [measure(RANKS, "three_runs", "balance", **common, seed=seed) for seed in range(settings.seeds)]
    for name in by_seed[0]:
        seconds = [runs[name]["to_target"] for runs in by_seed]
        ratios = [runs[name]["to_target"] / runs[UNDISTURBED]["to_target"] for runs in by_seed]
        row = {"": name, "the loop to 97%": f"{median(seconds):.1f} s", "ratio": f"{median(ratios):.2f}"}
        yield row | costs([runs[name] for runs in by_seed])


if __name__ == "__main__":
    from .timing import serve

    serve(globals())
