"""The run folder on every disk that the job's ranks see, so that the run can do without any one of them.

On one host or a shared file system there is just one. Each is kept by the lowest rank that sees it, and all hold the
same files but for the checkpoints. A host that was away for a time has an outdated copy, or none.

The newest copy is that whose record has the highest revision. It gives the options and what set-up found. It does not
decide where training goes on, since a record is written before its job has a checkpoint; `Checkpoints.load` does.
"""

import os
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError
from ..files import PARTIAL
from ..options import Options
from ..runtime.team import Team
from .attendance import last_absent
from .folder import CHECKPOINTS, RECORD, RunFolder, without_record
from .lease import is_held_with
from .local_options import as_own, for_other_sites
from .record import RunRecord

T = TypeVar("T")
DOING = "opening the run folder"


class Copies:
    """Locks every copy until `cleanup` ends. `record` is the newest that any has. All ranks call each method."""

    def __init__(self, team: Team, out: str | None, resume: bool, cleanup: ExitStack) -> None:
        self._team = team
        self._cleanup = cleanup
        self._own: RunFolder | None = None
        self._keepers = [0]  # the ranks that keep a copy, those with the newest record first
        self.path: Path
        self.record: RunRecord | None = None
        self._open_all(out, resume)

    def _open_all(self, out: str | None, resume: bool) -> None:
        team = self._team
        team.lead(DOING, lambda: self._open(out, resume), slow=True)
        first = (self._own.path, self._own.token) if self._own else None
        self.path, token = team.broadcast(first, tuple[Path, str], DOING)
        self.record = self._newest_record()
        sees_first = team.rank == 0 or is_held_with(self.path, token)
        if not (sees_first or os.path.exists(self.path)):
            self._cleanup.callback(_remove_if_empty, self.path)
        if not all(team.gather(sees_first, bool, DOING)):
            is_keeper = self._is_lowest_on_its_disk(token, takes_part=not sees_first)
            team.each(DOING, lambda: self._open_copy(resume) if is_keeper else None, slow=True)
            self._find_newest_record()
        if resume and not self.record:
            team.lead(DOING, self._refuse_stray_checkpoints)

    @property
    def are_several(self) -> bool:
        return len(self._keepers) > 1

    def _open(self, out: str | None, resume: bool) -> None:
        self._own = RunFolder(out, resume, is_copy=self._team.rank > 0)
        self._cleanup.callback(self._own.release)

    def _open_copy(self, resume: bool) -> None:
        try:
            self._open(str(self.path), resume)
        except InputError as error:
            raise type(error)(f"{self._here()}, {error}") from error

    def _here(self) -> str:
        return f"on {socket.gethostname()}, where rank {self._team.rank} runs"

    def _is_lowest_on_its_disk(self, token: str, takes_part: bool) -> bool:
        """Each rank leaves a mark, and looks for those of others. One that cannot write there keeps no copy."""
        prefix = f".{token}-"
        mark = self.path / f"{prefix}{self._team.rank:09d}{PARTIAL}"
        if takes_part:
            with suppress(OSError):
                self.path.mkdir(parents=True, exist_ok=True)
                mark.touch()
        has_marked = os.path.exists(mark)
        self._team.meet(DOING)
        is_lowest = has_marked and mark == min(self.path.glob(f"{prefix}*"))
        self._team.meet(DOING)
        if has_marked:
            mark.unlink(missing_ok=True)
        return is_lowest

    def _find_newest_record(self) -> None:
        own_record = self._own.record if self._own else None
        revision = own_record.revision if own_record else -1
        keeps_one = self._team.gather(self._own is not None, bool, DOING)
        revisions = self._team.gather(revision, int, DOING)
        keepers = [rank for rank in range(self._team.size) if keeps_one[rank]]
        self._keepers = sorted(keepers, key=lambda rank: -revisions[rank])
        first_record = self.record
        self.record = self._newest_record()
        resumed = first_record or self.record

        def check() -> None:
            if own_record and resumed and own_record.id != resumed.id:
                raise InputError(
                    f"{self._here()}, {self.path} holds another run than on the other hosts. Move it away there, or "
                    "choose another --out."
                )

        self._team.each(DOING, check)

    def _newest_record(self) -> RunRecord | None:
        own = self._own.record if self._own else None
        content = self.fetch(DOING, lambda: own.content() if own else None, dict[str, Any])
        return RunRecord.from_content(content, self.path / RECORD) if content else None

    def _refuse_stray_checkpoints(self) -> None:
        if (self.path / CHECKPOINTS).exists():
            raise without_record(self.path, CHECKPOINTS)

    def each(self, doing: str, work: Callable[[], T]) -> T | None:
        """Do the work on each copy. The ranks that keep none get None."""
        if self._own:
            return self._team.each(doing, work)
        return self._team.each(doing, lambda: None)

    def fetch(self, doing: str, read: Callable[[], T | None], kind: Any) -> T | None:
        """On every rank, what `read` gives on the newest copy on which it gives anything."""
        found = self.each(doing, read)
        has_found = self._team.gather(found is not None, bool, doing)
        source = next((rank for rank in self._keepers if has_found[rank]), 0)
        return self._team.broadcast(found, kind | None, doing, root=source)

    def fetch_for_rank_0(self, doing: str, read: Callable[[], T | None], kind: Any) -> T | None:
        """Like `fetch`, but the other ranks may get None."""
        if self.are_several:
            return self.fetch(doing, read, kind)
        return self.each(doing, read)

    def revised(self, record: RunRecord) -> RunRecord:
        """The record with the revision under which it is about to be written."""
        revision = 0
        if self.record:
            revision = self.record.revision
            if replace(record, revision=revision) != self.record:
                revision += 1
        self.record = replace(record, revision=revision)
        return self.record

    def write_record(self, record: RunRecord) -> None:
        revised = self.revised(record)
        self.each(f"writing {RECORD}", lambda: revised.write(self.path / RECORD))


