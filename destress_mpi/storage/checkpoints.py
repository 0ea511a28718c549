"""Checkpoints: checkpoints/<outer loop>/rank-<rank>.npz, each with the state of that rank's agents.

Each rank writes only its own file, and on the same rank count reads only that, so the folder need not be shared.
The files of one outer loop are a generation. It counts when every agent is in a file that is whole, which the
archive's checksums prove. Older generations are removed only after that.

A file also says who was absent when. Files that differ in this are never used together: a host that was away may
hold a generation that the others have since made again without it.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import PARTIAL, check_version, replacing
from ..network.local import LocalNetwork
from ..runtime.team import Team
from .attendance import Attendance, Change, attendance_from_json, last_absent
from .folder import CHECKPOINTS
from .migration import checkpoints as migration
from .versions import FORMAT_VERSION

Snapshot = dict[str, Array]
DOING = "reading checkpoints"
# What numpy, zipfile and json raise on a file that is cut short or corrupted.
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def prefixed(prefix: str, arrays: Snapshot) -> Snapshot:
    """The arrays whose names have this prefix, without it. It undoes `with_prefix`."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def with_prefix(prefix: str, arrays: Snapshot) -> Snapshot:
    return {prefix + name: array for name, array in arrays.items()}


class Checkpoint(NamedTuple):
    """The state of some agents after an outer loop. All but the arrays is stored as JSON."""

    arrays: Snapshot  # each with a row for each agent, or else the same for all
    own: list[dict[str, Any]]  # each agent's values
    shared: dict[str, Any]


class Part(Protocol):
    """A part of a run that has a state. It adds that to a checkpoint under names of its own."""

    def save(self, checkpoint: Checkpoint) -> None: ...

    def restore(self, checkpoint: Checkpoint) -> None: ...


class Handover(NamedTuple):
    """A checkpoint that other agents wrote than the job now has. Some of this rank's may be new to it."""

    arrays: Snapshot  # with a row for each agent that is not new; none if all are
    own: list[dict[str, Any] | None]  # each agent's values; None for a new one
    shared: dict[str, Any]
    numbers: Snapshot  # the plain numbers of the method's state


class _RankFile(NamedTuple):
    """What one rank wrote: the state of these agents, in this order."""

    agents: list[int]
    state: Checkpoint
    attendance: Attendance


class _Holding(NamedTuple):
    """What one rank has found of a generation."""

    agents: list[int]  # its own
    found: list[int]  # those of them whose state it has
    attendance: Attendance  # of that state


