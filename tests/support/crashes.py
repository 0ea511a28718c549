"""Killing a rank at a random moment, and resuming."""

import json
import os
import random
import signal
import time
from contextlib import suppress

import pytest

from . import jobs

# Where the problem does not matter. The usual weights need scipy, whose import is half of a small job's time.
SMALL = ["--weights", "metropolis", "--hidden", 8]
ENDLESS = ["--outer-loops", 10**6, "--inner-steps", 3, "--weights", "metropolis"]
# For slow tests that kill a job. They take turns, since some look for the shared memory that is left on the machine.
KILLS = pytest.mark.xdist_group("kills")
LOOPS = 40
LATEST_KILL = 10  # in loops; the rest is time for the kill to come before the end
VARIANTS = (
    ["--momentum", 0.9, "--compress", 8],
    ["--algorithm", "dsgd"],
    ["--algorithm", "gt-sarah", "--dtype", "float32"],
    ["--activation", 0.5, "--output", "uniform"],
    ["--algorithm", "d-get"],
    ["--tune", "--agents", 5],
)


def arguments(variant, out):
    budget = ["--inner-steps", 3, "--outer-loops", LOOPS]
    return [*variant, *SMALL, *budget, "--checkpoint-every", 1, "--out", out, "--resume"]


def crash_and_resume(variant, out, seed):
    """Even seeds strike the moment that a checkpoint file is seen half written."""
    rng = random.Random(seed)
    with jobs.start(3, *arguments(variant, out)) as job:
        jobs.eventually(lambda: len(job.ranks()) == 3)
        victim = rng.randrange(3)
        rows = rng.randrange(LATEST_KILL)
        pid = job.ranks()[victim]
        jobs.eventually(lambda: len(jobs.metric_rows(out)) >= rows, pause=0.001)
        if seed % 2:
            time.sleep(rng.random() * (0.01 if rows else 0.5))
        else:
            jobs.eventually(lambda: half_written(out, victim) or job.process.poll() is not None, pause=0)
        os.kill(pid, signal.SIGKILL)
        assert job.wait(10).code != 0
        jobs.eventually(lambda: not job.processes(), 5)
    jobs.run(3, *arguments(variant, out))


def half_written(out, rank):
    try:
        return any(out.glob(f"checkpoints/*/.rank-{rank}.*"))
    except FileNotFoundError:  # an old generation went while we looked
        return False


def launch(ranks, *words, limits=(), **more):
    """Start `destress-mpi launch` in the background."""
    jobs.need_mpi()
    return jobs.start(None, "launch", "-n", ranks, *limits, "--", *words, **more)


def said(job):
    """The supervisor's own lines."""
    return [line.removeprefix("launch: ") for line in job.output.splitlines() if line.startswith("launch: ")]


def has_checkpoint(out):
    """Whether one is whole on every rank."""
    with suppress(FileNotFoundError):
        return json.loads((out / "run.json").read_text())["checkpoints"] > 0
    return False


def kill_under_launch(variant, out, seed, ranks=2):
    """Kill a rank in a loop or a checkpoint, and for every third seed another in the restart. Returns the job."""
    rng = random.Random(seed)
    with launch(ranks, *arguments(variant, out)) as job:
        jobs.eventually(lambda: len(job.ranks()) == ranks)
        first_ranks = job.ranks()
        victim = rng.randrange(ranks)
        rows = rng.randrange(LATEST_KILL)
        jobs.eventually(lambda: len(jobs.metric_rows(out)) >= rows, pause=0.001)
        if seed % 2:
            time.sleep(rng.random() * (0.01 if rows else 0.3))
        else:
            jobs.eventually(lambda: half_written(out, victim), pause=0)
        os.kill(first_ranks[victim], signal.SIGKILL)
        if seed % 3 == 0:
            new_ranks = jobs.eventually(lambda: set(job.ranks().values()) - set(first_ranks.values()))
            time.sleep(rng.random() * 0.4)
            os.kill(rng.choice(sorted(new_ranks)), signal.SIGKILL)
        assert job.wait().code == 0, job.output
        assert not job.processes()
    return job
