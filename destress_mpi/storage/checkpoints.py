"""Checkpoints: checkpoints/<outer loop>/rank-<rank>.npz, each with the state of that rank's agents.

Each rank writes only its own file, and on the same rank count reads only that, so the folder need not be shared.
A generation counts when every agent is in a file that is whole, which the archive's checksums prove. Older ones
are removed only after that.
"""

import json
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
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
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def prefixed(prefix: str, arrays: Snapshot) -> Snapshot:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def with_prefix(prefix: str, arrays: Snapshot) -> Snapshot:
    return {prefix + name: array for name, array in arrays.items()}


class Checkpoint(NamedTuple):
    arrays: Snapshot  # each with a row for each agent, or else the same for all
    own: list[dict[str, Any]]  # each agent's values
    shared: dict[str, Any]


class Checkpoints:
    """`run_id` tells this run's files from those that another left on some host. `agents` are this rank's."""

    def __init__(self, team: Team, folder: Path, run_id: str, agents: Sequence[int]) -> None:
        self.team, self.folder, self.run_id, self.agents = team, folder / "checkpoints", run_id, list(agents)
        self.latest: int | None = None

    def _path(self, outer: int) -> Path:
        return self.folder / f"{outer:08d}" / f"rank-{self.team.rank}.npz"

    def _generations(self) -> list[int]:
        return [int(path.name) for path in self.folder.glob("*") if path.name.isdecimal()]

    def save(self, outer: int, checkpoint: Checkpoint, before: Callable[[], None]) -> None:
        """`before` puts on disk whatever must be there when the checkpoint is."""
        header = {
            "format_version": FORMAT_VERSION, "run": self.run_id, "outer": outer, "agents": self.agents,
            "own": checkpoint.own, "shared": checkpoint.shared,
        }  # fmt: skip

        def write() -> None:
            with self.team.watchdog.during("writing a checkpoint"):
                before()
                with replacing(self._path(outer)) as scratch, open(scratch, "wb") as file:
                    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
                    members.update(checkpoint.arrays)
                    np.savez(file, **members)

        try:
            self.team.each("waiting for the checkpoint", write)
        except Exception:
            self.remove(lambda generation: generation == outer)
            raise
        previous, self.latest = self.latest, outer
        self.remove(lambda generation: generation not in (previous, outer))

    def remove(self, doomed: Callable[[int], bool]) -> None:
        """Every rank removes what it sees: the files may be on its own disk, or from a job with more ranks."""
        for path in map(self._path, filter(doomed, self._generations())):
            with suppress(OSError):
                for file in (*path.parent.glob("rank-*.npz"), *path.parent.glob(f".rank-*{PARTIAL}")):
                    file.unlink(missing_ok=True)
                path.parent.rmdir()

    def _read_file(self, path: Path, outer: int, wanted: set[int]) -> tuple[list[int], Checkpoint] | None:
        """A file's agents and content; None unless it is whole, is of this run and holds a wanted agent."""
        try:
            with np.load(path, allow_pickle=False) as members:
                header = json.loads(members["header"].tobytes())
                check_version(path, header["format_version"], FORMAT_VERSION)
                version = header["format_version"]
                header = migration.upgraded_header(header)
                if (header["run"], header["outer"]) != (self.run_id, outer) or wanted.isdisjoint(header["agents"]):
                    return None
                if members.zip.testzip():
                    return None
                arrays = {name: members[name] for name in members if name != "header"}
        except InputError:
            raise
        except _DAMAGE:
            return None
        arrays = migration.upgraded_arrays(arrays, version)
        return header["agents"], Checkpoint(arrays, header["own"], header["shared"])

    def _read(self, outer: int) -> Checkpoint | None:
        own, wanted, files = self._path(outer), set(self.agents), []
        for path in sorted(own.parent.glob("rank-*.npz"), key=lambda path: path != own):
            if wanted and (found := self._read_file(path, outer, wanted)):
                if found[0] == self.agents:
                    return found[1]
                wanted -= set(found[0])
                files.append(found)
        return None if wanted else _regrouped(files, self.agents)

    def load(self, note: Callable[[str], None]) -> Checkpoint | None:
        """The newest generation that is whole for every agent."""
        doing = "reading checkpoints"
        for outer in sorted(set().union(*self.team.gather(self._generations(), doing)), reverse=True):
            found = self.team.each(doing, lambda: self._read(outer), slow=True)  # noqa: B023
            whole = self.team.gather(found is not None, doing)
            if all(whole):
                self.latest = outer
                return found
            note(f"the checkpoint of outer loop {outer} is damaged or incomplete on rank {whole.index(False)}")
        return None


def _regrouped(files: list[tuple[list[int], Checkpoint]], agents: list[int]) -> Checkpoint:
    """These agents' state, from files that grouped them otherwise."""
    homes = {agent: (content, row) for held, content in files for row, agent in enumerate(held)}
    rows, first = [homes[agent] for agent in agents], files[0][1]

    def gathered(name: str) -> Array:
        if "shared." in name or any(content.arrays[name].shape[:1] != (len(held),) for held, content in files):
            return first.arrays[name]
        return np.stack([content.arrays[name][row] for content, row in rows])

    return Checkpoint({name: gathered(name) for name in first.arrays}, [c.own[row] for c, row in rows], first.shared)
