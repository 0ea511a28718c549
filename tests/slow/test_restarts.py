"""`launch` through many kills, and through the failures that take seconds to notice."""

import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from destress_mpi.supervisor import processes
from tests.support import crashes, jobs
from tests.support.crashes import ENDLESS
from tests.support.sampling import FULL

pytestmark = [pytest.mark.slow, crashes.KILLS]
RUNS = 10 if FULL else 2  # of each variant; the seeds then still cover every kind of kill
HESITANT = '''
import os, time
from tests.support.models import Quadratic

class Hesitant(Quadratic):
    """Rank 1 hangs once there is a file named `hang`."""

    def loss_and_gradient(self, x, rows, labels):
        time.sleep(0.01)
        if "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")) and os.path.exists("hang"):
            time.sleep(1000)
        return super().loss_and_gradient(x, rows, labels)
'''


def abandoned_segments():
    """Another job on this machine may have some that it still uses."""
    found = processes.segments()
    for process in psutil.process_iter(["memory_maps"]):
        found -= {Path(mapping.path) for mapping in process.info["memory_maps"] or []}
    return {path for path in found if path.exists()}


@pytest.mark.parametrize("number", range(5))
def test_runs_with_kills_end_with_the_same_bits(tmp_path, number):
    variant = crashes.VARIANTS[-number]
    whole = tmp_path / "whole"
    jobs.run(2, *crashes.arguments(variant, whole))
    segments = processes.segments()
    for seed in range(RUNS * number, RUNS * (number + 1)):
        out = tmp_path / str(seed)
        job = crashes.kill_under_launch(variant, out, seed)
        kills = 2 if seed % 3 == 0 else 1
        assert f"restart {kills} of 20" in crashes.said(job)[-1]
        assert (jobs.model_bits(out), jobs.metric_rows(out)) == (jobs.model_bits(whole), jobs.metric_rows(whole))
        assert [path.name for path in out.rglob(".*")] == [".lock"]
    assert abandoned_segments() <= segments


def test_a_slow_rank_is_left_alone_and_a_hung_one_is_not(tmp_path):
    (tmp_path / "hesitant.py").write_text(HESITANT)
    with crashes.launch(2, *ENDLESS, "--model", "hesitant:Hesitant", "--out", "run", cwd=tmp_path) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(tmp_path / "run"))
        (tmp_path / "hang").touch()
        time.sleep(20)
        assert not crashes.said(job)
        [line] = jobs.eventually(lambda: crashes.said(job), 30)
    assert line.startswith("rank 1 (") and "has done nothing for" in line


def test_an_explicit_timeout_is_waited_out(tmp_path):
    with crashes.launch(2, *ENDLESS, "--timeout", 9, "--out", tmp_path) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(tmp_path))
        os.kill(job.ranks()[1], signal.SIGSTOP)
        time.sleep(8)
        assert not crashes.said(job)
        assert jobs.eventually(lambda: crashes.said(job), 15)[0].startswith("the job stalled; restart 1")


def test_a_fault_that_always_comes_ends_the_launch(tmp_path):
    job = crashes.launch(2, *ENDLESS, "--model", "tests.support.models:FailsOnRankOne", "--out", tmp_path)
    jobs.finish(job, code=1)
    ending = "failed with ZeroDivisionError, and 5 restarts in a row have brought no new checkpoint"
    assert ending in job.errors[-1], job.output
    assert [line.partition("after a pause of ")[2] for line in crashes.said(job)] == [
        "",
        "1 s",
        "2 s",
        "4 s",
        "8 s",
    ]
