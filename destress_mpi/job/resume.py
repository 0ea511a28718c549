"""Checking that a resumed job is the run that it claims to continue."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import Any

from ..errors import InputError, listing
from ..options import BUDGETS, Options, agent_numbers, flag
from ..options.run import FREE
from ..options.texts import in_words
from ..progress import Reporter
from ..runtime.team import Team
from ..storage.attendance import Attendance, describe, named, went_apart
from ..storage.checkpoints import Checkpoint, Checkpoints, Handover
from ..storage.copies import Copies
from ..storage.folder import METRICS, POOLED
from ..storage.metrics import whole_lines
from ..storage.record import RunRecord


def inherit(options: Options, given: Collection[str], record: RunRecord, ranks: int) -> RunRecord:
    """The record, with the changes to its options that are allowed.

    What is not `given` keeps its recorded value. A new budget replaces all the old ones.
    """
    was_absent = agent_numbers(record.resolved.absent)
    absent = agent_numbers(options.absent) if "absent" in given else was_absent
    _check_agents(options, record, ranks)
    _check_absent(options, absent, record, ranks)
    _check_fixed_options(options, given, record)
    names = FREE & set(given)
    if any(getattr(options, name) for name in BUDGETS):
        names |= set(BUDGETS)
    changes = {name: getattr(options, name) for name in names}
    changes["agents"] = record.agents
    record = record.excusing(was_absent)
    return replace(record, asked=replace(record.asked, **changes), resolved=replace(record.resolved, **changes))


def check_sites(options: Options, record: RunRecord, sites: list[str] | None) -> None:
    if record.sites == sites:
        return
    if not sites:
        raise InputError(f"cannot resume {options.out} alone: it is a run between sites. Add --sites and --key.")
    began = f"the sites {listing(record.sites)}" if record.sites else "no --sites"
    raise refusal(options, f"it began with {began}, and the cards are now those of {listing(sites)}")


def _check_agents(options: Options, record: RunRecord, ranks: int) -> None:
    if options.agents and options.agents != record.agents:
        raise refusal(options, f"it has {record.agents} agents, and this job has {options.agents} agents")
    if ranks > record.agents:
        raise refusal(options, f"it has {record.agents} agents, and this job has {ranks} ranks")


def _check_absent(options: Options, absent: list[int], record: RunRecord, ranks: int) -> None:
    if not absent:
        return
    cannot = f"cannot resume {options.out} with --absent {','.join(map(str, absent))}"
    present = record.agents - len(absent)
    if absent[-1] >= record.agents:
        raise InputError(f"{cannot}: its agents are 0 to {record.agents - 1}.")
    if not present:
        raise InputError(f"{cannot}: no agent would be left.")
    if record.is_searching:
        raise InputError(f"{cannot}: --model auto needs all agents until it has chosen a model.")
    if ranks > present:
        raise InputError(
            f"{cannot} on {ranks} ranks: there are more ranks than agents left. Start it with at most "
            f"`mpirun -n {present}`."
        )


def _check_fixed_options(options: Options, given: Collection[str], record: RunRecord) -> None:
    """An option may be repeated as it was asked for, or as it was resolved."""
    names = set(given) - FREE - {"agents"}
    if set(options.set) <= {*record.asked.set, *record.resolved.set}:  # any of the recorded values may be repeated
        names.discard("set")
    differences = []
    for name in sorted(names):
        now = getattr(options, name)
        resolved = getattr(record.resolved, name)
        stays_off = now is False and resolved is None  # such as a switch that came after the run began
        if now not in (getattr(record.asked, name), resolved) and not stays_off:
            differences.append(f"{flag(name)} was {in_words(resolved)} and is now {in_words(now)}")
    if differences:
        raise refusal(options, "; ".join(differences))


def find_checkpoint(
    team: Team,
    options: Options,
    copies: Copies | None,
    record: RunRecord | None,
    checkpoints: Checkpoints | None,
    reporter: Reporter,
) -> Checkpoint | Handover | None:
    """The newest one that is whole; None if the run is to start from the beginning."""
    found = None
    if copies and record and checkpoints:
        if copies.are_several:
            _check_one_history(team, copies, checkpoints, record.agents)
        newest = _last_row(team, copies) if options.absent else math.inf
        found = checkpoints.load(reporter.note, record.excused, newest)
    if not found and record and record.checkpoints > 1:  # what comes before a damaged first one is the start
        present = set(range(record.agents)) - set(agent_numbers(options.absent))
        message = (
            f"cannot resume {options.out}: none of its checkpoints is whole on every rank. Restore them, or "
            "start again with another --out."
        )
        if present <= set(record.excused):
            message = (
                f"cannot resume {options.out}: all of this job's agents have been absent, so none has the model. "
                "Leave one of the others out of --absent."
            )
        raise team.agreed(InputError(message))
    made = (checkpoints.latest or 0) if checkpoints else 0
    if options.outer_loops and options.outer_loops < made:
        message = f"cannot resume {options.out} with --outer-loops {options.outer_loops}: it has already made {made}."
        raise team.agreed(InputError(message))
    if not found and options.resume:
        reporter.note("there is no checkpoint to resume from, so the run starts from the beginning")
    return found


def _check_one_history(team: Team, copies: Copies, checkpoints: Checkpoints, agents: int) -> None:
    """Going on with one of two histories would overwrite the other's checkpoints, metrics and result."""
    doing = "reading checkpoints"
    own = copies.each(doing, checkpoints.histories_on_this_disk) or []
    holders: dict[Attendance, list[int]] = {}
    for rank, history in team.gather_joined([(team.rank, history) for history in own], tuple[int, Attendance], doing):
        holders.setdefault(history, []).append(rank)
    for pair in combinations(holders, 2):
        if went_apart(pair[0], pair[1], agents):
            first, second = (
                f"{describe(history)} (on the disk of {listing(map(team.name, holders[history]))})" for history in pair
            )
            message = (
                f"cannot resume {copies.path}: two groups of agents went on apart, one with {first}, and one with "
                f"{second}. Choose one, move {copies.path} away on the hosts of the other, and resume again."
            )
            raise team.agreed(InputError(message))


