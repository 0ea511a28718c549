"""Where the agents run, given the hosts that are left. Nothing here touches a file or a host.

A lost rank moves whole to another host, so that each host can take just the agents whose files it has.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from ..errors import RunError
from ..storage.attendance import named
from .holdings import Holdings


class Placement(NamedTuple):
    """One way to start the job."""

    hosts: tuple[str, ...]  # of each rank
    absent: tuple[int, ...] = ()
    moved: tuple[int, ...] = ()  # the agents that are not on their own hosts


class Situation(NamedTuple):
    """What is known of the run."""

    homes: Sequence[str]  # each rank's host when nothing has failed
    agents: int
    run_id: str | None = None  # None until the run has a record
    has_checkpoint: bool = False
    in_order: bool = True  # whether ranks host consecutive agents even if none is absent
    kept_away: Collection[int] = ()  # absent by the user's wish
    absent: Collection[int] = ()  # from the last attempt; they need no checkpoint to come back
    fewest_agents: int = 1
    is_searching: bool = False  # for a model, which takes all agents
    # For each agent that was taken back, the outer loop that the others had reached without it.
    returned_at: Mapping[int, int] = MappingProxyType({})


class NoPlacementError(RunError):
    """The hosts that are left cannot run the job."""


def connected(hosts: Sequence[str], cut_links: Collection[tuple[str, str]]) -> list[str]:
    """Hosts that all reach each other. Those with the most cut links go first, and of equals the later one."""
    left = list(hosts)
    while True:
        cuts = Counter(host for link in cut_links if set(link) <= set(left) for host in link)
        if not cuts:
            return left
        left.remove(max(reversed(left), key=lambda host: cuts[host]))


def blocks(agents: Sequence[int], ranks: int) -> list[Sequence[int]]:
    """Each rank's agents, as the job deals them: consecutive ones, and the larger blocks first."""
    size, larger = divmod(len(agents), ranks)
    starts = [rank * size + min(rank, larger) for rank in range(ranks + 1)]
    return [agents[starts[rank] : starts[rank + 1]] for rank in range(ranks)]


def place(situation: Situation, usable: Mapping[str, Holdings]) -> Placement:
    """The placement that keeps the most agents, and moves the fewest."""
    all_agents = range(situation.agents)
    home_ranks = _home_ranks(situation)
    homes = [situation.homes[rank] for rank in home_ranks]
    wanted = [agent for agent in all_agents if agent not in situation.kept_away]
    with_state = _agents_with_state(situation, usable)
    candidates = {agent: _candidates(agent, homes[agent], situation, usable, with_state) for agent in wanted}
    present = [agent for agent in wanted if candidates[agent]]
    absent = tuple(agent for agent in all_agents if not candidates.get(agent))
    _check_enough(situation, present, [agent for agent in wanted if not candidates[agent]])
    if present != wanted:
        _check_one_is_current(situation, present, usable)

    groups = blocks(present, len({home_ranks[agent] for agent in present}))
    choices = [set.intersection(*(candidates[agent] for agent in group)) for group in groups]
    if not (situation.in_order or absent or len(groups) == len(present)):
        choices = [set.intersection(*candidates.values())] * len(groups)  # any rank may get any agent
    if not all(choices):
        groups = [[agent] for agent in present]
        choices = [candidates[agent] for agent in present]

    hosts = _least_crowded([homes[group[0]] for group in groups], choices, situation.homes)
    if situation.run_id and all(usable[host].run_id != situation.run_id for host in hosts):
        raise NoPlacementError("no host that can run an agent has the run's record")
    moved = [agent for group, host in zip(groups, hosts, strict=True) for agent in group if host != homes[agent]]
    return Placement(tuple(hosts), absent, tuple(moved))


