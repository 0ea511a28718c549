"""Starting a measurement on some ranks, and getting its result back."""

import argparse
import json
import multiprocessing
import operator
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest.mock import patch

from destress_mpi.runtime.launcher import launch

from ..cluster.namespaces import Hosts, inside

T = TypeVar("T")
ROOT = Path(__file__).parents[2]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
TIMEOUT = 1800  # Seconds after which a job is taken to hang. It is far more than any should need.
OPEN_MPI = "mpirun.openmpi --allow-run-as-root --mca pml ob1 --mca btl tcp,self --mca plm_rsh_no_tree_spawn 1"

Row = dict[str, str]  # of a table, by the columns' headings
Settings = argparse.Namespace  # the options of bench.py


class Finished(NamedTuple):
    """A job that ended well."""

    seconds: float  # from the launcher's start to its end
    output: str


def run_python(ranks: int | None, *words: str) -> Finished:
    """Run Python on the ranks, at one thread each; or with None as one process that has all cores."""
    command = [sys.executable, *words]
    environment = {"GLOO_SOCKET_IFNAME": "lo"} | dict(os.environ)
    if ranks:
        command = [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", str(ranks), *command]
        environment |= ONE_THREAD
    started = time.perf_counter()
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT, check=False)
    if done.returncode:
        sys.exit(f"error: {shlex.join(command)} ended with the code {done.returncode}.")
    return Finished(time.perf_counter() - started, done.stdout)


def measure(ranks: int | None, function: str, module: str = "measurements", **arguments: Any) -> Any:
    """Call a function of a module of this package on the ranks. Its arguments and its result travel as JSON."""
    job = run_python(ranks, "-m", f"{__package__}.{module}", function, json.dumps(arguments))
    last_line = job.output.splitlines()[-1]
    return json.loads(last_line)


def side_by_side(work: Sequence[Callable[[], T]]) -> list[T]:
    """For what is not timed: a process on each core, at one thread."""
    with (
        patch.dict(os.environ, ONE_THREAD),
        ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool,
    ):
        return list(pool.map(operator.call, work))


def answer(functions: dict[str, Any]) -> None:
    """The other end of `measure`, for a module that does not start MPI."""
    function, arguments = sys.argv[1:]
    result = functions[function](**json.loads(arguments))
    if not launch().rank:
        print(json.dumps(result))


@contextmanager
def hosts_apart(count: int, milliseconds: float = 0, megabits: float = 0, mpi: str = "MPICH") -> Iterator[None]:
    """Within this block, jobs have one rank on each of `count` hosts, whose links have this delay or this speed."""
    with ExitStack() as cleanup:
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        hosts = Hosts(home, count, cleanup)
        if milliseconds:
            hosts.delay(milliseconds)
        if megabits:
            hosts.throttle(megabits)
        variables = {"UCX_TLS": "tcp", "FI_PROVIDER": "tcp", "GLOO_SOCKET_IFNAME": "eth0"}
        launcher = f"{hosts.hydra()} -machinefile {home}/hosts"
        if mpi == "Open MPI":
            variables["MPI4PY_LIBMPI"] = "libmpi.so.40"
            launcher = f"{OPEN_MPI} --mca plm_rsh_agent {home}/ssh --hostfile {home}/hosts --map-by node --bind-to none"
        with patch.dict(os.environ, variables, MPIRUN=shlex.join(inside(hosts.switch, *launcher.split()))):
            yield
