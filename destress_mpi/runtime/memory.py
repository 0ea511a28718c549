"""Refusing a job that cannot fit in memory, before the system ends it without a word."""

import os
import resource
import socket
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from .cgroups import group_files

if TYPE_CHECKING:  # `graph` checks its memory too, and needs no MPI
    from .team import Team

TRIFLE = 2**24  # bytes; not worth reading the limits for


class _Demand(NamedTuple):
    """One rank's need of memory and its limits, in bytes."""

    host: str
    needed: float
    free_on_host: int
    own_room: int  # see `_own_room`


def peak_memory() -> int:
    """The most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and Linux kilobytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def free_memory() -> int:
    """What the ranks of this host can still get between them."""
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, KeyError):
        kilobytes = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        bounds.append(1024 * (int(kilobytes["MemAvailable:"]) + int(kilobytes["SwapFree:"])))
    group_limits = group_files("memory", "memory.max", "memory.limit_in_bytes")
    bounds += [int(text) for text in group_limits.values() if text.isdecimal()]
    return min(bounds)


def _used_pages() -> dict[int, int]:
    """What this process has used of `ulimit -v` and of `ulimit -d`; nothing where there is no /proc to say."""
    with suppress(OSError):
        mapped, _resident, _shared, _text, _library, data, *_ = Path("/proc/self/statm").read_text().split()
        return {resource.RLIMIT_AS: int(mapped), resource.RLIMIT_DATA: int(data)}
    return {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 0}


def _own_room() -> int:
    """What this process can still get, within `ulimit -v` and `ulimit -d` too."""
    bounds = [free_memory()]
    for kind, pages in _used_pages().items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            bounds.append(soft_limit - pages * resource.getpagesize())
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
    """Refuse the job on all ranks if any host or rank lacks room. `needed` is a low estimate of this rank's bytes."""
    if team.is_discreet:
        team.each("checking the memory", lambda: check_room(needed, what, remedy))
        return
    mine = _Demand(socket.gethostname(), needed, free_memory(), _own_room())
    demands = team.gather(mine, _Demand, "checking the memory")
    host_totals: dict[str, float] = defaultdict(float)
    for demand in demands:
        host_totals[demand.host] += demand.needed

    def refuse(where: str, wanted: float, room: int) -> None:
        message = (
            f"the job cannot fit in memory: {what} need at least {wanted / 1e9:,.1f} GB on {where}, which has "
            f"{room / 1e9:,.1f} GB. {remedy}"
        )
        raise team.agreed(InputError(message))

    for rank, demand in enumerate(demands):
        if host_totals[demand.host] > demand.free_on_host:
            refuse(demand.host, host_totals[demand.host], demand.free_on_host)
        if demand.needed > demand.own_room:
            refuse(f"rank {rank}", demand.needed, demand.own_room)
