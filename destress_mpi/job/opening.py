"""The first stage of a job: its run folder, the run that it goes on with, its options and its method."""

import re
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, is_dataclass, replace
from importlib import import_module
from pathlib import Path

from ..data.pooled import Findings, Pooled
from ..errors import InputError
from ..models.set_up import Began, SetUp
from ..options import Options, agent_numbers
from ..options.run import changed
from ..progress import Reporter
from ..runtime.team import Team
from ..storage.copies import Copies, SiteCopies
from ..storage.pooled import pooled_in_model, read_pooled
from ..storage.record import RunRecord
from ..storage.search import Search
from ..tuning.methods import ChosenMethod, checked_class, choose_method, is_option, is_plain, set_values, with_values
from . import resume
from .private import refusals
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

    @property
    def set_up(self) -> SetUp:
        began = Began(self.earlier.resolved.dtype, self.earlier.module) if self.earlier else None
        return SetUp(self.team, self.options, self.request.given, self.reporter, self.pooled, self.cleanup, began)

    def with_options(self, options: Options) -> "Job":
        return replace(self, request=replace(self.request, options=options))


def open_job(team: Team, request: Request, reporter: Reporter, cleanup: ExitStack) -> Job:
    if not team.speaks:
        reporter = Reporter()
    if request.options.sites:
        raise team.agreed(
            InputError("--sites is for a plain run of one process at each site, with no mpirun or compare.")
        )
    named, passed_method = team.each(DOING, lambda: _name_method(request))
    if named.options.absent and not named.options.resume:
        raise team.agreed(InputError("--absent is for a run that has begun with all its agents. Add --resume."))
    copies: Copies | None = None
    if named.options.out and team.is_sites:
        copies = SiteCopies(team, as_recorded(request).options, cleanup)
    elif named.options.out or named.default_folder:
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
        team.each(DOING, lambda: resume.check_sites(asked, stored, named.sites))
        earlier = team.each(DOING, lambda: resume.inherit(asked, named.given, stored, team.size))
        asked = replace(earlier.asked, algorithm=earlier.resolved.algorithm)
        team.set_timeout(asked.timeout)
    else:  # With no run to take them from, they must do by themselves. Only some sites may have given --resume.
        team.each(DOING, lambda: replace(asked, resume=False))
    options, method = team.each(DOING, lambda: choose_method(asked, passed_method), slow=True)
    if options.model == "auto" and not options.epsilon:
        team.each(DOING, lambda: _check_auto(options))
    if options.epsilon:
        team.each(DOING, lambda: refusals.check(named, options, team.is_sites))
        team.each(DOING, lambda: import_module("..privacy", __package__))
        team.is_discreet = True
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
        pooled=stored_findings(copies) if copies and options.absent else Pooled(),
    )


def as_recorded(request: Request) -> Request:
    """With its options in the form that run.json has them as asked."""
    named, passed_method = _name_method(request)
    options, _ = choose_method(named.options, passed_method)
    return replace(named, options=options)


def _name_method(request: Request) -> tuple[Request, ChosenMethod | None]:
    """Put what `train` got as its method into the options, so that it is recorded and compared like them.

    A class or an object cannot be found again by its name, so it is also returned.
    """
    method = request.method
    if method is None:
        return request, None
    if "algorithm" in request.given:
        raise InputError("`method` and Options.algorithm both choose the method. Give one of them.")
    if isinstance(method, str):
        options = replace(request.options, algorithm=method)
        return replace(request, options=options, given={*request.given, "algorithm"}), None

    kind = method if isinstance(method, type) else type(method)
    chosen = ChosenMethod(checked_class(f"the method {kind.__name__}", kind), {})
    values = {}
    if method is not kind and is_dataclass(method):
        for name, spec in chosen.fields.items():
            value = getattr(method, name)
            is_overridden = is_option(name) and name in request.given
            if not is_plain(value):
                chosen.objects[name] = value
            elif value != spec.default and not is_overridden:
                values[name] = value
    reference = re.sub(r"[^\w.:]", "_", f"{kind.__module__}:{kind.__qualname__}")  # such as that in <locals>
    options = replace(request.options, algorithm=reference)
    options = with_values(options, values | set_values(options, chosen))
    return replace(request, options=options, given={*request.given, *changed(options)}), chosen


def _check_auto(options: Options) -> None:
    if not options.tune:
        raise InputError("--model auto trains several models, and needs --tune to set each one up. Add --tune.")
    if options.validation_fraction:
        raise InputError("--model auto holds out rows by itself. Leave out --validation-fraction.")


def stored_findings(copies: Copies) -> Pooled:
    doing = "reading what set-up found"
    findings = copies.fetch(doing, lambda: read_pooled(copies.path), Findings)
    if findings is None:
        return Pooled(copies.fetch(doing, lambda: pooled_in_model(copies.path), Findings), is_complete=False)
    return Pooled(findings)
