"""Start a training job, and see it through failures: destress-mpi launch -n 20 -- --data mnist.h5 --out runs/mnist"""

import math

from .. import limits
from ..errors import InputError
from ..runtime.launcher import launch
from ..supervisor.hosts import Line, in_slurm_job, read_hosts, slurm_hosts
from ..supervisor.launchers import HostListLauncher, Launcher, SlurmLauncher
from ..supervisor.supervisor import Task, supervise
from .arguments import Parser, count, given_options
from .train import training_parser

EPILOG = """
Without -n or --hosts, it uses the nodes of the Slurm job that it runs in, or else one rank. The variable MPIRUN names
the MPI launcher and its options. A line of FILE is `host`, `host:RANKS` or `host slots=RANKS`, perhaps with `user@` in
front. Every host needs ssh without a password, this Python at the same path, and the current folder.
"""


def _parser() -> Parser:
    parser = Parser("launch", __doc__, epilog=EPILOG, usage="%(prog)s [-n N | --hosts FILE] [limits] -- OPTIONS")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-n", "-np", type=count, metavar="N", help=f"ranks on this machine, up to {limits.RANKS_ON_HOST:,}"
    )
    where.add_argument("--hosts", metavar="FILE", help="a list of hosts, in the order of their ranks")
    group = parser.add_argument_group("limits")
    group.add_argument(
        "--max-restarts",
        type=count,
        default=20,
        metavar="N",
        help=f"after failures, up to {limits.RESTARTS:,} (default: 20)",
    )
    group.add_argument("--min-agents", type=count, metavar="N", help="the fewest to go on with (default: half)")
    group.add_argument(
        "--wait",
        type=float,
        default=60.0,
        metavar="X",
        help="seconds to wait for hosts if too few are left (default: 60)",
    )
    return parser


def _check_range(flag: str, value: float | None, least: int, most: float = math.inf) -> None:
    if value is None:
        return
    if value > most:
        raise InputError(f"{flag} must be at most {most:,}, not {value}.")
    if not value >= least:  # which NaN is not
        raise InputError(f"{flag} must be {least} or more, not {value}.")


def _launcher(ranks: int | None, host_file: str | None) -> Launcher:
    if host_file is not None:
        return HostListLauncher(read_hosts(host_file))
    if ranks is None and in_slurm_job():
        return SlurmLauncher(slurm_hosts())
    return Launcher([Line("localhost", ranks or 1)])


def run(words: list[str]) -> int:
    split = words.index("--") if "--" in words else len(words)
    training_words = words[split + 1 :]
    own, unknown = _parser().parse_known_args(words[:split])
    if unknown:
        raise InputError(f"launch has no option {unknown[0]}. The training options go after `--`.")
    _check_range("-n", own.n, 1, limits.RANKS_ON_HOST)
    _check_range("--max-restarts", own.max_restarts, 0, limits.RESTARTS)
    _check_range("--min-agents", own.min_agents, 1, limits.AGENTS)
    _check_range("--wait", own.wait, 0)
    if launch().several:
        raise InputError(f"launch starts the ranks itself. Run it once, and not under {launch().launcher}.")
    training = training_parser().parse_args(training_words)
    if "sites" in given_options(training):
        raise InputError("launch is for MPI. A site runs its command by itself, and again with --resume after a crash.")
    task = Task(training_words, given_options(training), training.config, own.max_restarts, own.min_agents, own.wait)
    return supervise(task, _launcher(own.n, own.hosts))
