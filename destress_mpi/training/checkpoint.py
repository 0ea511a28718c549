"""Checkpoints: checkpoints/<outer loop>/rank-<rank>.npz.

Each rank writes and reads only its own file, so the folder need not be shared. A generation counts when every
rank has its file whole, which the archive's checksums prove. Older ones are removed only after that.
"""

import json
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PARTIAL, check_version, replacing
from ..runtime.team import Team
from .agent import Snapshot

FORMAT_VERSION = 1
Checkpoint = tuple[Snapshot, dict[str, Any]]


class Checkpoints:
    """`run_id` tells this run's files from those that another left on some host."""

    def __init__(self, team: Team, folder: Path, run_id: str) -> None:
        self.team, self.folder, self.run_id = team, folder / "checkpoints", run_id
        self.latest: int | None = None

    def _path(self, outer: int) -> Path:
        return self.folder / f"{outer:08d}" / f"rank-{self.team.rank}.npz"

    def _generations(self) -> list[int]:
        return [int(path.name) for path in self.folder.glob("*") if path.name.isdecimal()]

    def save(self, outer: int, arrays: Snapshot, values: dict[str, Any], before: Callable[[], None]) -> None:
        """`before` puts on disk whatever must be there when the checkpoint is."""
        header = values | {"format_version": FORMAT_VERSION, "run": self.run_id, "place": [self.team.rank, outer]}

        def write() -> None:
            with self.team.watchdog.during("writing a checkpoint"):
                before()
                with replacing(self._path(outer)) as scratch, open(scratch, "wb") as file:
                    members: dict[str, Any] = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
                    np.savez(file, **members)

        try:
            self.team.each("waiting for the checkpoint", write)
        except Exception:
            self.remove(lambda generation: generation == outer)
            raise
        previous, self.latest = self.latest, outer
        self.remove(lambda generation: generation not in (previous, outer))

    def remove(self, doomed: Callable[[int], bool]) -> None:
        for path in map(self._path, filter(doomed, self._generations())):
            with suppress(OSError):
                for file in (path, *path.parent.glob(f".{path.name}.*{PARTIAL}")):
                    file.unlink(missing_ok=True)
                path.parent.rmdir()  # succeeds for the last rank to leave

    def _read(self, outer: int) -> Checkpoint | None:
        path = self._path(outer)
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():
                    return None
            with np.load(path, allow_pickle=False) as members:
                arrays = dict(members)
            header = json.loads(arrays.pop("header").tobytes())
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return None
        check_version(path, header["format_version"], FORMAT_VERSION)
        return (arrays, header) if (header["run"], header["place"]) == (self.run_id, [self.team.rank, outer]) else None

    def load(self, note: Callable[[str], None]) -> Checkpoint | None:
        """The newest generation that is whole on every rank."""
        doing = "reading checkpoints"
        for outer in sorted(set().union(*self.team.gather(self._generations(), doing)), reverse=True):
            found = self.team.each(doing, lambda: self._read(outer), slow=True)  # noqa: B023
            whole = self.team.gather(found is not None, doing)
            if all(whole):
                self.latest = outer
                return found
            note(f"the checkpoint of outer loop {outer} is damaged or incomplete on rank {whole.index(False)}")
        return None
