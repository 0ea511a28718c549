"""Which agents were absent when."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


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