class Checkpoints:
    """Saves and loads the state of this rank's agents.

    `run_id` tells this run's files from those that another run left on some host.
    """

    def __init__(self, team: Team, folder: Path, run_id: str, network: LocalNetwork) -> None:
        self.team = team
        self.folder = folder / CHECKPOINTS
        self.run_id = run_id
        self.agents: list[int] = network.agents.tolist()
        self._absent = network.absent
        # That of the checkpoint that was loaded, and that of the ones to come.
        self.loaded_attendance: Attendance = ()
        self.attendance: Attendance = (Change(0, self._absent),) if self._absent else ()
        self.latest: int | None = None  # the outer loop that was last saved or loaded

    def _path(self, outer: int) -> Path:
        return self.folder / f"{outer:08d}" / f"rank-{self.team.rank}.npz"

    def _generations(self) -> list[int]:
        """The outer loops of which this rank sees a folder, whole or not."""
        return [int(path.name) for path in self.folder.glob("*") if path.name.isdecimal()]

    def save(self, outer: int, checkpoint: Checkpoint, before: Callable[[], None]) -> None:
        """Write a generation on all ranks. The one before it stays, in case this one is damaged later.

        `before` puts on disk whatever must be there when the checkpoint is.
        """

        def write() -> None:
            with self.team.watchdog.during("writing a checkpoint"):
                before()
                self._write_file(outer, checkpoint)

        try:
            self.team.each("waiting for the checkpoint", write)
        except Exception:
            self.remove(lambda generation: generation == outer)
            raise
        previous = self.latest
        self.latest = outer
        self.remove(lambda generation: generation not in (previous, outer))

    def _write_file(self, outer: int, checkpoint: Checkpoint) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "run": self.run_id,
            "outer": outer,
            "agents": self.agents,
            "attendance": [asdict(change) for change in self.attendance],
            "own": checkpoint.own,
            "shared": checkpoint.shared,
        }
        with replacing(self._path(outer)) as scratch, open(scratch, "wb") as file:
            members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
            members.update(checkpoint.arrays)
            np.savez(file, **members)

    def remove(self, unwanted: Callable[[int], bool]) -> None:
        """Remove the generations for which `unwanted` holds.

        Every rank removes all that it sees: the files may be on its own disk, or from a job with more ranks.
        """
        for outer in filter(unwanted, self._generations()):
            folder = self._path(outer).parent
            with suppress(OSError):
                for file in (*folder.glob("rank-*.npz"), *folder.glob(f".rank-*{PARTIAL}")):
                    file.unlink(missing_ok=True)
                folder.rmdir()

    def load(
        self, note: Callable[[str], None], excused: Collection[int] = (), newest: float = math.inf
    ) -> Checkpoint | Handover | None:
        """This rank's part of the newest generation that is whole. `note` hears of the others.

        Newest means the latest outer loop up to `newest`, and of one loop's versions that with the most changes of
        attendance, since it was made from the others. Whole means that it has each of the job's agents, but for those
        that were absent then, and the `excused` ones (see `RunRecord`). These get the model from their neighbours.
        """
        seen_anywhere = set().union(*self.team.gather(self._generations(), list[int], DOING))
        for outer in sorted(seen_anywhere, reverse=True):
            if outer > newest:
                note(f"the checkpoint of outer loop {outer} is newer than the last row of metrics")
                continue
            part = self.team.each(DOING, partial(self._read_generation, outer), slow=True)
            holdings = self.team.gather(_Holding(self.agents, part.agents, part.attendance), _Holding, DOING)
            versions = dict.fromkeys(holding.attendance for holding in holdings if holding.found)
            if not versions:
                note(f"the checkpoint of outer loop {outer} is damaged or incomplete on every rank")
                continue
            lacking_ranks = {version: _ranks_that_lack(holdings, version, excused) for version in versions}
            whole_versions = [version for version in versions if not lacking_ranks[version]]
            if whole_versions:
                self.latest = outer
                self.loaded_attendance = self.attendance = max(whole_versions, key=len)
                return self._going_on_from(outer, part, holdings)
            rank = min(lacking_ranks.values(), key=len)[0]
            note(f"the checkpoint of outer loop {outer} is damaged or incomplete on {self.team.name(rank)}")
        return None

    def _going_on_from(self, outer: int, part: _RankFile, holdings: list[_Holding]) -> Checkpoint | Handover:
        attendance = self.loaded_attendance
        all_found = all(holding.found == holding.agents and holding.attendance == attendance for holding in holdings)
        if all_found and last_absent(attendance) == self._absent:
            return part.state
        self.attendance = (*attendance, Change(outer, self._absent))
        if part.attendance != attendance:
            part = _NOTHING
        common = [(part.state.shared, _numbers(part.state.arrays))] if part.agents else []
        # The ranks' values differ only in their clocks.
        found = self.team.gather_joined(common, tuple[dict[str, Any], Snapshot], DOING)
        shared, numbers = max(found, key=lambda pair: pair[0]["progress"]["seconds"])
        own = dict(zip(part.agents, part.state.own, strict=True))
        return Handover(part.state.arrays, [own.get(agent) for agent in self.agents], shared, numbers)

    def loaded_is_on_this_disk(self) -> bool:
        """Whether the folder that this rank sees took part in the generation that was loaded."""
        assert self.latest is not None
        return self.loaded_attendance in self._attendances(self.latest)

    def histories_on_this_disk(self) -> list[Attendance]:
        """The attendances of all the checkpoints that this rank sees, the newest first."""
        generations = sorted(self._generations(), reverse=True)
        return list(dict.fromkeys(attendance for outer in generations for attendance in self._attendances(outer)))

    def _attendances(self, outer: int) -> Iterator[Attendance]:
        """That of each of this run's files in a generation."""
        for path in self._path(outer).parent.glob("rank-*.npz"):
            with suppress(*_DAMAGE), np.load(path, allow_pickle=False) as members:
                header = _header(path, members)
                if header["run"] == self.run_id:
                    yield _attendance(header)

    def _read_generation(self, outer: int) -> _RankFile:
        """The state of those of this rank's agents that are in a whole file."""
        own_path = self._path(outer)
        # The rank's own file comes first, since it is the only one needed unless the agents have moved.
        paths = sorted(own_path.parent.glob("rank-*.npz"), key=lambda path: path != own_path)
        missing = set(self.agents)
        files: list[_RankFile] = []
        for path in paths:
            file = self._read_file(path, outer, missing)
            if file is None or (files and file.attendance != files[0].attendance):
                continue
            if file.agents == self.agents:
                return file
            files.append(file)
            missing -= set(file.agents)
            if not missing:
                break
        if not files:
            return _NOTHING
        found = [agent for agent in self.agents if agent not in missing]
        return _RankFile(found, _regrouped(files, found), files[0].attendance)

    def _read_file(self, path: Path, outer: int, wanted: set[int]) -> _RankFile | None:
        """None unless the file is whole, is of this run and holds a wanted agent."""
        try:
            with np.load(path, allow_pickle=False) as members:
                header = _header(path, members)
                if (header["run"], header["outer"]) != (self.run_id, outer) or wanted.isdisjoint(header["agents"]):
                    return None
                corrupt_member = members.zip.testzip()
                if corrupt_member:
                    return None
                arrays = {name: members[name] for name in members if name != "header"}
        except InputError:  # a later format version, which is no damage
            raise
        except _DAMAGE:
            return None
        arrays = migration.upgraded_arrays(arrays, header["format_version"])
        return _RankFile(header["agents"], Checkpoint(arrays, header["own"], header["shared"]), _attendance(header))


