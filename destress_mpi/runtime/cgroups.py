"""The limits that containers and schedulers put on this process, through Linux's control groups."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

MEMBERSHIP = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


class CpuQuota(NamedTuple):
    """A limit on processor time, which all processes of a group share."""

    source: str  # the file that sets it, which tells one group from another
    cores: float  # how many cores' worth of time the group gets


def _group_folders(controller: str) -> list[Path]:
    """Those of this process's group and all above it, in both versions of cgroups."""
    if not MEMBERSHIP.exists():
        return []
    folders = []
    for line in MEMBERSHIP.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):  # version 2 lists none, and has them all
            continue
        innermost = Path(group.lstrip("/"))
        folders += [MOUNT / controllers / folder for folder in (innermost, *innermost.parents)]
    return folders


def group_files(controller: str, *names: str) -> dict[Path, str]:
    """The content of the files of these names, in every group that this process is in."""
    found = {}
    for folder in _group_folders(controller):
        for name in names:
            path = folder / name
            with suppress(OSError):
                found[path] = path.read_text().strip()
    return found


def cpu_quota() -> CpuQuota:
    """The tightest quota, which is infinite if there is no limit.

    Version 2 has "QUOTA PERIOD" in cpu.max, and version 1 has a file for each. No limit is written as max or -1.
    """
    files = group_files("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = [CpuQuota("", math.inf)]
    for path, text in files.items():
        quota, _, period = text.partition(" ")
        if path.name == "cpu.cfs_period_us" or not quota.isdecimal():
            continue
        if not period:
            period = files[path.with_name("cpu.cfs_period_us")]
        quotas.append(CpuQuota(str(path), int(quota) / int(period)))
    return min(quotas, key=lambda quota: quota.cores)
