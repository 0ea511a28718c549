"""The hosts of a job: from a file, or from Slurm's allocation."""

import os
import re
import subprocess
from collections import Counter
from typing import NamedTuple

from .. import limits
from ..errors import InputError

HOST_LINE = re.compile(
    r"""
    (?: (?P<user> \w[\w.-]* ) @ )?
    (?P<host> \w[\w.-]* )  # It cannot start with a hyphen, which ssh would take for an option.
    (?: : (?P<ranks> [1-9]\d{0,99} ) )?
    (?P<slots> (?: \s+ (?:max[-_])? slots= [1-9]\d{0,99} )* )  # int() refuses thousands of digits.
    """,
    re.ASCII | re.VERBOSE,
)
FEWER_RANKS = "Give fewer, and use --agents for more agents than ranks."


class Line(NamedTuple):
    """A line of the host file. A host may have several."""

    host: str
    ranks: int
    user: str | None = None

    @property
    def login(self) -> str:
        return f"{self.user}@{self.host}" if self.user else self.host


def read_hosts(path: str) -> list[Line]:
    from ..formats import opening  # it loads numpy, which a job on one machine need not wait for

    lines = []
    ranks: Counter[str] = Counter()  # on each host so far
    total = 0
    for number, text in enumerate(opening.Text.of(path, None, [], has_encoding_option=False).lines(), 1):
        content, _, _comment = text.partition("#")
        if not content.strip():
            continue
        match = HOST_LINE.fullmatch(content.strip())
        if not match:
            raise InputError(f"{path}, line {number}: expected `host`, `host:RANKS` or `host slots=RANKS`.")
        line = Line(match["host"], _rank_count(match), match["user"])
        ranks[line.host] += line.ranks
        total += line.ranks
        place = f"--hosts {path}, line {number}"
        if ranks[line.host] > limits.RANKS_ON_HOST:
            raise InputError(f"{place}: a host can have at most {limits.RANKS_ON_HOST:,} ranks. {FEWER_RANKS}")
        if total > limits.AGENTS:
            raise InputError(f"{place}: a job can have at most {limits.AGENTS:,} ranks. {FEWER_RANKS}")
        lines.append(line)
    if not lines:
        raise InputError(f"{path} names no host.")
    return lines


def _rank_count(match: re.Match[str]) -> int:
    """The first that the line gives of `:RANKS`, `slots` and `max_slots`, or else 1."""
    slots = dict(word.replace("-", "_").split("=") for word in match["slots"].split())
    return int(match["ranks"] or slots.get("slots") or slots.get("max_slots") or 1)


def in_slurm_job() -> bool:
    return "SLURM_JOB_NODELIST" in os.environ and "SLURM_TASKS_PER_NODE" in os.environ


def slurm_hosts() -> list[Line]:
    """The nodes of this allocation, each with its number of tasks."""
    command = ["scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]]
    try:
        names = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    except (OSError, subprocess.CalledProcessError) as error:
        raise InputError(f"cannot list the nodes of this Slurm job: {error}. Give -n or --hosts.") from error
    counts = task_counts(os.environ["SLURM_TASKS_PER_NODE"])
    return [Line(name, count) for name, count in zip(names, counts, strict=False)]


def task_counts(text: str) -> list[int]:
    """Slurm writes 2, 2, 2, 1 as "2(x3),1"."""
    counts = []
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", text):
        counts += [int(tasks)] * int(nodes or 1)
    return counts
