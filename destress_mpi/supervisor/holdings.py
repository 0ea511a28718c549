"""What one host holds of a run: its record, the agents' data, and their checkpoints.

These are quick looks at the files, without numpy or MPI. The job itself checks them in full.
"""

import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..options import agent_numbers

PATH_OPTIONS = ("data", "labels", "test", "test_labels")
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
    readable = [agent for agent in range(agents) if _can_read(agent, paths)]
    checkpoints: dict[str, list[int]] = {}
    for path in folder.glob("checkpoints/*/rank-*.npz"):
        with suppress(*_UNREADABLE):
            header = _checkpoint_header(path)
            if header["run"] == run_id:
                checkpoints.setdefault(path.parent.name, []).extend(header["agents"])
    return Holdings(own_record.id if own_record else None, readable, checkpoints)


def _can_read(agent: int, paths: dict[str, str | None]) -> bool:
    files = [path for path in paths.values() if path and path != "digits"]
    return all(os.access(path.replace("{rank}", str(agent)), os.R_OK) for path in files)


def _checkpoint_header(path: Path) -> dict[str, Any]:
    """The JSON follows numpy's own header, which has no double quotes."""
    with zipfile.ZipFile(path) as archive:
        member = archive.read("header.npy")
    return json.loads(member[member.index(b'{"') :])
