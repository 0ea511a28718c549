"""`destress-mpi launch` on one machine, with real ranks."""

import os
import signal

import pytest

from tests.support import crashes, jobs
from tests.support.crashes import ENDLESS, SMALL


@pytest.mark.lengthy
def test_a_job_outlives_a_kill_and_a_freeze_and_stops_at_a_signal(tmp_path):
    out = tmp_path / "run"
    (tmp_path / "options.toml").write_text("momentum = 0.5")
    with crashes.launch(2, *ENDLESS, "--config", tmp_path / "options.toml", "--out", out) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(out), 30)  # long before the 60 s of a job without `launch`
        (tmp_path / "options.toml").unlink()
        os.kill(job.ranks()[0], signal.SIGKILL)
        jobs.eventually(lambda: "resuming after" in job.output)
        os.kill(job.ranks()[1], signal.SIGSTOP)
        jobs.eventually(lambda: job.output.count("resuming after") == 2, 30)
        job.process.send_signal(signal.SIGTERM)
        assert job.wait(20).code == 75, job.output
        assert not job.processes()
    killed, frozen, stopping = crashes.said(job)
    assert killed.endswith("; restart 1 of 20 with all agents in place")
    assert frozen.startswith("rank 1 (") and "is frozen; restart 2 of 20" in frozen
    assert stopping == "stopping at a checkpoint"
    assert "\x1e" not in job.output

    whole = tmp_path / "whole"
    loops = jobs.summary(out)["outer_loops"]
    jobs.run(2, *ENDLESS, "--outer-loops", loops, "--momentum", 0.5, "--out", whole)
    assert jobs.model_bits(out) == jobs.model_bits(whole)


def test_nothing_outlives_a_killed_supervisor(tmp_path):
    with crashes.launch(2, *ENDLESS, "--out", tmp_path) as job:
        jobs.eventually(lambda: jobs.metric_rows(tmp_path))
        os.kill(job.ranks()[0], signal.SIGSTOP)
        job.process.kill()
        jobs.eventually(lambda: not job.processes(), 10)
    assert not (tmp_path / ".owner").exists()


def test_neither_divergence_nor_bad_input_is_tried_again(tmp_path):
    words = [*SMALL, "--l2", 1, "--step-size", 1e6, "--out", tmp_path]
    diverged = jobs.finish(crashes.launch(1, *words), code=1)
    refused = jobs.finish(crashes.launch(1, *words), code=2)
    assert len(diverged.errors) == 1 and "the run diverged" in diverged.errors[0]
    assert len(refused.errors) == 1 and "already exists and is not empty" in refused.errors[0]
    assert crashes.said(diverged) == crashes.said(refused) == []


def test_the_supervisor_begins_a_new_line_after_a_job_that_was_cut_short(tmp_path):
    launcher = "sh -c 'printf \"half a line\" >&2; exit 9'"
    job = crashes.launch(1, "--out", tmp_path, limits=["--max-restarts", 0], env={"MPIRUN": launcher})
    half, error = jobs.finish(job, code=1).output.splitlines()
    assert half == "half a line"
    assert error.startswith("error: the job died, and its launcher's exit code was 9")
