"""Starting a measurement on some ranks, and getting its result back."""

import json
import os
import shlex
import subprocess
import sys
import time
from typing import Any

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

TIMEOUT = 1800


def timed(ranks: int, *words: str) -> tuple[float, str]:
    """Run Python on the ranks, at one thread each; return the seconds it took and its output."""
    command = [*shlex.split(os.environ.get("MPIRUN", "mpirun")), "-n", str(ranks), sys.executable, *words]
    environment, started = os.environ | ONE_THREAD, time.perf_counter()
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT, check=False)
    if done.returncode:
        sys.exit(f"error: {shlex.join(command)} ended with the code {done.returncode}.")
    return time.perf_counter() - started, done.stdout


def measure(ranks: int, name: str, **arguments: Any) -> Any:
    """Call a function of `measurements` on the ranks."""
    return json.loads(
        timed(ranks, "-m", "launch.benchmarks.measurements", name, json.dumps(arguments))[1].splitlines()[-1]
    )
