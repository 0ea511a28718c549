"""Refusing to resume on other rows, and finding the sites whose rows they are."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ..data.shard import Shard
from ..errors import InputError, listing
from ..options import Options
from ..options.reading import PATH_OPTIONS
from ..progress import Reporter
from ..storage.attendance import named
from ..training.gossip import Network
from .loading import load
from .opening import Job, stored_findings
from .resume import needs_all_agents, refusal

Checksums = Mapping[int, int]  # of the agents that are present, by their numbers


def check_data(job: Job, network: Network, checksums_of: Callable[[Job, Shard], Checksums], found: Checksums) -> None:
    """`found` are this job's checksums, and `checksums_of` gives those of its rows if they are loaded otherwise."""
    changed = _changed(job, found)
    if not changed:
        return
    options = job.options
    if options.absent and not job.pooled.is_complete:
        cause = f"agent {changed[0]} gets other rows without them, or its data changed"
        raise job.team.agreed(needs_all_agents(options, cause))
    if not job.request.own_data:
        raise job.team.agreed(
            refusal(options, f"the data changed: there are other rows in {_files(options, [0])} than before")
        )

    # One site's change moves the pooled scaling, and with it every site's rows. With the first scaling, only its own.
    assert job.copies
    stored = stored_findings(job.copies)
    if "schema" in stored and not options.absent and len(changed) > 1:
        quiet = replace(job, reporter=Reporter(), pooled=stored)
        try:
            changed = _changed(job, checksums_of(quiet, load(quiet, network).shard)) or changed
        except InputError as error:  # such as a class that the run does not have
            raise job.team.agreed(refusal(options, f"the data changed: {str(error).partition('. ')[0]}")) from error
    where = "" if job.request.arrays or job.request.sites else f" in {_files(options, changed)}"
    names = named(changed, job.request.sites)
    who = f"{names} has" if len(changed) == 1 else f"some or all of {names} have"
    raise job.team.agreed(refusal(options, f"the data changed: {who} other rows{where} than before"))


def _changed(job: Job, checksums: Checksums) -> list[int]:
    earlier = job.earlier
    return [agent for agent, checksum in checksums.items() if earlier and checksum != earlier.data[agent]]


def _files(options: Options, agents: list[int]) -> str:
    patterns = filter(None, (getattr(options, name) for name in PATH_OPTIONS))
    paths = (pattern.replace("{rank}", str(agent)) for pattern in patterns for agent in agents)
    return listing(dict.fromkeys(paths))
