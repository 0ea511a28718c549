"""Checkpoints: checkpoints/<outer loop>/rank-<rank>.npz, each with the state of that rank's agents.

Each rank writes only its own file, and on the same rank count reads only that, so the folder need not be shared.
The files of one outer loop are a generation. It counts when every agent is in a file that is whole, which the
archive's checksums prove. Older generations are removed only after that.
"""

import json
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import PARTIAL, check_version, replacing
from ..runtime.team import Team
from .migration import checkpoints as migration
from .versions import FORMAT_VERSION

Snapshot = dict[str, Array]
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


class _RankFile(NamedTuple):
    """What one rank wrote: the state of these agents, in this order."""

    agents: list[int]
    state: Checkpoint


class Checkpoints:
    """Saves and loads the state of this rank's `agents`.

    `run_id` tells this run's files from those that another run left on some host.
    """

    def __init__(self, team: Team, folder: Path, run_id: str, agents: Sequence[int]) -> None:
        self.team = team
        self.folder = folder / "checkpoints"
        self.run_id = run_id
        self.agents = list(agents)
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

    def load(self, note: Callable[[str], None]) -> Checkpoint | None:
        """This rank's part of the newest generation that is whole for every agent. `note` hears of the others."""
        doing = "reading checkpoints"
        seen_anywhere = set().union(*self.team.gather(self._generations(), doing))
        for outer in sorted(seen_anywhere, reverse=True):
            found = self.team.each(doing, partial(self._read_generation, outer), slow=True)
            whole = self.team.gather(found is not None, doing)
            if all(whole):
                self.latest = outer
                return found
            note(f"the checkpoint of outer loop {outer} is damaged or incomplete on rank {whole.index(False)}")
        return None

    def _read_generation(self, outer: int) -> Checkpoint | None:
        """None if one of this rank's agents is in no whole file."""
        own_path = self._path(outer)
        # The rank's own file comes first, since it is the only one needed unless the agents have moved.
        paths = sorted(own_path.parent.glob("rank-*.npz"), key=lambda path: path != own_path)
        missing = set(self.agents)
        files = []
        for path in paths:
            file = self._read_file(path, outer, missing)
            if file is None:
                continue
            if file.agents == self.agents:
                return file.state
            files.append(file)
            missing -= set(file.agents)
            if not missing:
                return _regrouped(files, self.agents)
        return None

    def _read_file(self, path: Path, outer: int, wanted: set[int]) -> _RankFile | None:
        """None unless the file is whole, is of this run and holds a wanted agent."""
        try:
            with np.load(path, allow_pickle=False) as members:
                header = json.loads(members["header"].tobytes())
                version = header["format_version"]
                check_version(path, version, FORMAT_VERSION)
                header = migration.upgraded_header(header)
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
        arrays = migration.upgraded_arrays(arrays, version)
        return _RankFile(header["agents"], Checkpoint(arrays, header["own"], header["shared"]))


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