def _last_row(team: Team, copies: Copies) -> int:
    """The last outer loop in metrics.csv. Its writer may have been lost after the others' part of a checkpoint."""
    doing = "reading the metrics"
    lines = copies.each(doing, lambda: len(whole_lines(copies.path / METRICS)))
    header_and_start = 2
    return max(team.gather(lines or 0, int, doing)) - header_and_start


def needs_all_agents(options: Options, cause: str) -> InputError:
    """For a run that began before set-up's findings were kept."""
    return InputError(
        f"cannot resume {options.out} without {named(agent_numbers(options.absent))}: it has no {POOLED} with "
        f"what set-up learned from all rows, and {cause}. Resume it once with all agents, or start a new run from "
        f"its model with --init {options.out} and another --out."
    )


def check_network(options: Options, recorded: dict[str, Any] | None, network: dict[str, Any] | None) -> None:
    """Both are as in network.json. A job that was killed very early has recorded none."""
    if not (recorded and network):
        return
    if recorded["edges"] != network["edges"]:
        in_only_one = set(map(tuple, recorded["edges"])) ^ set(map(tuple, network["edges"]))
        first, second = min(in_only_one)
        raise refusal(options, f"the graph (--topology) changed, for one between agents {first} and {second}")
    if any(recorded.get(key) != network.get(key) for key in ("weights", "rounds")):
        raise refusal(options, f"the weights changed: --weights {options.weights} gives others than the run began with")


def refusal(options: Options, difference: str) -> InputError:
    return InputError(
        f"cannot resume {options.out}: {difference}. Put it back as it was, or start a new run from this one's model "
        f"with --init {options.out} and another --out."
    )
