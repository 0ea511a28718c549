"""Checking that ranks run where the user's list of hosts says. Elsewhere they would get another site's file."""

import os
import socket
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError

if TYPE_CHECKING:
    from .team import Team  # which would load numpy

HOSTS = "DESTRESS_HOSTS"  # the environment variable with each rank's host, with commas between
DOING = "checking where the ranks run"


class _Location(NamedTuple):
    """Where one rank should run, and where it does."""

    listed: str
    actual: str
    matches: bool


def is_this_host(name: str) -> bool:
    """By its name, or else because one of its addresses is this host's own. Nothing is sent to it."""
    full_name = socket.gethostname().lower()
    short_name, _, _ = full_name.partition(".")
    if name.lower() in (full_name, short_name):
        return True
    with suppress(OSError):
        for family, _, _, _, address in socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM):
            with suppress(OSError), socket.socket(family) as probe:
                probe.bind(address)
                return True
    return False


def check_placement(team: "Team") -> None:
    """Refuse the job if a rank is not on its listed host, if there is a list."""
    host_list = team.broadcast(os.environ.get(HOSTS), str | None, DOING)
    if not host_list:
        return
    hosts = host_list.split(",")
    if len(hosts) != team.size:
        raise team.agreed(InputError(f"the list of hosts has {len(hosts)} ranks, but the job has {team.size}."))
    listed = hosts[team.rank]
    locations = team.gather(_Location(listed, socket.gethostname(), is_this_host(listed)), _Location, DOING)

    # A name that no host answers to, such as an alias of ssh's, proves nothing. One that another host answers to does.
    unmatched = {location.listed for location in locations if not location.matches}
    answered_here = {name for name in unmatched if is_this_host(name)}
    answered = set().union(*team.gather(answered_here, set[str], DOING))
    for rank, location in enumerate(locations):
        if not location.matches and location.listed in answered:
            message = (
                f"rank {rank} runs on {location.actual}, but the list of hosts puts it on {location.listed}. "
                "The launcher did not keep the list's order; leave any options for mapping ranks out of MPIRUN."
            )
            raise team.agreed(InputError(message))
