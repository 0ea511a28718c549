"""Train a model with an agent on each MPI rank, as in `mpirun -n 20 python -m destress_mpi`, or with --agents."""

import argparse
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..config import read_config
from ..errors import EXIT_FAILED, EXIT_INTERRUPTED, InputError, JobError, printable
from ..options import Options
from ..runtime import failed_start, supervision
from ..runtime.alone import Alone
from ..runtime.carrier import Carrier
from ..runtime.heartbeat import start_heartbeat
from ..runtime.launcher import launch, needs_mpi
from ..runtime.launcher_pipe import stand_in_as_reader
from ..runtime.mpi.shared_memory import unlink_segments
from ..runtime.mpi.starting import start_mpi
from ..runtime.threads import set_threads
from .arguments import Parser, add_options, given_options
from .ending import print_ending
from .subcommands import SUBCOMMANDS

if TYPE_CHECKING:
    from ..runtime.team import Team
    from .console import Console

USUAL_OPTIONS = (
    *("data", "label", "subject", "drop", "categorical", "missing", "test", "test_fraction", "partition"),
    *("model", "l2", "agents", "topology", "algorithm", "tune"),
    *("outer_loops", "max_rounds", "max_bytes", "tol", "out", "resume", "seed"),
)
EXAMPLES = """
examples:
  twenty agents in one process, on the built-in digits:
    destress-mpi --agents 20 --tune
  a table that is dealt out to eight ranks, with a model that is chosen for it:
    mpirun -n 8 destress-mpi --data table.csv --label outcome --test-fraction 0.2 --model auto --tune
  a file for each of four sites:
    mpirun -n 4 destress-mpi --data 'site-{rank}.csv' --model logistic --tune --out runs/sites
"""
EXIT_CODES = {"diverged": EXIT_FAILED, "interrupted": EXIT_INTERRUPTED}  # by a run's status; any other gives 0


def training_parser(everything: bool = False) -> Parser:
    """It takes all options, but its help lists only the usual ones, unless it is to show `everything`."""
    subcommands = "\n".join(f"  {name:9} {text}" for name, text in SUBCOMMANDS.items())
    parser = Parser(
        "",
        __doc__,
        epilog=f"subcommands:\n{subcommands}\n{EXAMPLES}",
        usage="%(prog)s [SUBCOMMAND] [options]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--help-all", action="help", help="show every option: for methods, networks, files and more")
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options; flags override it")
    add_options(parser, shown=None if everything else USUAL_OPTIONS)
    return parser


def _parse(words: list[str]) -> dict[str, Any]:
    """The options that the flags and their --config file give."""
    namespace = training_parser().parse_args(words)
    given = given_options(namespace)
    if namespace.config:
        settings = supervision.settings()
        config = settings.config if settings else read_config(namespace.config)
        given = config | given
    Options(**given)  # refuses bad values here, before they go to the other ranks
    return given


def _read_options(team: "Team", words: list[str]) -> dict[str, Any]:
    """Rank 0 reads them for all, so only its host needs the --config file."""
    return team.decide("reading the options", lambda: _parse(words), dict[str, Any])


def join_job(with_mpi: bool = False) -> "Team | int":
    """Meet the other ranks and size the thread pools, which must precede numpy's import.

    One process starts MPI only `with_mpi`. An int is a failure's exit code.
    """
    carrier: Carrier = Alone()
    if with_mpi or needs_mpi():
        try:
            comm = start_mpi()
        except InputError as error:
            failed_start.explain(error)
            return error.exit_code
        from ..runtime.mpi.carrier import MpiCarrier

        carrier = MpiCarrier(comm)
        unlink_segments()
    set_threads(carrier.host)
    with failed_start.importing(carrier):
        from ..runtime.team import Team
    team = Team(carrier, Options.timeout)
    if supervision.settings():
        start_heartbeat(team)
    elif team.rank == 0:
        stand_in_as_reader()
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
    """Train as one rank of the job, and return the exit code."""
    if {"-h", "--help", "--help-all", "--version"} & set(words):
        if not launch().rank:
            training_parser(everything="--help-all" in words).parse_args(words)  # prints and exits
        return 0
    with _sparing_the_collector():
        team = join_job()
        if isinstance(team, int):
            return team
        with failed_start.importing(team.carrier):
            from ..job.pipeline import run_job
            from ..job.request import Request
            from ..runtime.placement import check_placement
            from .console import Console

    try:
        with team.running():
            check_placement(team)
            given = _read_options(team, words)
            options = Options(**given)
            team.set_timeout(options.timeout)
            console = Console(options.progress)
            job = partial(run_job, reporter=console, on_options=partial(_keep_style, console))
            try:
                request = Request(options, given, default_folder=True)
                if options.sites and team.size == 1:
                    from ..sites.running import run_as_site

                    result = run_as_site(request, job, console, team.stop, command=words)
                else:
                    result = job(team, request)
            finally:
                console.close()
            if team.rank == 0:
                print_ending(result)
        end = supervision.End(EXIT_CODES.get(result.status, 0), result.status)
    except JobError as error:
        if team.rank == 0 or error is team.untold_error:
            print(*map(printable, f"error: {error}".split("\n")), sep="\n", file=sys.stderr)
        end = supervision.End(error.exit_code, type(error).__name__)
    if team.rank == 0:
        supervision.report(end)
    team.leave()
    gc.freeze()  # spares the exit a search for cycles
    return end.code


def _keep_style(console: "Console", options: Options) -> None:
    """A resumed run shows its progress as it did before, unless --progress is given anew."""
    if options.progress != "auto":
        console.style = options.progress
