"""The product beside its rivals and its floor, under the MPI that $MPIRUN starts."""

import argparse
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from destress_mpi import load_run
from destress_mpi.job.flags import option_words
from destress_mpi.method_names import METHODS
from destress_mpi.report.tables import as_markdown

from .jobs import delayed_hosts, measure, run_python

RANKS = 20  # as many as the paper has agents
TARGET = 0.97  # the test accuracy on MNIST at which a race ends
RACE_ROUNDS = 300  # the budget within which --tune is meant to get there
HOSTS = 4
DELAY = 10  # milliseconds, one way
SLOW_BUDGETS = [{"max_rounds": 60}, {"max_bytes": 7_000_000}, {"max_rounds": 70, "max_bytes": 9_000_000}]
# As the search of launch/experiments/slow-links.toml chose for unlike shards, with three times its rounds.
DILOCO: dict[str, Any] = {
    "algorithm": "diloco",
    "topology": "complete",
    "compress": 8,
    "averaging": "rough",
    "momentum": 0.9,
    "step_size": 0.352,
    "schedule": "linear",
    "inner_steps": 16,
    "batch_size": 100,
    "repeats": 4,
    "max_rounds": 240,
}
ADAM_RATES = [0.003, 0.01, 0.03]  # DDP races with the best of these.
REPEATS = 3  # the fewest for which a median ignores one disturbed run
MNIST_ROW_BYTES = 784 * 8
# A run of `watching` is long enough to even out the machine's noise, and short enough to repeat for every method.
WATCHING_SECONDS = 2.0
WATCHING_FEWEST_LOOPS = 4
UNIT_FACTORS = {"ms": 1e3, "s": 1, "MB": 1e-6}  # from seconds or bytes

Settings = argparse.Namespace


class Row(NamedTuple):
    """A line of the results. One with only a name says why something was not measured."""

    name: str
    measured: str = ""  # both sides, with their unit
    ratio: str = ""


class TrainingJob(NamedTuple):
    """A finished run of the training command."""

    seconds: float  # from the launcher's start to its end
    summary: dict[str, Any]


def _ratio(name: str, top: float, bottom: float, unit: str = "ms") -> Row:
    def shown(value: float) -> str:
        scaled = value * UNIT_FACTORS[unit]
        digits = 3 if scaled < 1000 else 4  # The fourth digit keeps an exponent away.
        return f"{scaled:.{digits}g}"

    return Row(name, f"{shown(top)} / {shown(bottom)} {unit}", f"{top / bottom:.2f}")


def _train(ranks: int, *words: str) -> TrainingJob:
    with tempfile.TemporaryDirectory(dir="runs") as out:
        job = run_python(ranks, "-m", "destress_mpi", *words, f"--out={out}")
        return TrainingJob(job.seconds, load_run(out).summary)


def _ddp(settings: Settings, ranks: int, rates: list[float], power_sgd: bool = False) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        return measure(
            ranks,
            "to_accuracy",
            module="ddp",
            data=settings.data,
            rates=rates,
            seeds=list(range(settings.seeds)),
            target=TARGET,
            rendezvous_file=f"{folder}/rendezvous",
            power_sgd=power_sgd,
        )


class Racer(NamedTuple):
    """The median time to the target accuracy, and the work that it took, in words."""

    seconds: float
    work: str


def _ddp_racer(settings: Settings, ranks: int, power_sgd: bool = False) -> Racer:
    """Only its loop is timed."""
    rate = _best_rate(settings)
    runs = _ddp(settings, ranks, [rate], power_sgd)
    work = f"DDP{' with PowerSGD' if power_sgd else ''} (rate {rate}, {median(run['steps'] for run in runs):g} steps"
    unfinished = sum(not run["reached"] for run in runs)
    if unfinished:
        work += f", {unfinished} unfinished"
    return Racer(median(run["seconds"] for run in runs), work + ")")


class Entry(NamedTuple):
    """One of our methods in a race. `ends` has each seed's first outer loop at the target, or None."""

    name: str
    options: dict[str, Any]
    ends: list[int | None]


def _enter(settings: Settings, name: str, **options: Any) -> Entry:
    """Measuring the accuracy must not be timed, so a first job finds the loop at which each timed run ends."""
    options |= {"data": settings.data, "dtype": "float32", "partition": "label"}
    ends = measure(2, "loops_to_accuracy", target=TARGET, seeds=list(range(settings.seeds)), **options)
    return Entry(name, options, ends)


