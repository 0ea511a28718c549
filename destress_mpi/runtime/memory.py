"""Refusing a job that cannot fit in memory, before the system ends it without a word."""

import os
import resource
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .cgroups import group_files

if TYPE_CHECKING:  # `graph` checks its memory too, and needs no MPI
    from .team import Team

TRIFLE = 2**24  # bytes; not worth reading the limits for


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def free_memory() -> int:
    """What the ranks of this host can still get between them."""
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, KeyError):
        lines = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        bounds.append(1024 * (int(lines["MemAvailable:"]) + int(lines["SwapFree:"])))
    limits = group_files("memory", "memory.max", "memory.limit_in_bytes")
    return min(bounds + [int(text) for text in limits.values() if text.isdecimal()])


def _own_room() -> int:
    """What this process can still get, within `ulimit -v` and `ulimit -d` too."""
    pages = [0] * 6
    with suppress(OSError):
        pages = [int(count) for count in Path("/proc/self/statm").read_text().split()]
    mapped_pages, _, _, _, _, data_pages, *_ = pages
    bounds = [free_memory()]
    for kind, used_pages in ((resource.RLIMIT_AS, mapped_pages), (resource.RLIMIT_DATA, data_pages)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            bounds.append(limit - used_pages * resource.getpagesize())
    return min(bounds)


def check_room(needed: float, what: str, remedy: str) -> None:
    """Like `check_fit`, for work that one process does alone."""
    if needed < TRIFLE:
        return
    room = _own_room()
    if needed > room:
        raise InputError(
            f"{what} cannot fit in memory: it needs about {needed / 1e9:,.1f} GB, and there are {room / 1e9:,.1f} GB. "
            f"{remedy}"
        )


def check_fit(team: "Team", needed: float, what: str, remedy: str) -> None:
    """`needed` is a low estimate of this rank's bytes for `what`."""
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    found = team.gather((socket.gethostname(), needed, free_memory(), own_limit), "checking the memory")
    totals: dict[str, float] = {}
    for host, need, _, _ in found:
        totals[host] = totals.get(host, 0) + need
    for rank, (host, need, free, limit) in enumerate(found):
        if totals[host] > free or 0 < limit < need:
            need, free, where = (totals[host], free, host) if totals[host] > free else (need, limit, f"rank {rank}")
            raise team.agreed(InputError(
                f"the job cannot fit in memory: {what} need at least {need / 1e9:,.1f} GB on {where}, which has "
                f"{free / 1e9:,.1f} GB. {remedy}"
            ))  # fmt: skip
