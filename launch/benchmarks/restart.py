"""How soon training goes on after a rank is killed or frozen.

A normal start is the time from a bare `mpirun` to the first outer loop. A restart is the time from the signal to the
first outer loop of the job that `destress-mpi launch` starts in its place.
"""

import os
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from .jobs import ONE_THREAD, Row, Settings

RANKS = "4"
REPEATS = 3
POLL = 0.005  # seconds
PATIENCE = 300.0  # seconds; far more than any start should need
RUNNING_SECONDS = 2.0  # between two failures, which leaves time for a checkpoint


def _wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("error: the job did not get to its next outer loop.")
        time.sleep(POLL)


class Training:
    """An endless job in the background."""

    def __init__(self, process: subprocess.Popen[bytes], folder: Path) -> None:
        self.process = process
        self._log = folder / "log"
        self._metrics = folder / "run/metrics.csv"

    def starts(self) -> int:
        """How many jobs have opened the run folder, and cut its metrics back to their checkpoint."""
        return self._log.read_text().count("\nmethod ")

    def wait_for_loop(self, start: int) -> None:
        """Until the job of that start has ended an outer loop."""
        _wait_until(lambda: self.starts() >= start)
        header_and_start = 2
        lines = max(self._lines(), header_and_start)
        _wait_until(lambda: self._lines() > lines)

    def _lines(self) -> int:
        return self._metrics.read_bytes().count(b"\n")

    def last_rank(self) -> psutil.Process:
        children = psutil.Process(self.process.pid).children(recursive=True)
        return [child for child in children if child.cmdline()[1:3] == ["-m", "destress_mpi"]][-1]


@contextmanager
def training(starter: list[str]) -> Iterator[Training]:
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w") as log:
        command = [*starter, "--outer-loops", "1000000", "--out", f"{folder}/run"]
        with subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | ONE_THREAD) as process:
            try:
                yield Training(process, Path(folder))
            finally:
                process.send_signal(signal.SIGUSR1)


def time_to_start(starter: list[str]) -> float:
    started = time.perf_counter()
    with training(starter) as job:
        job.wait_for_loop(1)
        return time.perf_counter() - started


def time_to_recover(starter: list[str], number: int) -> float:
    with training(starter) as job:
        job.wait_for_loop(1)
        time.sleep(RUNNING_SECONDS)
        victim = job.last_rank()
        started = time.perf_counter()
        victim.send_signal(number)
        job.wait_for_loop(2)
        return time.perf_counter() - started


def restart(settings: Settings) -> Iterator[Row]:
    program = [sys.executable, "-m", "destress_mpi"]
    bare = [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", RANKS, *program]
    supervised = [*program, "launch", "-n", RANKS, "--"]
    measurements: dict[str, Callable[[], float]] = {
        "a normal start": lambda: time_to_start(bare),
        "a start by launch": lambda: time_to_start(supervised),
        "after a kill": lambda: time_to_recover(supervised, signal.SIGKILL),
        "after a freeze": lambda: time_to_recover(supervised, signal.SIGSTOP),
    }
    # The measurements take turns, so that a change in the machine's load meets them all alike.
    rounds = [{name: measure() for name, measure in measurements.items()} for _ in range(REPEATS)]
    medians = {name: statistics.median(seconds[name] for seconds in rounds) for name in measurements}
    for name, median in medians.items():
        starts = median / medians["a normal start"]
        yield {"until the next outer loop": name, "seconds": f"{median:.2f}", "normal starts": f"{starts:.2f}"}
