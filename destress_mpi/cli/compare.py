"""Run methods over settings and seeds, with the same search for each, and write tables and figures."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, Interrupted, JobError
from ..options import Options
from .arguments import Parser, add_options, given_options
from .train import join_job

if TYPE_CHECKING:
    from ..comparison.runner import Done
    from ..comparison.study import Study
    from ..runtime.team import Team

DOING = "comparing"
STOP_TAG = 1  # of the message by which a group that got a signal stops the others


def _parser() -> Parser:
    parser = Parser("compare", f"{__doc__} Training options override the file's.")
    parser.add_argument("file", metavar="FILE.toml")
    parser.add_argument("-o", dest="folder", metavar="FOLDER", type=Path, required=True)
    parser.add_argument(
        "--groups", type=int, default=1, metavar="N", help="runs at a time, each on its share of the ranks"
    )
    add_options(parser)
    return parser


def _read(words: list[str], ranks: int) -> tuple["Study", Path, int]:
    from ..comparison.study import read_study
    from ..job.methods import choose_method

    arguments = _parser().parse_args(words)
    study = read_study(arguments.file, given_options(arguments))
    if not 1 <= arguments.groups <= ranks or (
        arguments.groups > 1 and any("agents" not in e.options for e in study.entries)
    ):
        raise InputError(f"--groups must be from 1 to the {ranks} ranks, and above 1 needs `agents` to be set.")
    for entry in study.entries:  # a misspelt method must not wait for its turn
        choose_method(Options(**entry.options), None)
    return study, arguments.folder, arguments.groups


def _work(team: "Team", study: "Study", folder: Path, groups: int) -> list["Done"]:
    from ..comparison.runner import Runner

    def say(prefix: str, text: str) -> None:
        if comm.rank == 0:
            sys.stdout.write(f"{prefix}, {text}\n")

    def stopped() -> bool:
        return team.stop.received or team.comm.iprobe(tag=STOP_TAG)

    comm: Any = team.comm.Split(group := team.rank * groups // team.size)
    done, failure = {}, None
    try:
        for number, entry in list(enumerate(study.entries))[group::groups]:
            prefix = f"[{number + 1}/{len(study.entries)}] {entry.method} in {entry.setting}"
            done[number] = Runner(study, folder, comm, stopped, partial(say, prefix)).complete(entry)
    except JobError as error:
        failure = error
    notices = []
    if isinstance(failure, Interrupted):
        notices = [team.comm.isend(None, rank, STOP_TAG) for rank in range(team.size)]
    team.wait_for_all()
    parts: list[Any] = team.gather((done, failure), DOING)
    for rank, (_, failed) in enumerate(parts):  # MPI wants every message received before it ends
        if isinstance(failed, Interrupted):
            team.comm.recv(source=rank, tag=STOP_TAG)
    for notice in notices:
        notice.wait()
    for first in (failed for _, failed in parts if failed):
        raise team.agreed(first)
    return [result for _, result in sorted({key: value for part, _ in parts for key, value in part.items()}.items())]


def run(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        _parser().parse_args(words)  # prints and exits
    team = join_job()
    if isinstance(team, int):
        return team
    try:
        with team.running():
            study, folder, groups = team.each("reading the file", lambda: _read(words, team.size))
            done = _work(team, study, folder, groups)
    except JobError as error:
        if team.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        team.leave()
        return error.exit_code
    team.leave()
    if team.rank == 0:
        from ..report.comparison import write_report

        print(f"\n{write_report(study, done, folder)}\nthe tables and figures are in {folder}")
    return 0
