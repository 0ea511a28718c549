"""Train a model with one agent on each MPI rank, as in `mpirun -n 20 python -m destress_mpi`."""

import argparse
import gc
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..errors import EXIT_FAILED, EXIT_INTERRUPTED, InputError, JobError
from ..options import Options
from ..runtime.launcher import launch, start_mpi
from ..runtime.shared_memory import unlink_segments
from .arguments import Parser, add_options, given_options, read_config
from .main import SUBCOMMANDS

if TYPE_CHECKING:
    from ..runtime.team import Team
    from ..training.result import Run


def _parser() -> Parser:
    epilog = "subcommands:\n" + "\n".join(f"  {name:9} {text}" for name, text in SUBCOMMANDS.items())
    parser = Parser(
        "", __doc__, epilog=epilog, usage="%(prog)s [SUBCOMMAND] [options]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )  # fmt: skip
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options; flags override it")
    add_options(parser)
    return parser


def _parse(words: list[str]) -> dict[str, Any]:
    namespace = _parser().parse_args(words)
    given = (read_config(namespace.config) if namespace.config else {}) | given_options(namespace)
    Options(**given)
    return given


def join_job() -> "Team | int":
    """Start MPI and size the thread pools, which must precede numpy's import. An int is a silent rank's exit code."""
    try:
        comm = start_mpi()
    except InputError as error:
        if not launch().rank:
            raise
        time.sleep(2)  # launchers end the job at the first exit, and the first process has yet to explain
        return error.exit_code
    from ..runtime.threads import set_threads, survey_host

    set_threads(host := survey_host(comm))
    from ..runtime.team import Team

    team = Team(comm, host, Options.timeout)
    unlink_segments()
    return team


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """Imports make many objects and no garbage. Searching them for cycles would slow every rank's start and exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run(words: list[str]) -> int:
    if {"-h", "--help", "--version"} & set(words):
        if not launch().rank:
            _parser().parse_args(words)  # prints and exits
        return 0
    with _sparing_the_collector():
        team = join_job()
        if isinstance(team, int):
            return team
        from ..training.job import Job
        from ..training.problem import Inputs
        from .console import Console

    try:
        with team.running():
            given = team.broadcast(team.lead("reading the options", lambda: _parse(words)), "reading the options")
            options = Options(**given)
            team.set_timeout(options.timeout)
            console = Console(options.progress)
            try:
                result = Job(team, options, given, Inputs(), console).run(default_folder=True)
            finally:
                console.close()
            if team.rank == 0:
                _print_ending(result)
        code = {"diverged": EXIT_FAILED, "interrupted": EXIT_INTERRUPTED}.get(result.status, 0)
    except JobError as error:
        if team.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        code = error.exit_code
    team.leave()
    gc.freeze()
    return code


def _print_ending(result: "Run") -> None:
    summary, options = result.summary, result.summary["options"]
    if result.status == "diverged":
        print(
            f"error: the run diverged in outer loop {summary['outer_loops']}, with the step size "
            f"{summary['final_step_size']:g}. Lower --step-size, leave it out, or add --guard.",
            file=sys.stderr,
        )
        return
    print(
        f"{result.status} after {summary['outer_loops']:,} outer loops in {summary['train_seconds']:.1f} s: "
        f"{summary['rounds']:,} rounds, {summary['gradients']:,.0f} gradients and "
        f"{summary['bytes_sent'] / 1e6:,.1f} MB sent per agent"
    )
    forms = {"loss": ".6g", "grad_norm_sq": ".3e", "train_accuracy": ".2%", "test_accuracy": ".2%"}
    scores = [f"{name} {summary[name]:{form}}" for name, form in forms.items() if summary[name] is not None]
    print(", ".join(scores).replace("_accuracy", " accuracy"))
    if result.status == "completed" and options["tol"]:
        print(f"the budget ran out before --tol {options['tol']:g} was reached")
    if "tuning" in summary:
        print(f"to repeat this result, replace --tune with: {summary['tuning']['repeat']}")
    if result.status == "interrupted" and options["checkpoint_every"] != 0:
        print(f"to go on, start the same number of ranks with: {shlex.join(['--resume', '--out', str(result.folder)])}")
    print(f"results are in {result.folder}")