class SiteCopies(Copies):
    """Between sites. Each keeps a copy, at a path of its own, and with the options that it was given itself."""

    def __init__(self, team: Team, options: Options, cleanup: ExitStack) -> None:
        self._options = options
        super().__init__(team, options.out, options.resume, cleanup)

    def _open_all(self, out: str | None, resume: bool) -> None:
        self._team.each(DOING, lambda: self._open(out, resume), slow=True)
        assert self._own
        self.path = self._own.path
        self._find_newest_record()
        self._team.each(DOING, self._check_holds_the_run)

    def _check_holds_the_run(self) -> None:
        """Without this site's checkpoint all would start anew, and replace their results. An absent site needs none."""
        assert self._own
        record = self.record
        if self._own.record or not (record and record.checkpoints and record.sites):
            return
        name = self._team.own_name
        away = {*record.excused, *last_absent(record.attendance)}
        if name not in (site for agent, site in enumerate(record.sites) if agent in away):
            other = self._team.name(self._keepers[0])
            raise InputError(
                f"{other} goes on with a run that {self.path} does not hold. If this is to be a new run, {other} "
                "leaves out --resume. If not, give --resume and that run's --out here. If that folder is lost, the "
                f"others resume with --absent {name}, and then all with --absent none."
            )

    def _here(self) -> str:
        return "at this site"

    def _newest_record(self) -> RunRecord | None:
        own = self._own.record if self._own else None
        content = self.fetch(DOING, lambda: for_other_sites(own).content() if own else None, dict[str, Any])
        if not content:
            return None
        try:
            return as_own(RunRecord.from_content(content, Path(RECORD)), own, self._options)
        except (InputError, ValueError, AttributeError) as error:
            raise self._team.wrong_message(self._keepers[0], DOING, error) from error


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
