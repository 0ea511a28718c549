"""What --balance saves when one of four ranks is five times slower for each row: python -m launch.benchmarks.balance

All runs are of --tune on label-sorted MNIST. An undisturbed one measures what a row takes the model. The last rank then
sleeps four times that for each row, in every gradient and prediction.
"""

import argparse
import math
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from destress_mpi import Options
from destress_mpi.models.mlp import Mlp

from .jobs import measure

RANKS = 4
SLOWNESS = 5
TARGET = 0.97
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


def _timed_run(options: Options) -> dict[str, float]:
    from destress_mpi import train

    from .timing import together

    started = together()
    run = train(options=options)
    whole = together() - started
    reached = run.metrics["seconds"][run.metrics["test_accuracy"] >= TARGET]
    shares = run.summary["balance"]["batch_shares"] if options.balance else [1.0]
    return {
        "to_target": float(reached[0]) if len(reached) else math.inf,
        "whole": whole,
        "accuracy": run.summary["test_accuracy"],
        "share": shares[-1],
    }


def three_runs(**common: Any) -> dict[str, dict[str, float]]:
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


def _line(name: str, by_seed: list[Mapping[str, Mapping[str, float]]]) -> str:
    """Medians over the seeds, but the lowest accuracy."""
    cells = [name]
    for figure in ("to_target", "whole"):
        taken = statistics.median(runs[name][figure] for runs in by_seed)
        ratio = statistics.median(runs[name][figure] / runs[UNDISTURBED][figure] for runs in by_seed)
        cells.append(f"{taken:.1f} s ({ratio:.2f})")
    cells.append(f"{min(runs[name]['accuracy'] for runs in by_seed):.2%}")
    cells.append(f"{statistics.median(runs[name]['share'] for runs in by_seed):.0%}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="data/mnist.h5")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    common = {"data": arguments.data, "partition": "label", "dtype": "float32", "tune": True}
    by_seed = [measure(RANKS, "three_runs", "balance", **common, seed=seed) for seed in range(arguments.seeds)]
    print(f"| | training until {TARGET:.0%} | the whole run | final accuracy | the last rank's share of a batch |")
    print("|---|---|---|---|---|")
    for name in by_seed[0]:
        print(_line(name, by_seed))


if __name__ == "__main__":
    if sys.argv[1:2] == [three_runs.__name__]:
        from .timing import serve

        serve(globals())
    else:
        main()
