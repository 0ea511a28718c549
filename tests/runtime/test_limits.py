"""Too little memory, closed pipes, and MPI libraries that do not load."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import eye_array

from destress_mpi import InputError, Options, train
from destress_mpi.runtime import cgroups
from tests.support import jobs
from tests.support.problems import classification


@pytest.mark.parametrize("command", ["train", "graph"])
def test_a_dense_graph_is_refused_under_a_cap_on_the_address_space(tmp_path, command):
    words = jobs.on_ranks(None, "-m", "destress_mpi", command, "--agents", 8000, "--topology", "complete")
    job = jobs.finish(jobs.Job(["sh", "-c", 'ulimit -v 4000000; exec "$@"', "sh", *words], cwd=tmp_path), code=2)
    assert "31,996,000 edges, cannot fit in memory" in job.errors[0]
    assert "Traceback" not in job.output


@pytest.mark.parametrize("topology", ["complete", "er:0.9", "base:7999"])
def test_a_dense_graph_is_refused_in_a_small_control_group(tmp_path, monkeypatch, cli, topology):
    (tmp_path / "membership").write_text("0::/\n")
    (tmp_path / "memory.max").write_text(f"{4 * 2**30}\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    assert "cannot fit in memory" in cli("graph", "--agents", 8000, "--topology", topology, code=2)
    with pytest.raises(InputError, match="cannot fit in memory"):
        train(*classification(8000), Options(agents=8000, topology=topology))


@pytest.mark.parametrize(
    ("rows", "agents", "needed"), [(30, 30, "15.4"), (1000, 1, "16.3")], ids=["vectors", "activations"]
)
def test_a_model_that_cannot_fit_is_refused_before_it_is_made(monkeypatch, rows, agents, needed):
    """A million hidden units have 8 million parameters here."""
    monkeypatch.setattr("destress_mpi.runtime.memory.free_memory", lambda: 4 * 10**9)
    monkeypatch.delattr("destress_mpi.models.mlp.Mlp._layers")
    with pytest.raises(InputError, match=rf"need at least {needed} GB.*fewer --hidden units"):
        train(*classification(rows), Options(hidden=10**6, agents=agents, topology="ring", weights="metropolis"))


def test_running_out_of_memory_is_one_line(monkeypatch, cli):
    monkeypatch.setattr("destress_mpi.cli.graph.build_layout", lambda *_, **__: np.empty(2**60, np.uint8))
    assert "out of memory (Unable to allocate" in cli("graph", "--agents", 4, code=1)


def into_a_closed_pipe(command, cwd):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        return subprocess.run(
            list(map(str, command)), stdout=pipe, stderr=subprocess.PIPE, cwd=cwd, env=jobs.ENVIRONMENT, timeout=100
        )


@pytest.mark.parametrize("words", [["--help"], ["graph", "--agents", 5], ["doctor"]], ids=str)
def test_a_subcommand_outlasts_its_reader(tmp_path, words):
    if words == ["doctor"]:
        jobs.need_mpi()
    ended = into_a_closed_pipe(jobs.on_ranks(None, "-m", "destress_mpi", *words), tmp_path)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_job_keeps_its_result_when_its_reader_has_left(tmp_path, ranks):
    if ranks and sys.platform != "linux":
        pytest.skip("the launcher's pipe is reached through /proc")
    options = ["--hidden", 2, "--outer-loops", 20, "--out", "run"]
    into_a_closed_pipe(jobs.on_ranks(ranks, "-m", "destress_mpi", *options), tmp_path)
    assert jobs.summary(tmp_path / "run")["status"] == "completed"


@pytest.mark.skipif(sys.platform != "linux", reason="the launcher's pipe is reached through /proc")
@pytest.mark.parametrize(("reader", "lines"), [("head -1", 1), ("(sleep 3; cat)", 300)])
@pytest.mark.lengthy
def test_more_than_a_pipe_holds_neither_stalls_the_job_nor_is_kept_from_a_slow_reader(tmp_path, reader, lines):
    script = """
import time
from destress_mpi.runtime.launcher_pipe import stand_in_as_reader
stand_in_as_reader()
for _ in range(300):
    print("x" * 500, flush=True)
    time.sleep(0.005)
open("finished", "w")
"""
    command = shlex.join(map(str, jobs.on_ranks(1, "-c", script)))
    job = jobs.finish(jobs.Job(["sh", "-c", f"{command} | {reader}"], cwd=tmp_path), timeout=30)
    assert job.output.count("x" * 500) == lines
    assert (tmp_path / "finished").exists()


def library(folder, name, *link):
    """A stand-in with the one function by which mpi4py knows an MPI library."""
    if not shutil.which("cc") or sys.platform != "linux":
        pytest.skip("needs a C compiler on Linux")
    (folder / "mpi.c").write_text("int MPI_Get_version(void) { return 0; }")
    flags = ["-shared", "-fPIC", f"-Wl,-soname,{name},--no-as-needed"]
    subprocess.run(["cc", *flags, "mpi.c", "-o", name, *link], cwd=folder, check=True)
    return folder / name


def test_a_library_that_lacks_another_is_not_called_missing(tmp_path):
    needed = library(tmp_path, "libfabric-of-the-site.so.1")
    path = library(tmp_path, "libmpi.so.12", needed)
    job = jobs.run(None, "doctor", env={"MPI4PY_LIBMPI": str(path)}, code=2)
    assert "does not load: libfabric-of-the-site.so.1: cannot open" in job.errors[0]


@pytest.mark.parametrize("kind", ["RuntimeError", "ImportError"])
def test_debians_mpich_is_named_with_its_remedy(tmp_path, kind):
    """mpi4py raises the first if it finds no library, and the second if MPI4PY_LIBMPI leads it to this one."""
    path = library(tmp_path, "libmpich.so.12")
    script = f"""
from destress_mpi.runtime.mpi.library import explain_failed_load
print(explain_failed_load({kind}("libmpi.so.12: cannot open shared object file: No such file or directory")))
"""
    environment = {"LD_LIBRARY_PATH": str(tmp_path), "MPI4PY_LIBMPI": None}
    job = jobs.finish(jobs.Job(jobs.on_ranks(None, "-c", script), env=environment))
    assert f"MPICH is installed as {path}" in job.output
    assert f"ln -s {path}" in job.output


def test_a_wide_sparse_model_is_not_taken_for_a_wide_layer():
    rows = eye_array(50_000, 10**6, format="csr")
    options = Options(model="logistic", step_size=1.0, inner_steps=1, outer_loops=1)
    assert train(rows, np.arange(50_000) % 2, options).summary["parameters"] == 10**6 + 1
