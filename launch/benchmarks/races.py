"""Seconds to accuracy on label-sorted MNIST: against torch on the pooled rows, and over slow links."""

import tempfile
from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from destress_mpi.job.flags import option_words

from .jobs import Row, Settings, hosts_apart, measure
from .rows import costs

TARGET = 0.97  # the test accuracy at which a race ends
BUDGET = {"max_rounds": 300}  # within which --tune is meant to get there
TURNS = 3  # in which the sides alternate, so that the machine's drift reaches all
CNN_AGENTS = 8
CNN_GRADIENTS = 20_000  # of each, which makes under three passes over the rows
HOSTS = 4
DELAY = 10  # milliseconds, one way
SLOW_BUDGET = {"max_rounds": 70, "max_bytes": 9_000_000}
ADAM_RATES = [0.003, 0.01, 0.03]  # DDP races with the best of these.
OVERLAP_BATCHES = [800, 4000]  # the first is what --tune takes
FAST_MEGABITS = 10_000  # a second


class Entry(NamedTuple):
    """One of our runs in a race. `ends` has each seed's first outer loop at the target, or None."""

    data: str
    options: dict[str, Any]
    ends: list[int | None]

    @classmethod
    def of(cls, settings: Settings, ranks: int, **options: Any) -> "Entry":
        """Measuring the accuracy must not be timed, so a first job finds the loop at which each timed run ends."""
        seeds = list(range(settings.seeds))
        ends = measure(ranks, "loops_to_accuracy", "racing", data=settings.data, target=TARGET, seeds=seeds, **options)
        return cls(settings.data, options, ends)

    def run(self, ranks: int, **more: Any) -> list[dict[str, Any]]:
        """A run that misses the target uses its whole budget."""
        return list(measure(ranks, "timed_runs", "racing", data=self.data, ends=self.ends, **self.options | more))

    def remark(self) -> str:
        missed = self.ends.count(None)
        return f"; {missed} of {len(self.ends)} seeds end short" if missed else ""


def _median(runs: list[dict[str, Any]], name: str = "seconds") -> float:
    return float(median(run[name] for run in runs))


def pooled(settings: Settings) -> Iterator[Row]:
    common = {"data": settings.data, "target": TARGET, "seeds": list(range(settings.seeds))}
    rivals = {name: measure(None, "search", "pooled", name=name, **common) for name in ("Adam", "Muon")}
    two = Entry.of(settings, 2, **BUDGET)
    twenty = Entry.of(settings, 2, agents=20, **BUDGET)
    entries = {
        "2 agents on 2 ranks": (two, False),
        "the same, reading the rows from a file": (two, True),
        "20 agents on 2 ranks": (twenty, False),
    }
    theirs: dict[str, list[Any]] = {name: [] for name in rivals}
    ours: dict[str, list[Any]] = {name: [] for name in entries}
    for _ in range(TURNS):
        for name, setting in rivals.items():
            theirs[name] += measure(None, "to_accuracy", "pooled", name=name, setting=setting, **common)
        for name, (entry, from_file) in entries.items():
            ours[name] += entry.run(2, from_file=from_file)

    best = min(median(seconds for seconds, _ in runs) for runs in theirs.values())
    for name, (batch, rate, threads) in rivals.items():
        seconds, steps = map(median, zip(*theirs[name], strict=True))
        yield {
            "to 97%": f"pooled torch, {name}: batch {batch}, rate {rate}, {threads} threads",
            "seconds": f"{seconds:.2f}",
            "of the best rival's": f"{seconds / best:.2f}",
            "its loop": f"{seconds:.2f}",
            "gradients": f"{steps * batch:,.0f}",
        }
    for name, runs in ours.items():
        yield {
            "to 97%": name + entries[name][0].remark(),
            "seconds": f"{_median(runs):.2f}",
            "of the best rival's": f"{_median(runs) / best:.2f}",
            "its loop": f"{_median(runs, 'train_seconds'):.2f}",
        } | costs(runs)


def cnn(settings: Settings) -> Iterator[Row]:
    rows = CNN_AGENTS * CNN_GRADIENTS
    options = {"data": settings.data, "agents": CNN_AGENTS, "max_gradients": CNN_GRADIENTS}
    layouts = {f"{CNN_AGENTS} agents in one process": None, f"{CNN_AGENTS} agents on 2 ranks": 2}
    theirs = []
    ours: dict[str, list[Any]] = {name: [] for name in layouts}
    for _ in range(TURNS):
        theirs.append(measure(None, "cnn_loop", "pooled", data=settings.data, rows=rows))
        for name, ranks in layouts.items():
            ours[name].append(measure(ranks, "cnn_call", "racing", **options))

    plain = _median(theirs)
    yield {
        "": "plain torch's loop, with Adam",
        "seconds": f"{plain:.1f}",
        "ratio": "1.00",
        "its loop": f"{plain:.1f}",
        "test accuracy": f"{_median(theirs, 'test_accuracy'):.1%}",
        "gradients": f"{rows:,}",
    }
    for name, runs in ours.items():
        yield {
            "": name,
            "seconds": f"{_median(runs):.1f}",
            "ratio": f"{_median(runs) / plain:.2f}",
            "its loop": f"{_median(runs, 'train_seconds'):.1f}",
            "test accuracy": f"{_median(runs, 'test_accuracy'):.1%}",
        } | costs(runs)


