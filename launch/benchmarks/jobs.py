"""Starting a measurement on some ranks, and getting its result back."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from ..cluster.namespaces import Hosts, inside

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
TIMEOUT = 1800  # Seconds after which a job is taken to hang. It is far more than any should need.


class Finished(NamedTuple):
    """A job that ended well."""

    seconds: float  # from the launcher's start to its end
    output: str


def run_python(ranks: int, *words: str) -> Finished:
    """Run Python with these arguments on the ranks, at one thread each. A failure ends this program."""
    launcher = shlex.split(os.environ.get("MPIRUN", "mpirun"))
    command = [*launcher, "-n", str(ranks), sys.executable, *words]
    environment = {"GLOO_SOCKET_IFNAME": "lo"} | dict(os.environ) | ONE_THREAD
    started = time.perf_counter()
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT, check=False)
    if done.returncode:
        sys.exit(f"error: {shlex.join(command)} ended with the code {done.returncode}.")
    return Finished(time.perf_counter() - started, done.stdout)


def measure(ranks: int, name: str, module: str = "measurements", **arguments: Any) -> Any:
    """Call a function of a module of this package on the ranks. Its arguments and its result travel as JSON."""
    job = run_python(ranks, "-m", f"{__package__}.{module}", name, json.dumps(arguments))
    last_line = job.output.splitlines()[-1]
    return json.loads(last_line)


@contextmanager
def delayed_hosts(count: int, milliseconds: float) -> Iterator[None]:
    """Within this block, jobs run under MPICH with one rank on each of `count` hosts, which are this far apart."""
    with ExitStack() as cleanup:
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        hosts = Hosts(home, count, cleanup)
        hosts.delay(milliseconds)
        launcher = inside(hosts.switch, *hosts.hydra().split(), "-machinefile", f"{home}/hosts")
        over_the_links = {"UCX_TLS": "tcp", "FI_PROVIDER": "tcp", "GLOO_SOCKET_IFNAME": "eth0"}
        with patch.dict(os.environ, over_the_links, MPIRUN=shlex.join(launcher)):
            yield
