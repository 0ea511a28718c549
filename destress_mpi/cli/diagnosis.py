"""What `doctor` looks at. This imports numpy, so the threads must be set first."""

import os
import platform
import shutil
import socket
import sys
import time
from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_info

from .. import kernels
from ..network.exchange import Exchange
from ..network.hosting import in_order, local_networks
from ..network.layout import build_layout
from ..network.local import LocalNetwork
from ..runtime.launcher import launch
from ..runtime.mpi.library import belongs_to_another_mpi, describe_library, library_name
from ..runtime.team import Team
from ..runtime.threads import usable_cores

SHARED_MEMORY_PER_RANK = 16 * 2**20  # bytes; with less, such as a container's 64 MB for many ranks, MPI may run out
TEST_ROUNDS = 20  # enough to average the time over, and still quick on a crowded host
TEST_LENGTH = 50_000  # numbers in a message, about as many as a small network has parameters


class Finding(NamedTuple):
    """One line of the report."""

    topic: str
    text: str
    level: Literal["ok", "warning", "error"] = "ok"


class _Resources(NamedTuple):
    """What one rank has to work with."""

    host: str
    cores: set[int]
    threads: int
    free_shared_memory: int | None  # bytes; None if there is no /dev/shm


def examine(team: Team) -> list[Finding]:
    """Make all the checks. Every rank must call this."""
    ranks_by_host = defaultdict(list)
    for resources in team.gather(_own_resources(), _Resources, "describing the hosts"):
        ranks_by_host[resources.host].append(resources)
    findings = [
        Finding("python", f"{platform.python_version()} at {sys.executable}, numpy {np.__version__}"),
        Finding("MPI library", describe_library()),
        _kernels(team),
        _launcher(team),
    ]
    for host, ranks in ranks_by_host.items():
        findings.append(_threads(host, ranks))
        free = ranks[0].free_shared_memory
        if free is not None:
            findings.append(_shared_memory(host, len(ranks), free))
    findings.append(_test_exchange(team))
    return findings


def _own_resources() -> _Resources:
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    free = shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else None
    return _Resources(socket.gethostname(), usable_cores(), threads, free)


def _kernels(team: Team) -> Finding:
    """Hosts may have installs of their own, so a fault on any rank is shown."""
    mine = kernels.loaded
    own_fault = mine.reason if mine.faulty else None
    for rank, fault in enumerate(team.gather(own_fault, str | None, "checking the kernels")):
        if fault is not None:
            return Finding("kernels", f"numpy on rank {rank}, since {fault}", "warning")
    if mine.module:
        return Finding("kernels", "compiled, and they give known values")
    return Finding("kernels", f"numpy; {mine.reason}")


def _launcher(team: Team) -> Finding:
    name = launch().launcher
    if name:
        return Finding("launcher", f"{name}, {team.size} ranks")
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if not path:
        return Finding("launcher", "no mpirun on PATH; activate the environment or load your MPI module", "warning")
    if belongs_to_another_mpi(path):
        return Finding("launcher", f"{path} belongs to another MPI than {library_name()}; fix PATH", "warning")
    return Finding("launcher", f"not started by one; {path} is first on PATH. Try `mpirun -n 4 destress-mpi doctor`")


def _threads(host: str, ranks: list[_Resources]) -> Finding:
    cores = len(set().union(*(rank.cores for rank in ranks)))
    threads = max(rank.threads for rank in ranks)
    text = f"{host}: {len(ranks)} ranks on {cores} cores, {threads} BLAS threads each"
    if len(ranks) * threads > cores:
        return Finding("threads", f"{text}; more than the cores, so runs are right but slow", "warning")
    return Finding("threads", text)


def _shared_memory(host: str, ranks: int, free: int) -> Finding:
    text = f"{host}: {free / 2**20:,.0f} MB free in /dev/shm"
    if free < SHARED_MEMORY_PER_RANK * ranks:
        return Finding("shared memory", f"{text}; MPI may die of SIGBUS. In a container, raise --shm-size", "warning")
    return Finding("shared memory", text)


def _ring(ranks: int) -> list[LocalNetwork]:
    return local_networks(build_layout("ring", "metropolis", ranks), in_order(ranks, ranks))


def _test_exchange(team: Team) -> Finding:
    """Send numbers that depend on the rank and the round to both neighbours in a ring, and check what arrives."""
    ring = team.lead("building a ring", lambda: _ring(team.size))
    exchange = Exchange(team, team.scatter(ring, LocalNetwork, "receiving its neighbours"))
    neighbours = np.array(list(exchange.network.wirings[0].sources))
    pattern = np.arange(TEST_LENGTH, dtype=float)[None]
    received = np.empty((len(neighbours), TEST_LENGTH))
    wrong_rounds = 0
    started = time.perf_counter()
    for round_number in range(TEST_ROUNDS):
        exchange.swap(pattern + team.rank + round_number, received, exchange.new_traffic())
        if not np.array_equal(received, pattern + neighbours[:, None] + round_number):
            wrong_rounds += 1
    round_seconds = (time.perf_counter() - started) / TEST_ROUNDS
    exchange.close()
    (wrong_anywhere,) = team.sum([wrong_rounds], "checking the test exchange")
    if wrong_anywhere:
        return Finding("exchange", "Neighbor_allgather delivered wrong data; do not use this MPI", "error")
    if team.size == 1:
        return Finding("exchange", "one rank has no neighbour to test with")
    return Finding("exchange", f"correct round a ring, {round_seconds * 1e3:.2f} ms for {pattern.nbytes // 1000} kB")
