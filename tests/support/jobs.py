"""Starting real jobs, always under a timeout."""

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import h5py
import psutil
import pytest

ROOT = Path(__file__).parents[2]
ENVIRONMENT = dict(os.environ)  # as it was before this process started MPI
ENVIRONMENT["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"
ENVIRONMENT["PYTHONPATH"] = str(ROOT)
MPIRUN = shlex.split(ENVIRONMENT.get("MPIRUN", "mpirun"))
NO_MPI = "/nowhere/libmpi.so"  # as MPI4PY_LIBMPI, it hides every MPI library; see `make test-alone`


def need_mpi():
    if ENVIRONMENT.get("MPI4PY_LIBMPI") == NO_MPI:
        pytest.skip("needs an MPI library")


class Job:
    """A command in the background. A mark in its environment identifies the processes that it started."""

    def __init__(self, command, cwd=None, env=None):
        self.mark = uuid.uuid4().hex
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        environment = ENVIRONMENT | {"DESTRESS_TEST_JOB": self.mark} | (env or {})
        self.process = subprocess.Popen(
            [str(word) for word in command],
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            env={name: value for name, value in environment.items() if value is not None},
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for pid in self.processes():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return Path(self._log.name).read_text(errors="replace")

    @property
    def errors(self):
        return [line for line in self.output.splitlines() if line.startswith("error: ")]

    def processes(self):
        """{pid: environment} of everything of this job that still runs."""
        found = {}
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                environment = process.environ()
                if environment.get("DESTRESS_TEST_JOB") == self.mark:
                    found[process.pid] = environment
        return found

    def ranks(self):
        """{rank: pid}"""
        numbered = {
            pid: env.get("PMI_RANK") or env.get("OMPI_COMM_WORLD_RANK") for pid, env in self.processes().items()
        }
        return {int(rank): pid for pid, rank in sorted(numbered.items(), reverse=True) if rank}

    def wait(self, timeout=120):
        try:
            self.code = self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"still running after {timeout} s:\n{self.output}") from None
        return self


def eventually(condition, timeout=60, pause=0.02):
    """Wait until the condition gives a true value, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        value = condition()
        if value:
            return value
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def on_ranks(ranks, *words):
    """A Python command; without a launcher if `ranks` is None."""
    command = [sys.executable, *words]
    if ranks is None:
        return command
    need_mpi()
    return [*MPIRUN, "-n", ranks, *command]


def start(ranks, *arguments, **more):
    """Start destress-mpi in the background."""
    return Job(on_ranks(ranks, "-m", "destress_mpi", *arguments), **more)


def finish(job, code=0, timeout=200):
    """Wait for the job, which must exit with this code."""
    with job:
        job.wait(timeout)
    assert job.code == code, job.output
    return job


def run(ranks, *arguments, code=0, timeout=200, **more):
    return finish(start(ranks, *arguments, **more), code, timeout)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def model_bits(folder):
    with h5py.File(Path(folder) / "model.h5") as file:
        return file["x"][()].tobytes()


def metric_rows(folder):
    """The rows of metrics.csv, without the column of seconds."""
    path = Path(folder) / "metrics.csv"
    if not path.exists():
        return []
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    return [row[:4] + row[5:] for row in rows]