def why_absent(agent: int, situation: Situation, usable: Mapping[str, Holdings]) -> str:
    """For a message about an agent that `place` left out."""
    if agent in situation.kept_away:
        return "as --absent asked"
    home = situation.homes[_home_ranks(situation)[agent]]
    if home not in usable:
        return f"no host but {home} has the data and the checkpoint"
    if agent not in usable[home].readable:
        return f"{home} cannot read {usable[home].unreadable[agent]}"
    return f"{home} has lost its run folder"


def _home_ranks(situation: Situation) -> list[int]:
    """Each agent's rank when nothing has failed."""
    return [rank for rank, block in enumerate(blocks(range(situation.agents), len(situation.homes))) for _ in block]


def _agents_with_state(situation: Situation, usable: Mapping[str, Holdings]) -> dict[str, set[int]]:
    """For each host, the agents that it has in the newest of the most complete checkpoints.

    This foresees the choice of `Checkpoints.load`, which takes the newest that has all of the job's agents. Those are
    not chosen yet, so completeness comes first: a half-written checkpoint must not make the others absent.
    """
    if not situation.has_checkpoint:
        return {host: set(range(situation.agents)) for host in usable}
    covered: dict[str, set[int]] = {}
    for held in usable.values():
        for name, agents in held.checkpoints.items():
            covered.setdefault(name, set()).update(set(agents) - set(situation.absent))
    best = max(covered, key=lambda name: (len(covered[name]), name), default="")
    return {host: set(held.checkpoints.get(best, ())) for host, held in usable.items()}


def _candidates(
    agent: int, home: str, situation: Situation, usable: Mapping[str, Holdings], with_state: Mapping[str, set[int]]
) -> set[str]:
    """The hosts that could run the agent."""
    with_data = {host for host, held in usable.items() if agent in held.readable}
    if agent in situation.absent:
        return with_data & {home}
    able = {host for host in with_data if agent in with_state[host]}
    if able or home not in usable:
        return able
    has_lost_its_disk = situation.has_checkpoint and not (usable[home].run_id or usable[home].checkpoints)
    if has_lost_its_disk:
        return set()  # if it still has its data, it can come back as any absent agent does
    return {home}  # a file is missing though no host is, which is for the job to explain


def _check_enough(situation: Situation, present: list[int], lost: list[int]) -> None:
    if lost and not situation.run_id:
        raise NoPlacementError(f"no host that is left can run {named(lost)}, or has a record of the run")
    if lost and situation.is_searching:
        raise NoPlacementError(f"no host that is left can run {named(lost)}, and --model auto needs all")
    if not present:
        raise NoPlacementError("no host that is left can run any agent")
    if lost and len(present) < situation.fewest_agents:
        raise NoPlacementError(
            f"only {len(present)} of {situation.agents} agents can run, and --min-agents is {situation.fewest_agents}"
        )


def _check_one_is_current(situation: Situation, present: list[int], usable: Mapping[str, Holdings]) -> None:
    """Agents that have all missed some loops would begin a second history, which could never join the first."""
    if not situation.has_checkpoint:
        return
    for agent in set(present) - set(situation.absent):
        if agent not in situation.returned_at:
            return
        loops = [int(name) for held in usable.values() for name, agents in held.checkpoints.items() if agent in agents]
        if max(loops, default=0) >= situation.returned_at[agent]:
            return
    raise NoPlacementError(f"only {named(present)} can run, and the newest model is with the others")


def _least_crowded(homes: list[str], choices: list[set[str]], slots: Sequence[str]) -> list[str]:
    """Each rank's host: its home if it may be, and else the one with the fewest ranks for its slots."""
    slot_counts = Counter(slots)
    load = Counter(home for home, choice in zip(homes, choices, strict=True) if home in choice)
    hosts = []
    for host, choice in zip(homes, choices, strict=True):
        if host not in choice:
            in_list_order = [name for name in slot_counts if name in choice]
            host = min(in_list_order, key=lambda name: (load[name] + 1) / slot_counts[name])
            load[host] += 1
        hosts.append(host)
    return hosts
