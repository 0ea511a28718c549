"""What a loop, a round and a job's start cost, beside the work that they cannot do without."""

import tempfile
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any, NamedTuple

from destress_mpi import load_run

from .jobs import Row, Settings, measure, run_python
from .rows import ratio

RANKS = 20  # as many as the paper has agents
REPEATS = 3  # the fewest for which a median ignores one disturbed run
MNIST_ROW_BYTES = 784 * 8


class TrainingJob(NamedTuple):
    """A finished run of the training command."""

    seconds: float  # from the launcher's start to its end
    summary: dict[str, Any]

    @property
    def outside_the_loop(self) -> float:
        return float(self.seconds - self.summary["train_seconds"])


def _train(ranks: int, *words: str) -> TrainingJob:
    with tempfile.TemporaryDirectory(dir="runs") as out:
        job = run_python(ranks, "-m", "destress_mpi", *words, f"--out={out}")
        return TrainingJob(job.seconds, load_run(out).summary)


def _in_turns(*measurements: Callable[[], Any]) -> list[list[Any]]:
    """The results of each. They take turns, so that the machine's drift reaches all."""
    turns = [[measurement() for measurement in measurements] for _ in range(REPEATS)]
    return [list(results) for results in zip(*turns, strict=True)]


def loop(settings: Settings) -> Iterator[Row]:
    for dtype in ("float64", "float32"):
        times = measure(2, "loop_and_floor", dtype=dtype)
        yield ratio(f"a loop / its floor, {dtype}", times["loop"], times["floor"])
        yield ratio("the same loop without the kernels / with them", times["numpy"], times["loop"])
    variants: dict[str, Any] = {"plain": {}, "coarse": {"compress": 8}}
    times = measure(RANKS, "loops", variants=variants, data=settings.data, dtype="float32", outer_loops=5)
    yield ratio("a loop on 20 ranks in float32, with `--compress 8` / without", times["coarse"], times["plain"])


def start(settings: Settings) -> Iterator[Row]:
    imports, default, hosted, mnist = _in_turns(
        lambda: run_python(RANKS, "-c", "from mpi4py import MPI; import numpy, h5py").seconds,
        lambda: _train(RANKS),
        lambda: _train(2, f"--agents={RANKS}").seconds,
        lambda: _train(RANKS, f"--data={settings.data}", "--outer-loops=2"),
    )
    for name, jobs in (("the default job", default), ("a job on MNIST", mnist)):
        outside = median(job.outside_the_loop for job in jobs)
        yield ratio(
            f"{name} outside its loop / one that only imports mpi4py, numpy and h5py", outside, median(imports), "s"
        )
    whole = median(job.seconds for job in default)
    yield ratio("the whole default job / the same 20 agents on 2 ranks", whole, median(hosted), "s")
    rounds = measure(RANKS, "round_and_floor")
    yield ratio("its loop, for each round / the barest loop that does its work", rounds["ours"], rounds["floor"])
    peak = max(job.summary["peak_memory_bytes"] for job in mnist)
    shard_bytes = mnist[0].summary["rows"] / RANKS * MNIST_ROW_BYTES
    yield ratio("the largest rank's memory on MNIST / (1.2 shards + 150 MB)", peak, 1.2 * shard_bytes + 150e6, "MB")


def hosting(settings: Settings) -> Iterator[Row]:
    """Thousands of small agents in one process, and what ten times as many cost."""
    few, many = _in_turns(
        lambda: measure(1, "many_agents", "one_process", agents=819),
        lambda: measure(1, "many_agents", "one_process", agents=8192),
    )

    def typical(runs: list[dict[str, float]], quantity: str) -> float:
        return median(run[quantity] for run in runs)

    plain = measure(1, "plain_loop", "one_process", agents=819)
    yield ratio("a loop of 819 agents: plain numpy, agent by agent / ours", plain, typical(few, "loop"))
    for name, quantity, unit in (
        ("a loop", "loop", "ms"),
        ("the whole call", "whole", "s"),
        ("memory", "memory", "MB"),
    ):
        yield ratio(f"8,192 agents / 819: {name}", typical(many, quantity), typical(few, quantity), unit)
