"""What one host holds of a run: its record, the agents' data, and their checkpoints.

These are quick looks at the files, without numpy or MPI. The job itself checks them in full.
"""

import glob
import json
import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ..data.folders import names_several
from ..importing import names_factory
from ..options import agent_numbers
from ..options.reading import PATH_OPTIONS

_UNREADABLE = (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile)


class RecordedRun(NamedTuple):
    """What the supervisor needs of run.json."""

    id: str
    agents: int
    paths: dict[str, str | None]  # the value of each of the PATH_OPTIONS
    absent: list[int]
    has_checkpoint: bool
    revision: int = 0
    is_searching: bool = False  # --model auto has not chosen yet


class Holdings(NamedTuple):
    """The agents that a host could run."""

    run_id: str | None  # of the record in its run folder
    readable: list[int]  # the agents whose data it can read
    checkpoints: dict[str, list[int]]  # by the folder of an outer loop, the agents whose state it has
    unreadable: Sequence[str | None] = ()  # for each agent, the first of its paths that cannot be read


def recorded_run(folder: Path) -> RecordedRun | None:
    with suppress(*_UNREADABLE):
        record = json.loads((folder / "run.json").read_bytes())
        options = record["resolved"] or record["asked"]
        paths = {name: options.get(name) for name in PATH_OPTIONS}
        absent = agent_numbers(options.get("absent"))
        search = record.get("search")
        return RecordedRun(
            id=record["id"],
            agents=record["agents"],
            paths=paths,
            absent=absent,
            has_checkpoint=bool(record["checkpoints"]),
            revision=record.get("revision", 0),
            is_searching=bool(search) and search["chosen"] is None,
        )
    return None


def is_occupied(folder: Path) -> bool:
    """Whether there is more in it than a lock or a half-written file, which are hidden."""
    return any(not entry.name.startswith(".") for entry in folder.glob("*"))


def newest_checkpoint(folder: Path) -> int:
    """Its outer loop, whether it is whole or not; 0 if there is none."""
    return max((int(path.name) for path in folder.glob("checkpoints/*") if path.name.isdecimal()), default=0)


def holdings(folder: Path, run_id: str | None, agents: int, paths: dict[str, str | None]) -> Holdings:
    own_record = recorded_run(folder)
    can_read = cache(_can_read)  # agents may share a path
    unreadable = [
        next((path for path in _paths_of(agent, paths) if not can_read(path)), None) for agent in range(agents)
    ]
    readable = [agent for agent in range(agents) if unreadable[agent] is None]
    checkpoints: dict[str, list[int]] = {}
    for path in folder.glob("checkpoints/*/rank-*.npz"):
        with suppress(*_UNREADABLE):
            header = _checkpoint_header(path)
            if header["run"] == run_id:
                checkpoints.setdefault(path.parent.name, []).extend(header["agents"])
    return Holdings(own_record.id if own_record else None, readable, checkpoints, unreadable)


def _paths_of(agent: int, paths: dict[str, str | None]) -> list[str]:
    """The digits have none. Nor has a factory: all agents call the same one, and what it opens is unknown."""
    given = {name: path for name, path in paths.items() if path}
    if given["data"] == "digits" or names_factory(given["data"]):
        del given["data"]
    return [path.replace("{rank}", str(agent)) for path in given.values()]


def _can_read(path: str) -> bool:
    """A folder or a pattern may stand for millions of files, so one that can be read is enough."""
    if not names_several(path):
        return os.access(path, os.R_OK)
    matches = [path] if os.path.isdir(path) else glob.iglob(path, recursive=True)
    return any(map(_has_readable_file, matches))


def _has_readable_file(path: str) -> bool:
    """At or below the path. A disk that is not mounted leaves an empty folder."""
    if not os.path.isdir(path):
        return os.access(path, os.R_OK)
    below = glob.iglob(os.path.join(glob.escape(path), "**"), recursive=True)  # without hidden files
    return any(os.path.isfile(file) and os.access(file, os.R_OK) for file in below)


def _checkpoint_header(path: Path) -> dict[str, Any]:
    """The JSON follows numpy's own header, which has no double quotes."""
    with zipfile.ZipFile(path) as archive:
        member = archive.read("header.npy")
    return json.loads(member[member.index(b'{"') :])
