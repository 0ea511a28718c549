"""The product beside its rivals and its floor, under the MPI that $MPIRUN starts."""

import argparse
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from typing import Any

from destress_mpi import load_run
from destress_mpi.algorithms.catalogue import METHODS
from destress_mpi.report.tables import as_markdown

from .jobs import delayed_hosts, measure, timed

RANKS, TARGET, RATES = 20, 0.97, [0.003, 0.01, 0.03]
# A run of `watching` is long enough to even out the machine's noise, and short enough to repeat for every method.
WATCHING_SECONDS = 2.0
WATCHING_FEWEST_LOOPS = 4
Row = tuple[str, str, str]  # what is compared, the two measurements, and their ratio
Settings = argparse.Namespace


def _ratio(name: str, top: float, bottom: float, unit: str = "ms") -> Row:
    scale = {"ms": 1e3, "s": 1, "MB": 1e-6}[unit]
    both = " / ".join(f"{value * scale:.{3 if value * scale < 1000 else 4}g}" for value in (top, bottom))
    return name, f"{both} {unit}", f"{top / bottom:.2f}"


def _job(ranks: int, *words: str) -> tuple[float, dict[str, Any]]:
    """The seconds from the launcher's start to its end, and the summary."""
    with tempfile.TemporaryDirectory(dir="runs") as out:
        return timed(ranks, "-m", "destress_mpi", *words, f"--out={out}")[0], load_run(out).summary


