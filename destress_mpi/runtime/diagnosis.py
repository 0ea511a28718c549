"""What `doctor` looks at."""

import os
import platform
import shutil
import socket
import sys
import time
from typing import NamedTuple

import mpi4py
import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_info

from .. import kernels
from .launcher import launch, library_name
from .team import Team
from .threads import usable_cores

SHARED_MEMORY_PER_RANK = 16 * 2**20
TEST_ROUNDS, TEST_LENGTH = 20, 50_000


class Finding(NamedTuple):
    topic: str
    text: str
    level: str = "ok"  # or warning, error


def _launcher(team: Team) -> Finding:
    if name := launch().launcher:
        return Finding("launcher", f"{name}, {team.size} ranks")
    if not (path := shutil.which("mpirun") or shutil.which("mpiexec")):
        return Finding("launcher", "no mpirun on PATH; activate the environment or load your MPI module", "warning")
    real = os.path.basename(os.path.realpath(path))
    foreign = ("hydra" in real) if MPI.get_vendor()[0] == "Open MPI" else real.startswith(("orterun", "prterun"))
    if foreign:
        return Finding("launcher", f"{path} belongs to another MPI than {library_name()}; fix PATH", "warning")
    return Finding("launcher", f"not started by one; {path} is first on PATH. Try `mpirun -n 4 destress-mpi doctor`")


def _kernels(team: Team) -> Finding:
    """Hosts may have installs of their own, so a fault on any rank is shown."""
    mine = kernels.loaded
    for rank, (faulty, reason) in enumerate(team.gather((mine.faulty, mine.reason), "checking the kernels")):
        if faulty:
            return Finding("kernels", f"numpy on rank {rank}, since {reason}", "warning")
    if mine.module:
        return Finding("kernels", "compiled, and they give known values")
    return Finding("kernels", f"numpy; {mine.reason}")


def _host(name: str, facts: list[tuple[set[int], int, int | None]]) -> list[Finding]:
    cores, threads, free = len(set().union(*(fact[0] for fact in facts))), max(fact[1] for fact in facts), facts[0][2]
    text = f"{name}: {len(facts)} ranks on {cores} cores, {threads} BLAS threads each"
    if len(facts) * threads > cores:
        text += "; more than the cores, so runs are right but slow"
    findings = [Finding("threads", text, "warning" if len(facts) * threads > cores else "ok")]
    if free is not None:
        small = free < SHARED_MEMORY_PER_RANK * len(facts)
        text = f"{name}: {free / 2**20:,.0f} MB free in /dev/shm"
        text += "; MPI may die of SIGBUS. In a container, raise --shm-size" * small
        findings.append(Finding("shared memory", text, "warning" if small else "ok"))
    return findings


def _test_exchange(team: Team) -> Finding:
    from ..network.exchange import Exchange
    from ..network.hosting import in_order, places
    from ..network.layout import build_layout

    ring = team.lead(
        "building a ring", lambda: places(build_layout("ring", "metropolis", team.size), in_order(team.size, team.size))
    )
    exchange = Exchange(team, team.scatter(ring, "receiving its neighbours"))
    neighbours, pattern, wrong = list(exchange.place.wirings[0].sources), np.arange(TEST_LENGTH, dtype=float)[None], 0
    theirs, started = np.empty((len(neighbours), TEST_LENGTH)), time.perf_counter()
    for number in range(TEST_ROUNDS):
        exchange.swap(pattern + team.rank + number, theirs, exchange.meter())
        wrong += not np.array_equal(theirs, pattern + np.array(neighbours)[:, None] + number)
    each = (time.perf_counter() - started) / TEST_ROUNDS
    exchange.close()
    if team.sum([wrong], "checking the test exchange")[0]:
        return Finding("exchange", "Neighbor_allgather delivered wrong data; do not use this MPI", "error")
    if team.size == 1:
        return Finding("exchange", "one rank has no neighbour to test with")
    return Finding("exchange", f"correct round a ring, {each * 1e3:.2f} ms for {pattern.nbytes // 1000} kB")


def examine(team: Team) -> list[Finding]:
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    free = shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else None
    hosts: dict[str, list[tuple[set[int], int, int | None]]] = {}
    for name, fact in team.gather((socket.gethostname(), (usable_cores(), threads, free)), "describing the hosts"):
        hosts.setdefault(name, []).append(fact)
    standard = ".".join(map(str, MPI.Get_version()))
    return [
        Finding("python", f"{platform.python_version()} at {sys.executable}, numpy {np.__version__}"),
        Finding("MPI library", f"{library_name()} (MPI {standard}), through mpi4py {mpi4py.__version__}"),
        _kernels(team),
        _launcher(team),
        *(finding for name, facts in hosts.items() for finding in _host(name, facts)),
        _test_exchange(team),
    ]
