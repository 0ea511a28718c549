"""Training from Python."""

from contextlib import ExitStack, closing
from dataclasses import asdict, fields, replace
from typing import Any

from threadpoolctl import threadpool_limits

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    from .runtime.library import explain_failed_load

    error.add_note(explain_failed_load(error))
    raise

from .algorithms.base import Method
from .arrays import Array, Rows
from .errors import InputError, Interrupted
from .inference.result import Run
from .job.pipeline import run_job
from .job.request import Request
from .models.base import Objective
from .models.custom import Model
from .options import Options, flag
from .runtime.launcher import check_world
from .runtime.signals import StopRequest
from .runtime.team import Team
from .runtime.threads import survey_host, user_set_threads
from .training.driver import Callback
from .training.reporter import Reporter


def train(
    rows: Rows | None = None,
    labels: Array | None = None,
    options: Options | None = None,
    *,
    model: Model | Objective | None = None,
    method: Method | type[Method] | str | None = None,
    test: tuple[Rows, Array] | None = None,
    comm: MPI.Intracomm | None = None,
    callback: Callback | None = None,
) -> Run:
    """Train with every rank of `comm` as one agent, or as several. All call this, with the same options.

    `rows` (dense or CSR) and `labels` are this rank's own, and are used unscaled; without them `options.data`
    is read. A rank with several agents shares its rows out by `options.partition`, or takes a list with a matrix for
    each. `model` is a `Model` or a `torch.nn.Module`, in place of `options.model`, and `method` a `Method` or its
    class, in place of `options.algorithm`. `callback` gets a `Progress` at the start and after each outer loop; if it
    returns True on any rank, the run stops as interrupted. Files are written only if `options.out` is set.

    Bad input raises InputError on every rank. Any other error on one of several ranks aborts the MPI job, since
    the others would wait for it for ever.

    SIGTERM or Ctrl-C on any rank stops the run and writes its files. Then the signal takes its course on every rank:
    it ends the program, raises KeyboardInterrupt, or goes to the program's own handler.
    """
    options, arrays = options or Options(), None if rows is None and labels is None else (rows, labels)
    with ExitStack() as cleanup:
        stop = StopRequest()
        cleanup.callback(stop.pass_on)  # last of all, when the program's own handlers are back
        cleanup.enter_context(stop)
        check_world()
        comm = (MPI.COMM_WORLD if comm is None else comm).Dup()
        team = cleanup.enter_context(closing(Team(comm, host := survey_host(comm), options.timeout, stop)))

        def limit_threads() -> None:
            """Of the libraries loaded so far. Other groups of ranks may be using the host's spare cores."""
            if not user_set_threads():
                cleanup.enter_context(threadpool_limits(host.threads if team.size == MPI.COMM_WORLD.size else 1))

        with team.running():
            limit_threads()
            _check_agreement(team, options, arrays is not None, model is not None, test is not None, method)
            given = [spec.name for spec in fields(options) if getattr(options, spec.name) != spec.default]
            asked = replace(options, data="arrays") if arrays else options
            request = Request(asked, given, arrays, test, model, method, before_training=limit_threads)
            try:
                run = run_job(team, request, Reporter(), callback)
            except Interrupted:
                team.share_signals()
                raise
            run = replace(run, metrics=team.broadcast(run.metrics, "sharing the metrics"))
            team.share_signals()
            return run


def _check_agreement(
    team: Team, options: Options, has_rows: bool, has_model: bool, has_test: bool, method: Any
) -> None:
    mine: dict[str, Any] = {flag(name): value for name, value in asdict(options).items()}
    mine |= {"whether rows are passed": has_rows, "whether a model is passed": has_model}
    mine["the method"] = getattr(method, "__name__", method if isinstance(method, str) else type(method).__name__)
    first = team.broadcast(mine, "comparing the options")

    def check() -> None:
        for name in (name for name in mine if mine[name] != first[name]):
            raise InputError(f"ranks 0 and {team.rank} differ in {name}: {first[name]} and {mine[name]}.")
        if has_test and not has_rows:
            raise InputError("`test` goes with `rows` and `labels`. For a file of test rows, set Options.test.")

    team.each("comparing the options", check)
