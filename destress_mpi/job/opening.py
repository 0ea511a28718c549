"""The first stage of a job: its run folder, the run that it goes on with, its options and its method."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..options import Options
from ..runtime.team import Team
from ..storage.folder import RunFolder
from ..storage.record import RunRecord
from ..storage.search import Search
from ..training.reporter import Reporter
from . import resume
from .methods import ChosenMethod, choose_method, name_method
from .request import Request

DOING = "reading the options"


@dataclass(frozen=True)
class Job:
    """What every later stage may know."""

    team: Team
    reporter: Reporter  # silent on all ranks but 0
    cleanup: ExitStack  # closes what a stage opens, when the job ends
    request: Request  # on --resume, with the recorded options where the user gave none
    asked: Options  # the request's, before --model auto made its choice
    method: ChosenMethod
    folder: Path | None
    earlier: RunRecord | None  # the run that the folder holds
    search: Search | None = None  # of --model auto

    @property
    def options(self) -> Options:
        return self.request.options

    def with_options(self, options: Options) -> "Job":
        return replace(self, request=replace(self.request, options=options))


def open_job(team: Team, request: Request, reporter: Reporter, cleanup: ExitStack) -> Job:
    if team.rank != 0:
        reporter = Reporter()
    named, passed_method = team.each(DOING, lambda: name_method(request))
    folder, stored = _lock_folder(team, named, cleanup)
    asked = replace(named.options, out=str(folder) if folder else None)
    earlier = None
    if stored:
        earlier = team.each(DOING, lambda: resume.inherit(asked, named.given, stored, team.size))
        asked = replace(earlier.asked, algorithm=earlier.resolved.algorithm)
        team.set_timeout(asked.timeout)
    options, method = team.each(DOING, lambda: choose_method(asked, passed_method), slow=True)
    if options.model == "auto":
        team.each(DOING, lambda: _check_auto(options))
    return Job(
        team=team,
        reporter=reporter,
        cleanup=cleanup,
        request=replace(named, options=options),
        asked=options,
        method=method,
        folder=folder,
        earlier=earlier,
    )


def _check_auto(options: Options) -> None:
    if not options.tune:
        raise InputError("--model auto trains several models, and needs --tune to set each one up. Add --tune.")
    if options.init:
        raise InputError("--model auto and --init both choose the model. Give one of them.")
    if options.max_bytes:
        raise InputError("--model auto cannot tell what its trials will send. Leave out --max-bytes, or name a model.")
    if options.validation_fraction:
        raise InputError("--model auto holds out rows by itself. Leave out --validation-fraction.")


def _lock_folder(team: Team, request: Request, cleanup: ExitStack) -> tuple[Path | None, RunRecord | None]:
    """The run folder, if the job has one, and the record of the run that is in it. Rank 0 holds the lock."""
    options = request.options
    if not (options.out or request.default_folder):
        return None, None
    doing = "opening the run folder"
    folder = team.lead(doing, lambda: RunFolder(options.out, options.resume), slow=True)
    found = None
    if folder:
        cleanup.callback(folder.release)
        found = (folder.path, folder.record)
    path, record = team.broadcast(found, doing)
    return path, record
