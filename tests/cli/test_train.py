"""The command that users type."""

import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from tests.support import jobs
from tests.support.problems import classification, write_plain


@pytest.mark.parametrize("ranks", [None, 1, 2, 3, *(pytest.param(ranks, marks=pytest.mark.slow) for ranks in (7, 20))])
def test_the_bare_command(tmp_path, ranks):
    job = jobs.run(ranks, cwd=tmp_path)
    (folder,) = tmp_path.glob("runs/*")
    summary = jobs.summary(folder)
    assert summary["test_accuracy"] >= 0.95
    assert (summary["status"], summary["agents"], summary["parameters"]) == ("completed", ranks or 1, 4810)
    metrics = (folder / "metrics.csv").read_text()
    assert metrics.startswith(
        "outer,rounds,gradients,bytes_sent,seconds,loss,grad_norm_sq,test_accuracy,consensus_error\n"
    )
    assert job.output.count(f"--step-size {summary['options']['step_size']}") == 1
    assert "\r" not in job.output and len(job.output.splitlines()) < 30


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--step-sise", 1], "did you mean --step-size"),
        (["--step-size", "nan"], "--step-size must be a finite number"),
        (["--topology", "apart.txt"], "disconnected"),
        (["--data", "two.h5"], "2 training rows but the job has 3 agents"),
        (["--data", "nan.h5"], "nan.h5: /train/X[17, 2] is NaN"),
        (["--data", "apart.txt", "--label", "kind"], "no such column"),
        (["--out", "used"], "not empty"),
        (["--agents", 2], "3 ranks but only 2 agents"),
        (["--agents", 1000, "--topology=ring", "--weights=metropolis", "--hidden", 10**5], "cannot fit in memory"),
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_bad_input_gets_one_message_and_changes_nothing(tmp_path, words, message):
    X, y = classification(30)
    write_plain(tmp_path / "two.h5", X[:2], y[:2])
    X[17, 2] = np.nan
    write_plain(tmp_path / "nan.h5", X, y)
    (tmp_path / "apart.txt").write_text("0 1\n2 2\n0 1\n")
    (tmp_path / "used").mkdir()
    (tmp_path / "used/notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    job = jobs.run(3, "--out", "run", *words, cwd=tmp_path, code=2)
    assert len(job.errors) == 1 and message in job.errors[0] and "Traceback" not in job.output
    assert sorted(tmp_path.rglob("*")) == before


def test_divergence_exits_with_1(tmp_path):
    job = jobs.run(2, "--model", "least-squares", "--step-size", 100, "--out", tmp_path, code=1)
    assert len(job.errors) == 1 and "diverged" in job.errors[0] and "Warning" not in job.output
    assert json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)["status"] == "diverged"


@pytest.mark.lengthy
def test_a_config_file_and_the_printed_repeat_give_the_same_bits(tmp_path):
    X, y = classification(90)
    np.savetxt(tmp_path / "rows.csv", np.column_stack([X, y]), delimiter=",")
    (tmp_path / "a.toml").write_text('data = "rows.csv"\nmodel = "logistic"\nno-intercept = true\nseed = 1\n')
    tuned = jobs.run(3, "--config", "a.toml", "--seed", 2, "--tune", "--max-rounds", 600, "--out", "a", cwd=tmp_path)
    assert tuned.output.count("90 train") == 1
    repeat = tuned.output.partition("replace --tune with: ")[2].splitlines()[0].split()
    same_problem = ["--data", "rows.csv", "--model", "logistic", "--no-intercept", "--seed", 2]
    jobs.run(3, *same_problem, *repeat, "--out", "b", cwd=tmp_path)
    assert jobs.model_bits(tmp_path / "a") == jobs.model_bits(tmp_path / "b")
    assert not list(tmp_path.glob("a/.*partial"))


def test_only_rank_zero_imports_the_heavy_libraries_and_crowded_ranks_get_one_thread(tmp_path):
    script = (
        "import os, sys; from destress_mpi.cli.main import main; main(['--outer-loops', '1', '--progress', 'off']);"
        "heavy = {'scipy', 'networkx', 'sklearn', 'matplotlib', 'pyarrow'} & set(sys.modules);"
        "os.write(1, f'<{sorted(heavy)} {os.environ[\"OPENBLAS_NUM_THREADS\"]}>'.encode())"
    )
    ranks = os.cpu_count() + 1
    command = jobs.on_ranks(ranks, "-c", script)
    job = jobs.finish(jobs.Job(command, cwd=tmp_path, env={"OPENBLAS_NUM_THREADS": None, "OMP_NUM_THREADS": None}))
    assert job.output.count("<[] 1>") == ranks - 1


@pytest.mark.skipif(sys.platform != "linux", reason="only /proc shows where a launcher's output goes")
def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = [str(word) for word in jobs.on_ranks(2, "-m", "destress_mpi", "--outer-loops", 20, "--timeout", 60)]
    with subprocess.Popen(
        command, cwd=tmp_path, env=jobs.ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs
    ):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            for piece in iter(lambda: os.read(ours, 4096), b""):
                shown += piece
    os.close(ours)
    assert b"training:" in shown and b"loop 20/20" not in shown


@pytest.mark.parametrize("words", [["--outer-loops=2"], ["--data=missing.csv"], ["show", "missing"]], ids=str)
def test_a_line_is_one_write_even_if_python_is_unbuffered(tmp_path, words):
    """Otherwise the lines of two ranks run together. This kind of socket keeps the bounds of each write."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours, theirs:
        command = [sys.executable, "-u", "-m", "destress_mpi", *words]
        subprocess.run(command, cwd=tmp_path, env=jobs.ENVIRONMENT, stdout=theirs, stderr=theirs, timeout=60)
        theirs.close()
        writes = list(iter(lambda: ours.recv(65536), b""))
    assert writes
    assert all(write.endswith(b"\n") for write in writes), writes


def test_help_and_doctor():
    assert jobs.run(2, "--help").output.count("usage:") == 1
    report = jobs.run(3, "doctor").output
    assert all(
        report.count(topic) == 1 for topic in ("MPI library", "launcher", "BLAS threads", "/dev/shm", "correct round")
    )
