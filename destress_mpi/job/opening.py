"""The first stage of a job: its run folder, the run that it goes on with, its options and its method."""

import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError
from ..options import Options, agent_numbers
from ..runtime.team import Team
from ..storage.copies import Copies
from ..storage.pooled import Findings, Pooled, pooled_in_model, read_pooled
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
    copies: Copies | None  # of the run folder
    run_id: str
    earlier: RunRecord | None  # the run that the folder holds
    pooled: Pooled
    search: Search | None = None  # of --model auto

    @property
    def options(self) -> Options:
        return self.request.options

    @property
    def folder(self) -> Path | None:
        return self.copies.path if self.copies else None

    @property
    def absent(self) -> tuple[int, ...]:
        return tuple(agent_numbers(self.options.absent))

    def with_options(self, options: Options) -> "Job":
        return replace(self, request=replace(self.request, options=options))


def open_job(team: Team, request: Request, reporter: Reporter, cleanup: ExitStack) -> Job:
    if team.rank != 0:
        reporter = Reporter()
    named, passed_method = team.each(DOING, lambda: name_method(request))
    if named.options.absent and not named.options.resume:
        raise team.agreed(InputError("--absent is for a run that has begun with all its agents. Add --resume."))
    copies = None
    if named.options.out or named.default_folder:
        copies = Copies(team, named.options.out, named.options.resume, cleanup)
    stored = copies.record if copies else None
    asked = replace(named.options, out=str(copies.path) if copies else None)
    if asked.absent == "none":
        asked = replace(asked, absent=None)
    if asked.absent and not stored:
        message = f"--absent is for a run that has begun with all its agents, but {asked.out} holds none. Check --out."
        raise team.agreed(InputError(message))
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
        copies=copies,
        run_id=stored.id if stored else team.broadcast(uuid.uuid4().hex, str, DOING),
        earlier=earlier,
        pooled=_stored_findings(copies) if copies and options.absent else Pooled(),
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


def _stored_findings(copies: Copies) -> Pooled:
    doing = "reading what set-up found"
    findings = copies.fetch(doing, lambda: read_pooled(copies.path), Findings)
    if findings is None:
        return Pooled(copies.fetch(doing, lambda: pooled_in_model(copies.path), Findings), is_complete=False)
    return Pooled(findings)
