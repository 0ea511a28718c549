"""The file run.json: what --resume needs to know of the run so far."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import check_version, read_json, write_json
from ..models.module_record import ModuleRecord
from ..options import Options
from ..options.run import recorded_options
from .attendance import Attendance, attendance_from_json, last_absent
from .migration.records import upgraded
from .search import Search
from .versions import FORMAT_VERSION


@dataclass(frozen=True)
class Closing:
    """What forming a run's result took after the checkpoint of this outer loop, in the mean over the agents."""

    outer: int
    rounds: int
    gradients: float
    bytes_sent: float


@dataclass(frozen=True)
class RunRecord:
    """How a run began. Its fields are the keys of run.json."""

    id: str
    agents: int
    data: list[int]  # a checksum of each agent's rows
    asked: Options  # as the user gave them
    resolved: Options  # with a value for each parameter that was left out
    smoothness: float | None
    checkpoints: int = 0  # written so far, counted up to 2
    pilots: list[dict[str, Any]] = field(default_factory=list)  # the trial runs of --tune, in a run of format 1
    first_format: int = FORMAT_VERSION  # the format version that the run began in
    search: Search | None = None  # of --model auto; until that has chosen, `resolved` is just `asked`
    module: ModuleRecord | None = None  # of a torch module
    speeds: list[float | None] | None = None  # under --balance, each agent's rows a second; None if it was absent
    attendance: Attendance = ()
    # Agents that can come back without their files of the checkpoint, which they may have lost while they were away.
    # A checkpoint names those that were absent from it. These left after it, so only the record can tell.
    excused: tuple[int, ...] = ()
    revision: int = 0  # rises with each change, which tells the newest among the hosts' copies
    closing: Closing | None = None  # of the latest result; a run that goes on from there counts it
    # Whether a small model gets its true gradient norm. That takes some of --max-bytes, so a run keeps it as it began.
    exact_small_norms: bool = True
    sites: list[str] | None = None  # the names of its agents, under --sites

    @property
    def is_searching(self) -> bool:
        """Whether --model auto has yet to choose."""
        return bool(self.search and self.search.chosen is None)

    def excusing(self, absent: Collection[int]) -> "RunRecord":
        return replace(self, excused=tuple(sorted({*self.excused, *absent})))

    def going_on(self, loaded: Attendance, upcoming: Attendance) -> "RunRecord":
        """For a job that goes on from a checkpoint with the `loaded` attendance.

        The attendance follows the checkpoint, so an absence that ended before it reached one leaves only an excuse.
        """
        excused = {*self.excused, *last_absent(upcoming)} - set(last_absent(loaded))
        return replace(self, attendance=upcoming, excused=tuple(sorted(excused)))

    def after_checkpoint(self) -> "RunRecord":
        """The new checkpoint holds each agent or names it as absent, so none needs an excuse."""
        written = min(self.checkpoints + 1, 2)  # a resume only needs to know whether there have been several
        return replace(self, checkpoints=written, excused=())

    def content(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def write(self, path: Path) -> None:
        write_json(path, self.content())

    @classmethod
    def read(cls, path: Path) -> "RunRecord":
        return cls.from_content(read_json(path), path)

    @classmethod
    def from_content(cls, content: dict[str, Any], path: Path) -> "RunRecord":
        check_version(path, content.get("format_version"), FORMAT_VERSION)
        try:
            content = upgraded(content)
            content |= {part: recorded_options(content[part]) for part in ("asked", "resolved")}
            content["search"] = Search.from_json(content["search"]) if content.get("search") else None
            content["module"] = ModuleRecord(**content["module"]) if content["module"] else None
            content["attendance"] = attendance_from_json(content["attendance"])
            content["excused"] = tuple(content["excused"])
            content["closing"] = Closing(**content["closing"]) if content.get("closing") else None
            content.setdefault("exact_small_norms", False)
            content.setdefault("sites", None)
            return cls(**{spec.name: content[spec.name] for spec in fields(cls)})
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged, so the run cannot be resumed.") from error
