"""Which agents were absent when."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import listing


@dataclass(frozen=True)
class Change:
    """The method started anew after this outer loop, with all agents but these."""

    after_outer_loop: int
    absent: tuple[int, ...]


Attendance = tuple[Change, ...]  # in order; empty for a run from which no agent was ever absent


def attendance_from_json(entries: Iterable[Mapping[str, Any]]) -> Attendance:
    return tuple(Change(entry["after_outer_loop"], tuple(entry["absent"])) for entry in entries)


def last_absent(attendance: Sequence[Change]) -> tuple[int, ...]:
    return attendance[-1].absent if attendance else ()


def went_apart(first: Attendance, second: Attendance, agents: int) -> bool:
    """Whether two groups each went on without the other, so that neither history contains the other's training.

    Histories also differ if a job was killed just after a change, and the next one made another in its place. But then
    some agent took its state into both, and has given up the earlier one.
    """
    for shared_changes, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            not_in_both = {*last_absent(first[:shared_changes]), *one.absent, *other.absent}
            return len(not_in_both) == agents
    return False


def describe(attendance: Attendance) -> str:
    """For a message."""
    phrases = []
    for change in attendance:
        absent = ",".join(map(str, change.absent)) or "none"
        phrases.append(f"--absent {absent} after outer loop {change.after_outer_loop}")
    return ", then ".join(phrases)


def named(agents: Sequence[int], sites: Sequence[str] | None = None) -> str:
    """For a message. `sites` are the names of all agents, if they have any."""
    if sites:
        return listing(sites[agent] for agent in agents)
    noun = "agent" if len(agents) == 1 else "agents"
    return f"{noun} {listing(agents)}"
