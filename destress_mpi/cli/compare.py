"""Run methods over settings and seeds, with the same search for each, and write tables and figures."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError, Interrupted, JobError
from ..options import Options
from .arguments import Parser, add_options, count, given_options
from .train import join_job

if TYPE_CHECKING:
    from ..comparison.runner import EntryResult, Outcome
    from ..comparison.study import Study
    from ..runtime.team import Team

DOING = "comparing"


class _Arguments(NamedTuple):
    """The command line, with its file read and checked."""

    study: "Study"
    folder: Path
    groups: int


def _parser() -> Parser:
    parser = Parser("compare", f"{__doc__} It also takes all of `destress-mpi --help-all`, which override the file's.")
    parser.add_argument("file", metavar="FILE.toml")
    parser.add_argument("-o", dest="folder", metavar="FOLDER", type=Path, required=True)
    parser.add_argument(
        "--groups", type=count, default=1, metavar="N", help="runs at a time, each on its share of the ranks"
    )
    add_options(parser, shown=())
    return parser


def _read(words: list[str], ranks: int) -> _Arguments:
    from ..comparison.study import read_study
    from ..tuning.methods import choose_method

    arguments = _parser().parse_args(words)
    study = read_study(arguments.file, given_options(arguments))
    groups = arguments.groups
    # Without `agents`, a run has an agent on each of its ranks, and so would depend on the size of its group.
    all_set_agents = all("agents" in entry.options for entry in study.entries)
    if not 1 <= groups <= ranks or (groups > 1 and not all_set_agents):
        raise InputError(f"--groups must be from 1 to the {ranks} ranks, and above 1 needs `agents` to be set.")
    for entry in study.entries:  # A misspelt method must not wait for its turn.
        choose_method(Options(**entry.options), None)
    return _Arguments(study, arguments.folder, groups)


def _run_share(team: "Team", arguments: _Arguments, group: int, stopped: Callable[[], bool]) -> "Outcome":
    """The groups take the entries in turn. Run this group's, up to any failure."""
    from ..comparison.runner import Outcome, Runner

    study, folder, groups = arguments

    def say(prefix: str, text: str) -> None:
        if team.rank == 0:
            print(f"{prefix}, {text}")

    results = {}
    try:
        for number in range(group, len(study.entries), groups):
            entry = study.entries[number]
            prefix = f"[{number + 1}/{len(study.entries)}] {entry.method} in {entry.setting}"
            runner = Runner(study, folder, team, stopped, partial(say, prefix))
            results[number] = runner.complete(entry)
    except JobError as error:
        return Outcome(results, error)
    return Outcome(results, None)


def _run_in_groups(team: "Team", arguments: _Arguments) -> list["Outcome"]:
    """Every rank's outcome. A group that is interrupted tells all the others to stop."""
    if arguments.groups == 1:
        return [_run_share(team, arguments, 0, lambda: team.stop.received)]
    from ..comparison.runner import Outcome
    from ..runtime.mpi.groups import Group
    from ..runtime.team import Team

    number = team.rank * arguments.groups // team.size
    group = Group(team.carrier, number)
    group_team = Team(group.carrier, stop=team.stop)
    own = _run_share(group_team, arguments, number, lambda: team.stop.received or group.is_stopped())
    if isinstance(own.failure, Interrupted):
        group.stop_all()
    team.wait_for_all()
    outcomes = team.gather(own, Outcome, DOING)
    group.close(stoppers=[rank for rank, outcome in enumerate(outcomes) if isinstance(outcome.failure, Interrupted)])
    return outcomes


def _run_study(team: "Team", arguments: _Arguments) -> list["EntryResult"]:
    """Every entry's result, in the study's order. If any group failed, all ranks raise the first failure."""
    results = {}
    for outcome in _run_in_groups(team, arguments):
        if outcome.failure:
            raise team.agreed(outcome.failure)
        results.update(outcome.results)
    return [results[number] for number in sorted(results)]


def run(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        _parser().parse_args(words)  # This prints the help and exits, before MPI starts.
    team = join_job()
    if isinstance(team, int):  # The job could not start, and this is the exit code.
        return team
    try:
        with team.running():
            arguments = team.each("reading the file", lambda: _read(words, team.size))
            results = _run_study(team, arguments)
    except JobError as error:
        if team.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        team.leave()
        return error.exit_code
    team.leave()
    if team.rank == 0:
        from ..comparison.output import write_report

        tables = write_report(arguments.study, results, arguments.folder)
        print(f"\n{tables}\nthe tables and figures are in {arguments.folder}")
    return 0
