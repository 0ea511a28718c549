"""A site's job, made again from its checkpoint whenever a site has come back from a crash."""

import argparse
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from ..errors import InputError, JobError, listing
from ..job.request import Request
from ..progress import Reporter
from ..runtime.signals import StopRequest
from ..runtime.team import Team
from ..storage.folder import RECORD, SUMMARY
from ..storage.record import RunRecord
from .carrier import SiteCarrier
from .doctor import answer_probe
from .frames import Farewell
from .mesh import Ended, Mesh, StartOver
from .roster import Roster, draw_up
from .team import SiteTeam
from .terms import common_terms
from .transport import connecting

T = TypeVar("T")


def run_as_site(
    request: Request,
    work: Callable[[Team, Request], T],
    reporter: Reporter,
    stop: StopRequest,
    command: Sequence[str] = (),
) -> T:
    """`work` is called once for each attempt. `command` has the words that started a command line."""
    roster = draw_up(request)
    name = roster.key.card.name
    for agent, card in enumerate(roster.cards):
        reporter.note(f"agent {agent:<3} {card.line()}{', this site' if card.name == name else ''}")
    if request.options.resume and not request.options.out:
        reporter.note(f"sites     --resume takes this site's newest folder, {roster.request.options.out}")
    neighbours = roster.own_neighbours
    timeout = roster.request.options.timeout
    absent = [card.name for card in roster.cards if card not in roster.present]
    mesh = Mesh(name, [card.name for card in neighbours], absent, roster.terms, timeout, stop, reporter.note)
    with connecting(mesh, roster.key, roster.cards, neighbours, partial(answer_probe, common_terms(roster.cards))):
        farewell = None  # After a fault of the program, or of the machine, the others wait for this site to resume.
        try:
            result = _attempts(roster, mesh, work, reporter, stop)
            farewell = Farewell()
        except Ended as ended:
            farewell = ended.farewell
            raise ended.as_error(_way_on(roster, farewell.missing, command)) from None
        except JobError as error:
            reason = f"{name} has stopped. Its own output says why."
            farewell = Farewell(reason, is_bad_input=isinstance(error, InputError))
            raise
        finally:
            mesh.leave(farewell)
    return result


def _attempts(
    roster: Roster, mesh: Mesh, work: Callable[[Team, Request], T], reporter: Reporter, stop: StopRequest
) -> T:
    request = roster.request
    names = [card.name for card in roster.present]
    while True:
        mesh.meet()
        team = SiteTeam(SiteCarrier(mesh, names, roster.neighbours), roster, stop)
        with suppress(StartOver):
            team.meet("meeting the other sites")  # Only now is it known that all, and not just the neighbours, agree.
            return work(team, request)
        reporter.note("sites     a site has started anew, so all go back to their last checkpoint")
        reporter.remarks.clear()
        request = replace(request, options=replace(request.options, resume=bool(request.options.out)))


def _way_on(roster: Roster, missing: list[str], command: Sequence[str]) -> str:
    """For a run whose `missing` sites stayed away."""
    missing = [card.name for card in roster.present if card.name in missing and card != roster.key.card]
    if not missing:
        return ""
    out = roster.request.options.out
    record = RunRecord.read(Path(out, RECORD)) if out and Path(out, RECORD).exists() else None
    if not (out and record):
        return f"Start all sites again, or take the card of {listing(missing)} away at each. `doctor` tests the links."
    if Path(out, SUMMARY).exists():
        return f"{out} holds the result that the run last ended with."
    kept = f"The run is kept in {out}, and goes on once all sites give --resume."
    staying = [card for card in roster.present if card.name not in missing]
    if record.is_searching or (len(staying) > 1 and not any(card.address for card in staying)):
        return kept
    absent = ",".join(card.name for card in roster.cards if card not in staying)
    if not command:
        return (
            f"{kept} To go on without {listing(missing)}, each of the others gives resume=True and absent={absent!r}."
        )
    words = ["destress-mpi", *_without_resume_flags(command), "--resume", "--out", out, "--absent", absent]
    return f"{kept} To go on without {listing(missing)}, each of the others runs its own: {shlex.join(words)}"


def _without_resume_flags(command: Sequence[str]) -> list[str]:
    """The command without --out, --absent and --resume, so that each can be given once."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--out")
    parser.add_argument("--absent")
    parser.add_argument("--resume", action="store_true")
    return parser.parse_known_args(command)[1]