def _our_racer(entry: Entry, ranks: int) -> Racer:
    """All is timed: loading, set-up, the loop and the result. A run that misses the target uses its whole budget."""
    runs = measure(ranks, "timed_runs", seeds=list(range(len(entry.ends))), ends=entry.ends, **entry.options)
    rounds = median(run["rounds"] + run["setup_rounds"] for run in runs)
    work = f"{entry.name} ({rounds:g} rounds, loop {median(run['train_seconds'] for run in runs):.1f} s"
    if None in entry.ends:
        work += f", {entry.ends.count(None)} unfinished at {median(run['test_accuracy'] for run in runs):.1%}"
    return Racer(median(run["seconds"] for run in runs), work + ")")


def _lead(name: str, theirs: Racer, ours: Racer) -> Row:
    return _ratio(f"{name}: {theirs.work} / {ours.work}", theirs.seconds, ours.seconds, "s")


def _best_rate(settings: Settings) -> float:
    """Adam's rate, which is chosen once. A step sees 2,000 rows on any number of processes, so two will do."""
    if not settings.rate:
        runs = _ddp(settings, 2, ADAM_RATES)
        steps = {rate: [run["steps"] for run in runs if run["rate"] == rate] for rate in ADAM_RATES}
        print(f"  DDP's steps at each rate: {steps}", flush=True)
        settings.rate = min(ADAM_RATES, key=lambda rate: median(steps[rate]))
    return float(settings.rate)


def accuracy(settings: Settings) -> Iterator[Row]:
    """The race on one machine."""
    tuned = _enter(settings, "--tune", tune=True, max_rounds=RACE_ROUNDS, agents=RANKS)
    for ranks in settings.ranks:
        yield _lead(f"to 97%, {ranks} processes", _ddp_racer(settings, ranks), _our_racer(tuned, ranks))


def delayed(settings: Settings) -> Iterator[Row]:
    """The race over slow links."""
    programs = ("ip", "vde_switch", "wirefilter", "mpiexec.hydra")
    if os.geteuid() != 0 or not all(map(shutil.which, programs)):
        yield Row("delayed links need root, MPICH, iproute2, vde-switch and vde-wirefilter")
        return
    ring: dict[str, Any] = {"tune": True, "agents": HOSTS, "topology": "ring"}
    entries = [_enter(settings, " ".join(["--tune", *_words(budget)]), **ring, **budget) for budget in SLOW_BUDGETS]
    diloco = _enter(settings, "DiLoCo", agents=HOSTS, **DILOCO)
    _best_rate(settings)  # before the links are slow
    name = f"to 97%, {HOSTS} hosts {DELAY} ms apart"
    with delayed_hosts(HOSTS, DELAY):
        racers = [_our_racer(entry, HOSTS) for entry in entries]
        fastest = min(racers, key=lambda racer: racer.seconds)
        for other in racers:
            if other is not fastest:
                yield _lead(name, other, fastest)
        yield _lead(name, _our_racer(diloco, HOSTS), fastest)
        job = _train(HOSTS, *_words(entries[racers.index(fastest)].options))
        yield _ratio("its whole job, from Python's start to the saved model / its loop", *_whole_and_loop(job), "s")
        for power_sgd in (False, True):
            yield _lead(name, _ddp_racer(settings, HOSTS, power_sgd), fastest)


def _words(options: dict[str, Any]) -> list[str]:
    return [word for name, value in options.items() for word in option_words(name, value)]


def _whole_and_loop(job: TrainingJob) -> tuple[float, float]:
    return job.seconds, job.summary["train_seconds"]


def a9a(settings: Settings) -> Iterator[Row]:
    """Logistic regression to a high precision, against scikit-learn on the pooled rows."""
    if not os.path.exists(settings.a9a):
        yield Row("a9a is not measured: give --a9a FILE")
        return
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        data = f"{folder}/a9a.h5"
        run_python(1, "-m", "destress_mpi", "prepare", settings.a9a, "-o", data)
        rival = measure(1, "scikit_learn", module="one_process", data=data, l2=1e-4, tol=1e-10)
        words = [f"--data={data}", "--model=logistic", "--l2=1e-4", "--tol=1e-10", "--tune", "--agents=8"]
        jobs = [_train(2, *words, f"--seed={seed}") for seed in range(REPEATS)]

    loop = median(job.summary["train_seconds"] for job in jobs)
    whole = median(job.seconds for job in jobs)
    rival_name = f"scikit-learn's fit ({rival['iterations']} iterations)"
    yield _ratio(f"a9a: --tune's loop / {rival_name}", loop, rival["seconds"], "s")
    yield _ratio("a9a: the whole job / that fit", whole, rival["seconds"], "s")


def floor(settings: Settings) -> Iterator[Row]:
    """An outer loop against the products and exchanges that it cannot do without."""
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
            yield Row(f"{name}: not compared, since a run ended early")


