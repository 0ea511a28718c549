"""Training from Python."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from .algorithms.base import Method
from .arrays import Array, Rows
from .data.tags import Tags
from .errors import InputError, Interrupted
from .inference.result import Run
from .job.pipeline import run_job
from .job.request import Request
from .models.base import Objective
from .models.custom import Model
from .options import Options
from .options.run import changed
from .progress import Reporter
from .rows.passed_tags import ARGUMENTS
from .runtime.alone import Alone
from .runtime.carrier import Carrier
from .runtime.launcher import launch, needs_mpi
from .runtime.mpi.starting import check_world, import_mpi
from .runtime.signals import StopRequest
from .runtime.team import Team
from .runtime.threads import limited_threads, user_set_threads
from .training.driver import Callback

if TYPE_CHECKING:
    from mpi4py import MPI

if needs_mpi():
    import_mpi()  # now, since its start would replace the signal handlers that a program sets before it calls `train`


def train(
    rows: Rows | None = None,
    labels: Array | None = None,
    options: Options | None = None,
    *,
    model: Model | Objective | None = None,
    method: Method | type[Method] | str | None = None,
    test: Any = None,
    sample_weight: Any = None,
    subjects: Any = None,
    comm: "MPI.Intracomm | None" = None,
    callback: Callback | None = None,
) -> Run:
    """Train with every rank of `comm` as one agent, or as several. All call this, with the same options.

    `rows` (dense, CSR or a frame) and `labels` are this rank's own; without them `options.data` is read. They are
    scaled only if `options.scale` is set or the model is "auto". The columns of frames are matched by name. A rank
    with several agents shares its rows out by `options.partition`, or takes a list with an entry for each.
    For a torch module, `rows` may have any shape, or be a map-style Dataset that also holds the labels.
    `test` is a pair of rows and labels, or a Dataset.

    `sample_weight` has a weight for each row, so that 2 is as good as the row twice. `subjects` says whose each row is:
    a subject's rows are held out together, and go to one agent. Beside a list of rows, both are lists too.

    `model` is a `Model` or a `torch.nn.Module`, in place of `options.model`, and `method` a `Method` or its class, in
    place of `options.algorithm`. `callback` gets a `Progress` at the start and after each outer loop; if it returns
    True on any rank, the run stops as interrupted. Files are written only if `options.out` is set.

    With `options.sites` and `options.key`, this process is one of several sites, and needs no MPI.

    Bad input raises InputError on every rank. Any other error on one of several ranks aborts the MPI job, since
    the others would wait for it for ever.

    SIGTERM or Ctrl-C on any rank stops the run and writes its files. Then the signal takes its course on every rank:
    it ends the program, raises KeyboardInterrupt, or goes to the program's own handler.
    """
    options = options or Options()
    arrays = None
    if rows is not None or labels is not None:
        arrays = (rows, labels)
    tags = Tags(sample_weight, subjects)
    return train_as_requested(Request(options, changed(options), arrays, test, model, method, tags), comm, callback)


def train_as_requested(request: Request, comm: "MPI.Intracomm | None", callback: Callback | None = None) -> Run:
    if request.options.sites:
        run = as_site(request, comm, partial(train_on, callback=callback))
    else:
        with StopRequest().passing_on() as stop, closing(open_carrier(comm)) as carrier:
            run = train_on(Team(carrier, request.options.timeout, stop), request, callback)
    for error in run.summary["scoring_errors"]:
        warnings.warn(error, stacklevel=3)  # at the line that called `train`
    return run


class _SiteNotes(Reporter):
    """A call that waits for other sites says for whom."""

    def note(self, text: str) -> None:
        print(text, file=sys.stderr)


def as_site(request: Request, comm: "MPI.Intracomm | None", work: Callable[[Team, Request], Run]) -> Run:
    """Meet the other sites, and do the work with them."""
    from .sites.running import run_as_site

    if comm is not None or launch().several:
        raise InputError("a site is one process, with no MPI. Start it without mpirun, and leave out `comm`.")
    with StopRequest().passing_on() as stop:
        return run_as_site(request, work, _SiteNotes(), stop)


def open_carrier(comm: "MPI.Intracomm | None") -> Carrier:
    """For the ranks of the caller's communicator, or of the world. The job's messages never meet the caller's."""
    if not needs_mpi():
        return Alone()
    from .runtime.mpi.carrier import MpiCarrier

    world = import_mpi()
    check_world()
    return MpiCarrier((world if comm is None else comm).Dup())


def train_on(team: Team, request: Request, callback: Callback | None = None) -> Run:
    """`train`, for a team that exists."""
    with ExitStack() as cleanup, team.running():

        def limit_threads() -> None:
            """This reaches only the libraries that are loaded by now, so the job calls it again after its set-up."""
            if not user_set_threads():
                cleanup.enter_context(limited_threads(team.carrier.host.threads))

        limit_threads()
        _check_agreement(team, request)
        options = replace(request.options, data="arrays") if request.arrays else request.options
        return _run_and_share(team, replace(request, options=options, before_training=limit_threads), callback)


def _run_and_share(team: Team, request: Request, callback: Callback | None) -> Run:
    """Run the job, and give every rank the metrics and the signals that any rank received."""
    try:
        run = run_job(team, request, Reporter(), callback)
    except Interrupted:
        if not team.is_sites:
            team.share_signals()
        raise
    if team.is_sites:  # Each has its own metrics, and a signal at one site is not to end the program of another.
        return run
    metrics = team.broadcast(run.metrics, dict[str, Array], "sharing the metrics")
    team.share_signals()
    return replace(run, metrics=metrics)


def _check_agreement(team: Team, request: Request) -> None:
    """Refuse a call whose arguments differ between the ranks, or do not go together."""
    mine = request.terms()
    first = team.broadcast(mine, dict[str, str], "comparing the options")

    def check() -> None:
        for name, value in mine.items():
            if value != first.get(name):
                who = f"{team.name(0)} and {team.own_name}" if team.is_sites else f"ranks 0 and {team.rank}"
                raise InputError(f"{who} differ in {name}: {first.get(name)} and {value}.")
        if request.test is not None and not request.arrays:
            raise InputError("`test` goes with `rows` and `labels`. For a file of test rows, set Options.test.")
        _check_tags(request)

    team.each("comparing the options", check)


def _check_tags(request: Request) -> None:
    for name, option in (("weights", "row_weight"), ("subjects", "subject")):
        if name not in request.tags.arrays():
            continue
        if not request.arrays:
            raise InputError(f"`{ARGUMENTS[name]}` goes with `rows`. For a column of a file, set Options.{option}.")
        if getattr(request.options, option):
            raise InputError(f"`{ARGUMENTS[name]}` and Options.{option} both give the {name}. Leave out one.")
