"""Train a model with an agent on each MPI rank, as in `mpirun -n 20 python -m destress_mpi`, or with --agents."""

import argparse
import gc
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..config import read_config
from ..errors import EXIT_FAILED, EXIT_INTERRUPTED, InputError, JobError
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
from ..storage.attendance import named
from .arguments import Parser, add_options, given_options
from .subcommands import SUBCOMMANDS

if TYPE_CHECKING:
    from ..inference.result import Run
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
# How the last lines show each score of the summary.
SCORES = {
    "loss": "loss {:.6g}",
    "grad_norm_sq": "grad_norm_sq {:.3e}",
    "train_accuracy": "train accuracy {:.2%}",
    "test_accuracy": "test accuracy {:.2%}",
    "test_balanced_accuracy": "test balanced accuracy {:.2%}",
    "test_roc_auc": "test ROC AUC {:.4f}",
    "test_loss": "test loss {:.6g}",
    "test_rmse": "test RMSE {:.6g}",
    "test_r2": "test R2 {:.4f}",
    "validation_loss": "validation loss {:.6g}",
}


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
            try:
                request = Request(options, given, default_folder=True)
                result = run_job(team, request, console, on_options=partial(_keep_style, console))
            finally:
                console.close()
            if team.rank == 0:
                _print_ending(result)
        end = supervision.End(EXIT_CODES.get(result.status, 0), result.status)
    except JobError as error:
        if team.rank == 0:
            print(f"error: {error}", file=sys.stderr)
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


def _divergence(summary: dict[str, Any]) -> str:
    """The error message of a run that diverged."""
    step_size = summary["final_step_size"]
    event = f"the run diverged in outer loop {summary['outer_loops']}, with the step size {step_size:g}"
    if not summary["options"]["guard"]:
        return f"{event}. Lower --step-size, or add --guard."
    if summary["guard_setbacks"]:
        event += f", though the guard had halved it {summary['guard_setbacks']} times"
    if summary["smoothness"] is None:  # it is measured unless the user gave the step size
        return f"{event}. Lower --step-size, or leave it out."
    return f"{event}. Check the size of the features and labels, and the gradient of a model of your own."


def _print_site_scores(summary: dict[str, Any]) -> None:
    """Their range, where agents have test rows of their own. Shares of one test set differ only by chance."""
    options = summary["options"]
    if "{rank}" not in (options["test"] or options["data"]):
        return
    name = next((name for name in ("test_accuracy", "test_rmse") if summary[name] is not None), "test_loss")
    by_agent = {}
    for agent, scores in enumerate(summary["agent_test_scores"]):
        if scores and scores[name] is not None:
            by_agent[agent] = scores[name]
    if len(by_agent) < 2:
        return
    ranked = sorted(by_agent, key=lambda agent: by_agent[agent])
    lowest, highest = (f"{SCORES[name].format(by_agent[agent])} at agent {agent}" for agent in (ranked[0], ranked[-1]))
    print(f"on each agent's own rows: from {lowest} to {highest}")


def _size(bytes_sent: float) -> str:
    if bytes_sent < 1e6:
        return f"{bytes_sent / 1e3:.1f} kB"
    return f"{bytes_sent / 1e6:,.1f} MB"


def _costs(summary: dict[str, Any]) -> str:
    """All that the result needed."""
    rounds, gradients, sent = (
        summary[name] + summary[f"setup_{name}"] for name in ("rounds", "gradients", "bytes_sent")
    )
    return (
        f"{summary['outer_loops']:,} outer loops in {summary['train_seconds']:.1f} s: "
        f"{rounds:,} rounds, {gradients:,.0f} gradients and {_size(sent)} sent per agent, "
        f"with set-up ({summary['setup_rounds']:,} rounds, {_size(summary['setup_bytes_sent'])}); "
        f"{summary['global_sums']:,} global sums"
    )


def _scores(summary: dict[str, Any]) -> str:
    phrases = []
    for name, form in SCORES.items():
        if summary[name] is not None:
            remark = " (an estimate)" if name in summary["estimates"] else ""
            phrases.append(form.format(summary[name]) + remark)
    return ", ".join(phrases)


def _far_from_converged(summary: dict[str, Any]) -> str:
    """The likely cause, or the remedy."""
    changes = summary["attendance"]
    if changes and changes[-1]["after_outer_loop"] == summary["outer_loops"]:
        return "this run ended far from converged, since it has made no outer loop with its present agents"
    if summary["options"]["tune"]:
        return (
            "this run probably ended far from converged, since its columns differ widely in size; try --scale standard"
        )
    return "this run ended far from converged; --tune usually gets much further in as many rounds"


def _print_ending(result: "Run") -> None:
    """What the run cost and reached, what to do next, and where its files are."""
    summary = result.summary
    options = summary["options"]
    if result.status == "diverged":
        print(f"error: {_divergence(summary)}", file=sys.stderr)
        return
    print(f"{result.status} after {_costs(summary)}")
    print(_scores(summary))
    _print_site_scores(summary)
    if summary["absent"]:
        verb, whose = ("is", "its") if len(summary["absent"]) == 1 else ("are", "their")
        print(f"{named(summary['absent'])} {verb} absent, and {whose} own rows are in no score")
    if summary["validation_rows"]:
        print(f"the result is that of outer loop {summary['kept_outer_loop']}, which had the best validation loss")
    if result.status == "completed" and options["tol"]:
        print(f"the budget ran out before --tol {options['tol']:g} was reached")
    if summary["far_from_converged"]:
        print(_far_from_converged(summary))
    if "tuning" in summary and not (summary["attendance"] or "balance" in summary):  # no options could repeat those
        replaced = "--model auto --tune" if "auto" in summary else "--tune"
        print(f"to repeat this result, replace {replaced} with: {summary['tuning']['repeat']}")
    if result.status == "interrupted" and options["checkpoint_every"] != 0:
        print(f"to go on, start it again with: {shlex.join(['--resume', '--out', str(result.folder)])}")
    print(f"results are in {result.folder}")