_NOTHING = _RankFile([], Checkpoint({}, [], {}), ())


def _header(path: Path, members: Any) -> dict[str, Any]:
    """In today's terms, but for its format version."""
    header = json.loads(members["header"].tobytes())
    version = header["format_version"]
    check_version(path, version, FORMAT_VERSION)
    return migration.upgraded_header(header) | {"format_version": version}


def _numbers(arrays: Snapshot) -> Snapshot:
    """Python's and numpy's alike."""
    fields = prefixed("number.", arrays) | prefixed("state.", arrays)
    return {name: array for name, array in fields.items() if not array.ndim}


def _attendance(header: dict[str, Any]) -> Attendance:
    return attendance_from_json(header.get("attendance", ()))


def _ranks_that_lack(holdings: list[_Holding], attendance: Attendance, excused: Collection[int]) -> list[int]:
    """Those with an agent whose state should be in this version of a generation, but is not."""
    may_be_new = {*last_absent(attendance), *excused}
    ranks = []
    for rank, holding in enumerate(holdings):
        found = holding.found if holding.attendance == attendance else []
        if set(holding.agents) - set(found) - may_be_new:
            ranks.append(rank)
    return ranks


def _regrouped(files: list[_RankFile], agents: list[int]) -> Checkpoint:
    """These agents' state, from files that grouped them otherwise."""
    sources = {agent: (file.state, row) for file in files for row, agent in enumerate(file.agents)}
    rows = [sources[agent] for agent in agents]
    first = files[0].state

    def gathered(name: str) -> Array:
        if "shared." in name or not all(_has_row_for_each_agent(file, name) for file in files):
            return first.arrays[name]
        return np.stack([state.arrays[name][row] for state, row in rows])

    arrays = {name: gathered(name) for name in first.arrays}
    own = [state.own[row] for state, row in rows]
    return Checkpoint(arrays, own, first.shared)


def _has_row_for_each_agent(file: _RankFile, name: str) -> bool:
    return file.state.arrays[name].shape[:1] == (len(file.agents),)