def _ddp(settings: Settings, ranks: int, rates: list[float], seeds: list[int]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        arguments = {"data": settings.data, "target": TARGET, "meeting": f"{folder}/meeting"}
        return list(measure(ranks, "", "ddp", rates=rates, seeds=seeds, **arguments))


def _race(settings: Settings, name: str, ranks: int, rate: float, delay: float = 0, **options: Any) -> Iterator[Row]:
    options |= {"data": settings.data, "dtype": "float32", "partition": "label", "tune": True, "max_rounds": 300}
    seeds = list(range(settings.seeds))
    if -1 in (ends := measure(2, "loops_to_accuracy", target=TARGET, seeds=seeds, **options)):
        yield f"{name}: --tune does not reach {TARGET:.0%}", "", ""
        return
    with delayed_hosts(ranks, delay) if delay else nullcontext():
        ours, theirs = (
            measure(ranks, "timed_runs", seeds=seeds, ends=ends, **options),
            _ddp(settings, ranks, [rate], seeds),
        )
    steps, rounds = median(run["steps"] for run in theirs), median(run["rounds"] for run in ours)
    missed = sum(not run["reached"] for run in theirs)
    name += f": DDP (rate {rate}, {steps:g} steps{f', {missed} unfinished' * bool(missed)})"
    times = median(run["seconds"] for run in theirs), median(run["train_seconds"] for run in ours)
    yield _ratio(f"{name} / --tune ({rounds:g} rounds)", *times, "s")


def _best_rate(settings: Settings) -> float:
    """A step sees 2,000 rows on any number of processes, so the rate is chosen on two."""
    if not settings.rate:
        runs = _ddp(settings, 2, RATES, list(range(settings.seeds)))
        steps = {rate: [run["steps"] for run in runs if run["rate"] == rate] for rate in RATES}
        print(f"  DDP's steps at each rate: {steps}", flush=True)
        settings.rate = min(RATES, key=lambda rate: median(steps[rate]))
    return float(settings.rate)


def accuracy(settings: Settings) -> Iterator[Row]:
    for ranks in (2, RANKS):
        yield from _race(settings, f"to 97%, {ranks} processes", ranks, _best_rate(settings), agents=RANKS)


def delayed(settings: Settings) -> Iterator[Row]:
    if os.geteuid() or not all(map(shutil.which, ("ip", "vde_switch", "wirefilter", "mpiexec.hydra"))):
        yield "delayed links need root, MPICH, iproute2, vde-switch and vde-wirefilter", "", ""
        return
    yield from _race(settings, "to 97%, 4 hosts 10 ms apart", 4, _best_rate(settings), 10, agents=4, topology="ring")


def a9a(settings: Settings) -> Iterator[Row]:
    if not os.path.exists(settings.a9a):
        yield "a9a is not measured: give --a9a FILE", "", ""
        return
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        timed(1, "-m", "destress_mpi", "prepare", settings.a9a, "-o", data := f"{folder}/a9a.h5")
        rival = measure(1, "scikit_learn", "one_process", data=data, l2=1e-4, tol=1e-10)
        words = [f"--data={data}", "--model=logistic", "--l2=1e-4", "--tol=1e-10", "--tune", "--agents=8"]
        jobs = [_job(2, *words, f"--seed={seed}") for seed in range(3)]
    name = f"scikit-learn's fit ({rival['iterations']} iterations)"
    yield _ratio(f"a9a: --tune's loop / {name}", median(run["train_seconds"] for _, run in jobs), rival["seconds"], "s")
    yield _ratio("a9a: the whole job / that fit", median(whole for whole, _ in jobs), rival["seconds"], "s")


def floor(settings: Settings) -> Iterator[Row]:
    for dtype in ("float64", "float32"):
        times = measure(2, "loop_and_floor", dtype=dtype)
        yield _ratio(f"two ranks, {dtype}: loop / floor", times["loop"], times["floor"])
        yield _ratio(f"two ranks, {dtype}: loop without kernels / with", times["numpy"], times["loop"])


def watching(settings: Settings) -> Iterator[Row]:
    """What the default monitor and guard add to each built-in method's loop, with 2 agents on 2 ranks."""
    for method in METHODS:
        times = measure(
            2,
            "watched_and_bare",
            algorithm=method,
            run_seconds=WATCHING_SECONDS,
            fewest_loops=WATCHING_FEWEST_LOOPS,
            data=settings.data,
            agents=2,
            batch_size=32,
        )
        name = f"{method}, {times['loops']:,} loops"
        if times["finished"]:
            yield _ratio(f"{name}: monitor and guard / neither", times["watched"], times["bare"], "s")
        else:
            yield f"{name}: not compared, since a run ended early", "", ""


def compression(settings: Settings) -> Iterator[Row]:
    variants: dict[str, Any] = {"plain": {}, "coarse": {"compress": 8}, "numpy": {"compress": 8}}
    times = measure(RANKS, "loops", variants=variants, data=settings.data, dtype="float32", outer_loops=5)
    yield _ratio("20 ranks, float32: loop with --compress 8 / without", times["coarse"], times["plain"])
    yield _ratio("the compressed loop without kernels / with", times["numpy"], times["coarse"])


def start(settings: Settings) -> Iterator[Row]:
    bare, outside, peak = [], [], 0
    for _ in range(3):
        bare.append(timed(RANKS, "-c", "from mpi4py import MPI; import numpy, h5py")[0])
        whole, summary = _job(RANKS, f"--data={settings.data}", "--outer-loops=2")
        outside.append(whole - summary["train_seconds"])
        peak = max(peak, summary["peak_memory_bytes"])
    yield _ratio("20 ranks, MNIST: outside the loop / a job that only imports", median(outside), median(bare), "s")
    yield _ratio(
        "its largest rank / (1.2 shards + 150 MB)", peak, 1.2 * summary["rows"] / RANKS * 784 * 8 + 150e6, "MB"
    )


def hosting(settings: Settings) -> Iterator[Row]:
    options: dict[str, Any] = {"variants": {"": {}}, "data": settings.data, "agents": RANKS, "outer_loops": 4}
    loops = [[measure(ranks, "loops", **options)[""] for ranks in (RANKS, 2)] for _ in range(3)]
    apart, together = map(median, zip(*loops, strict=True))
    yield _ratio("MNIST loop: 20 ranks / 20 agents on 2", apart, together)
    wholes = [(_job(RANKS)[0], _job(2, f"--agents={RANKS}")[0]) for _ in range(3)]
    apart, together = map(median, zip(*wholes, strict=True))
    yield _ratio("the default job: 20 ranks / 20 agents on 2", apart, together, "s")


def agents(settings: Settings) -> Iterator[Row]:
    runs = [[measure(1, "many_agents", "one_process", agents=count) for count in (819, 1000, 8192)] for _ in range(3)]
    few, some, most = ({key: median(run[key] for run in size) for key in size[0]} for size in zip(*runs, strict=True))
    plain = measure(1, "plain_loop", "one_process", agents=1000)
    yield _ratio("1,000 agents: a numpy loop over them / our loop", plain, some["loop"])
    for key, unit in (("loop", "ms"), ("whole", "s"), ("memory", "MB")):
        yield _ratio(f"8,192 agents / 819: {key}", most[key], few[key], unit)


PARTS: list[Callable[[Settings], Iterator[Row]]] = [
    accuracy,
    delayed,
    a9a,
    floor,
    watching,
    compression,
    start,
    hosting,
    agents,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/mnist.h5")
    parser.add_argument("--a9a", default=f"{os.environ.get('DESTRESS_TEST_DATA', 'data')}/libsvm/a9a_01labels")
    parser.add_argument("--seeds", type=int, default=3, help="of the races to 97%%")
    parser.add_argument("--rate", type=float, help="Adam's, for DDP (default: the best of three)")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    settings, library, table = parser.parse_args(), measure(1, "library"), []
    os.makedirs("runs/bench", exist_ok=True)
    print(library)
    for part in (part for part in PARTS if not settings.only or part.__name__ in settings.only):
        for name, both, ratio in part(settings):
            print(f"  {name:84} {both:>18} {ratio:>6}", flush=True)
            table.append({library: name, "measured": both, "ratio": ratio})
    Path("runs/bench", f"{library.replace(' ', '-').lower()}.md").write_text(as_markdown(table))


if __name__ == "__main__":
    main()
