"""Jobs that are killed, frozen, signalled, doubled or launched wrongly."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import crashes, jobs

ENDLESS = [*crashes.ENDLESS, "--topology", "path"]


def running(job, out, rows=3):
    """Wait until the job has written some metrics, and return the process id of each rank."""
    jobs.eventually(lambda: len(jobs.metric_rows(out)) >= rows or job.process.poll() is not None)
    assert job.process.poll() is None, job.output
    return job.ranks()


@pytest.mark.parametrize(
    ("variant", "seeds"),
    [(crashes.VARIANTS[0], [0]), pytest.param(crashes.VARIANTS[-1], [1, 2], marks=[pytest.mark.slow, crashes.KILLS])],
)
@pytest.mark.lengthy
def test_a_killed_rank_ends_the_job_and_resuming_loses_nothing(tmp_path, variant, seeds):
    jobs.run(3, *crashes.arguments(variant, tmp_path / "whole"))
    for seed in seeds:
        out = tmp_path / str(seed)
        crashes.crash_and_resume(variant, out, seed)
        assert jobs.model_bits(out) == jobs.model_bits(tmp_path / "whole")
        assert jobs.metric_rows(out) == jobs.metric_rows(tmp_path / "whole")


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    with jobs.start(3, *ENDLESS, "--model", "tests.support.models:FailsOnRankOne", "--out", tmp_path) as job:
        jobs.eventually(lambda: jobs.metric_rows(tmp_path))
        assert job.wait(10).code != 0
        jobs.eventually(lambda: not job.processes(), 5)
    assert job.errors == ["error: rank 1 failed with ZeroDivisionError: a fault of this rank alone"]


@pytest.mark.lengthy
def test_a_frozen_rank_ends_the_job_after_the_timeout(tmp_path):
    with jobs.start(3, *ENDLESS, "--timeout", 3, "--out", tmp_path) as job:
        frozen = running(job, tmp_path)[2]
        os.kill(frozen, signal.SIGSTOP)
        maps = Path(f"/proc/{frozen}/maps")
        if maps.exists():
            assert not re.search(r"/mpich_shm_\w+$", maps.read_text(), re.MULTILINE)  # it would be left behind
        assert job.wait(3 + 10).code != 0
        jobs.eventually(lambda: not job.processes(), 5)
    assert any(
        "rank 1 on" in line and "neighbours are ranks 0, 2" in line and "in outer loop" in line for line in job.errors
    )


@pytest.mark.parametrize(("number", "target"), [(signal.SIGUSR1, "launcher"), (signal.SIGTERM, 1), (signal.SIGINT, 2)])
def test_a_signal_stops_all_ranks_with_a_checkpoint(tmp_path, number, target):
    with jobs.start(3, *ENDLESS, "--out", tmp_path) as job:
        ranks = running(job, tmp_path)
        os.kill(ranks.get(target, job.process.pid), number)
        assert job.wait(20).code == 75, job.output
    summary = jobs.summary(tmp_path)
    assert summary["status"] == "interrupted"
    assert len(list(tmp_path.glob(f"checkpoints/{summary['outer_loops']:08d}/rank-*.npz"))) == 3


@pytest.mark.lengthy
def test_checkpoints_go_by_time_and_two_jobs_cannot_share_a_folder(tmp_path):
    with jobs.start(None, *ENDLESS, "--checkpoint-seconds", 0.2, "--out", tmp_path) as job:
        jobs.eventually(lambda: len(list(tmp_path.glob("checkpoints/*"))) >= 2)
        assert "in use by another job" in jobs.run(None, "--resume", "--out", tmp_path, code=2).errors[0]
        assert job.process.poll() is None


@pytest.mark.lengthy
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode:
        pytest.skip("a small file system needs a mount namespace")
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=600k none disk && "$@"; code=$?; cp -r disk/run run; exit $code'
    options = ["--weights", "metropolis", "--outer-loops", 5, "--checkpoint-every", 1]
    training = jobs.on_ranks(2, "-m", "destress_mpi", *options, "--out", "disk/run")
    command = ["unshare", "-m", "sh", "-c", script, "sh", *training]
    job = jobs.finish(jobs.Job(command, cwd=tmp_path), code=1)
    assert len(job.errors) == 1
    assert "No space left on device" in job.errors[0]
    assert "Traceback" not in job.output
    assert "resuming after outer loop 2" in jobs.run(2, "--resume", "--out", tmp_path / "run").output
    jobs.run(2, *options, "--out", tmp_path / "whole")
    assert jobs.model_bits(tmp_path / "run") == jobs.model_bits(tmp_path / "whole")


def test_srun_without_pmi_is_an_error(tmp_path):
    jobs.need_mpi()
    environment = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    assert "--mpi=pmi2" in jobs.run(None, cwd=tmp_path, env=environment, code=2).errors[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "launcher", ["mpirun.openmpi --oversubscribe --allow-run-as-root", "mpiexec.hydra", "mpiexec.hydra -pmi-port"]
)
def test_a_launcher_of_another_mpi_is_an_error(tmp_path, launcher):
    if not (shutil.which("mpirun.openmpi") and shutil.which("mpiexec.hydra", path=Path(sys.executable).parent)):
        pytest.skip("needs the mpich wheel and the system's Open MPI")
    environment = {"MPI4PY_LIBMPI": "libmpi.so.40" if "hydra" in launcher else None}
    command = [*launcher.split(), "-n", 3, *jobs.on_ranks(None, "-m", "destress_mpi")]
    job = jobs.finish(jobs.Job(command, cwd=tmp_path, env=environment), code=2)
    assert len(job.errors) == 1
    assert "separate job of size 1" in job.errors[0]
    assert not list(tmp_path.iterdir())