def compression(settings: Settings) -> Iterator[Row]:
    """What quantising the messages adds to a loop, on one machine."""
    variants: dict[str, Any] = {"plain": {}, "coarse": {"compress": 8}, "numpy": {"compress": 8}}
    times = measure(RANKS, "loops", variants=variants, data=settings.data, dtype="float32", outer_loops=5)
    yield _ratio("20 ranks, float32: loop with --compress 8 / without", times["coarse"], times["plain"])
    yield _ratio("the compressed loop without kernels / with", times["numpy"], times["coarse"])


def start(settings: Settings) -> Iterator[Row]:
    """A job's time outside its loop, and its memory."""
    only_imports = []
    jobs = []
    for _ in range(REPEATS):
        only_imports.append(run_python(RANKS, "-c", "from mpi4py import MPI; import numpy, h5py").seconds)
        jobs.append(_train(RANKS, f"--data={settings.data}", "--outer-loops=2"))

    outside = median(job.seconds - job.summary["train_seconds"] for job in jobs)
    yield _ratio("20 ranks, MNIST: outside the loop / a job that only imports", outside, median(only_imports), "s")

    tuned = _train(RANKS, f"--data={settings.data}", "--dtype=float32", "--tune", f"--max-rounds={RACE_ROUNDS}")
    whole, loop = _whole_and_loop(tuned)
    yield _ratio("with --tune: the whole job / its loop", whole, loop, "s")
    yield _ratio("with --tune: outside the loop / a job that only imports", whole - loop, median(only_imports), "s")

    peak = max(job.summary["peak_memory_bytes"] for job in jobs)
    shard_bytes = jobs[0].summary["rows"] / RANKS * MNIST_ROW_BYTES
    yield _ratio("its largest rank / (1.2 shards + 150 MB)", peak, 1.2 * shard_bytes + 150e6, "MB")


def hosting(settings: Settings) -> Iterator[Row]:
    """A rank for each agent, against the same agents on two ranks."""

    def loop(ranks: int) -> float:
        times = measure(ranks, "loops", variants={"plain": {}}, data=settings.data, agents=RANKS, outer_loops=4)
        return times["plain"]

    apart, together = _in_turns(lambda: loop(RANKS), lambda: loop(2))
    yield _ratio("MNIST loop: 20 ranks / 20 agents on 2", apart, together)
    apart, together = _in_turns(lambda: _train(RANKS).seconds, lambda: _train(2, f"--agents={RANKS}").seconds)
    yield _ratio("the default job: 20 ranks / 20 agents on 2", apart, together, "s")


def _in_turns(first: Callable[[], float], second: Callable[[], float]) -> tuple[float, float]:
    """The median of each measurement. They take turns, so that the machine's drift reaches both."""
    of_first = []
    of_second = []
    for _ in range(REPEATS):
        of_first.append(first())
        of_second.append(second())
    return median(of_first), median(of_second)


def agents(settings: Settings) -> Iterator[Row]:
    """Thousands of small agents in one process, and what ten times as many cost."""
    runs: dict[int, list[dict[str, float]]] = {819: [], 1000: [], 8192: []}
    for _ in range(REPEATS):
        for count in runs:
            runs[count].append(measure(1, "many_agents", module="one_process", agents=count))

    def typical(count: int, quantity: str) -> float:
        return median(run[quantity] for run in runs[count])

    plain = measure(1, "plain_loop", module="one_process", agents=1000)
    yield _ratio("1,000 agents: a numpy loop over them / our loop", plain, typical(1000, "loop"))
    for quantity, unit in (("loop", "ms"), ("whole", "s"), ("memory", "MB")):
        yield _ratio(f"8,192 agents / 819: {quantity}", typical(8192, quantity), typical(819, quantity), unit)


PARTS = [accuracy, delayed, a9a, floor, watching, compression, start, hosting, agents]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="data/mnist.h5")
    parser.add_argument("--a9a", default=f"{os.environ.get('DESTRESS_TEST_DATA', 'data')}/libsvm/a9a_01labels")
    parser.add_argument("--seeds", type=int, default=3, help="of the races to 97%%")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, RANKS], help="of the race on one machine")
    parser.add_argument("--rate", type=float, help="Adam's, for DDP (default: the best of three)")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    settings = parser.parse_args()

    library = measure(1, "library")
    os.makedirs("runs/bench", exist_ok=True)
    print(library)
    table = []
    for part in PARTS:
        if settings.only and part.__name__ not in settings.only:
            continue
        for row in part(settings):
            print(f"  {row.name:84} {row.measured:>18} {row.ratio:>6}", flush=True)
            table.append({library: row.name, "measured": row.measured, "ratio": row.ratio})
    stem = library.replace(" ", "-").lower()
    Path(f"runs/bench/{stem}.md").write_text(as_markdown(table))


if __name__ == "__main__":
    main()