def overlap(settings: Settings) -> Iterator[Row]:
    for batch in OVERLAP_BATCHES:
        yield from _overlap(settings, batch)


def _overlap(settings: Settings, batch: int) -> Iterator[Row]:
    """On two hosts, whose link is throttled until a step's exchange takes as long as its computing."""
    in_turn, at_once = (Entry.of(settings, 2, large_batch=batch, overlap=wanted, **BUDGET) for wanted in (False, True))
    with hosts_apart(2, megabits=FAST_MEGABITS):
        fast = in_turn.run(2)
    computing = _median(fast, "train_seconds") - _median(fast, "exchange_seconds")
    megabits = round(8e-6 * _median(fast, "bytes_sent") / computing, -1)
    for mpi in ("MPICH", "Open MPI"):
        with hosts_apart(2, megabits=megabits, mpi=mpi):
            waiting = in_turn.run(2)
            overlapped = at_once.run(2) + at_once.run(2)
            waiting += in_turn.run(2)
            chosen = in_turn._replace(ends=[1] * settings.seeds).run(2, overlap=None)
        exchange = median(run["exchange_seconds"] / run["rounds"] for run in waiting)
        gradient = median((run["train_seconds"] - run["exchange_seconds"]) / run["rounds"] for run in waiting)
        step = median(run["train_seconds"] / run["rounds"] for run in overlapped)
        yield {
            "": f"{mpi}, {batch:,} rows, {megabits:,.0f} Mbit/s",
            "a step computes": f"{1e3 * gradient:.1f} ms",
            "exchanges": f"{1e3 * exchange:.1f} ms",
            "overlapped": f"{1e3 * step:.1f} ms",
            "of the longer": f"{step / max(gradient, exchange):.2f}",
            "to 97%: without": _seconds_and_costs(waiting),
            "with": _seconds_and_costs(overlapped),
            "times sooner": f"{_median(waiting) / _median(overlapped):.2f}",
            "--tune takes it": f"{sum(run['options']['overlap'] for run in chosen)} of {len(chosen)} times",
        }


def _seconds_and_costs(runs: list[dict[str, Any]]) -> str:
    return "{seconds:.2f} s: {gradients} / {rounds} / {MB} / {sums}".format(seconds=_median(runs), **costs(runs))


def _ddp(settings: Settings, ranks: int, rates: list[float], seeds: list[int]) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        arguments = {"data": settings.data, "rates": rates, "seeds": seeds, "target": TARGET}
        return list(measure(ranks, "to_accuracy", "ddp", **arguments, rendezvous_file=f"{folder}/rendezvous"))


def delayed(settings: Settings) -> Iterator[Row]:
    """DDP's steps are counted for each rate and seed while the links are fast, and the median run is then timed."""
    pilots = _ddp(settings, HOSTS, ADAM_RATES, list(range(settings.seeds)))
    by_rate = [
        sorted((run for run in pilots if run["rate"] == rate), key=lambda run: run["steps"]) for rate in ADAM_RATES
    ]
    typical = min((runs[len(runs) // 2] for runs in by_rate), key=lambda run: run["steps"])
    entry = Entry(settings.data, {"topology": "ring"} | SLOW_BUDGET, ends=[None] * settings.seeds)
    with hosts_apart(HOSTS, milliseconds=DELAY):
        runs = entry.run(HOSTS)
        (ddp,) = _ddp(settings, HOSTS, [typical["rate"]], [typical["seed"]])
    yield {
        "to 97%": f"DDP, rate {ddp['rate']}, {ddp['steps']} steps",
        "seconds": f"{ddp['seconds']:.0f}",
        "DDP takes": "",
        "test accuracy": f"{TARGET:.1%}",
        "its loop": f"{ddp['seconds']:.0f}",
        "gradients": f"{ddp['gradients']:,}",
    }
    yield {
        "to 97%": " ".join(word for item in SLOW_BUDGET.items() for word in option_words(*item)),
        "seconds": f"{_median(runs):.1f}",
        "DDP takes": f"{ddp['seconds'] / _median(runs):.0f} times as long",
        "test accuracy": f"{_median(runs, 'test_accuracy'):.1%}",
        "its loop": f"{_median(runs, 'train_seconds'):.1f}",
    } | costs(runs)
