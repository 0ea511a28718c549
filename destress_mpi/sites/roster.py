"""From a site's own options to its part in the run, before it has spoken to anybody."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError, listing
from ..importing import names_factory
from ..job import resume
from ..job.opening import as_recorded
from ..job.request import Request
from ..job.wiring import planned_graph
from ..network.topology import HUBS, names_file
from ..options import Options, agent_numbers
from ..options.reading import PATH_OPTIONS
from ..storage.folder import RunFolder
from .cards import Card, Key, read_cards, read_key
from .frames import Terms
from .terms import as_terms, common_terms, digest

RUNS = Path("runs")


@dataclass(frozen=True)
class Roster:
    """The sites of one job. A rank is a place in `present`, and an agent one in `cards`."""

    key: Key
    cards: list[Card]
    present: list[Card]
    neighbours: list[list[int]]  # of each rank
    request: Request  # as the job is to get it
    terms: Terms

    @property
    def rank(self) -> int:
        return self.present.index(self.key.card)

    @property
    def own_neighbours(self) -> list[Card]:
        return [self.present[rank] for rank in self.neighbours[self.rank]]


def draw_up(request: Request) -> Roster:
    """What is wrong at this site alone shows here, where it ends nobody else's run."""
    asked = request.options
    key = read_key(Path(str(asked.key)))
    cards = read_cards(Path(str(asked.sites)), key)
    names = [card.name for card in cards]
    if asked.agents not in (None, len(cards)):
        raise InputError(f"--agents is {asked.agents}, but each of the {len(cards)} sites is one agent. Leave it out.")
    options = replace(
        asked,
        sites=None,
        key=None,
        agents=len(cards),
        data="arrays" if request.arrays else asked.data,
        absent=_absent_agents(asked.absent, names),
        out=_folder(request, key.card.name),
    )
    options = _with_recorded(options, request, names)
    if options.standard_errors is None:  # Their sums can hold whole rows, so --tune may not choose them.
        options = replace(options, standard_errors=False)
    _check_files_exist(options, request)

    absent = agent_numbers(options.absent)
    present = [card for agent, card in enumerate(cards) if agent not in absent]
    if key.card not in present:
        raise InputError(f"--absent names this site, {key.card.name}. To take it back, all give --absent none.")
    for card in present:
        card.check_dates()
    if len(present) > 1 and not any(card.address for card in present):
        raise _needs_address(f"none of {listing(card.name for card in present)} has an address", "One")
    if not (options.topology or names_file(options.weights)):
        options = replace(options, topology=_every_possible_edge(cards))
    neighbours = _neighbours(options, present)

    given = set(request.given) - {"sites", "key"}
    request = replace(request, options=options, given=given, default_folder=False, sites=names)
    terms = common_terms(cards) | as_terms(as_recorded(request).terms())
    terms["--absent"] = ",".join(names[agent] for agent in absent) or "none"
    terms["the graph"] = digest([repr(neighbours).encode()])
    return Roster(key, cards, present, neighbours, request, terms)


def _absent_agents(absent: str | None, names: list[str]) -> str | None:
    if absent in (None, "none"):
        return absent
    agents = []
    for item in str(absent).split(","):
        if not (item in names or item.isdecimal()):
            raise InputError(f"--absent names {item}, but the sites are {listing(names, 20)}.")
        agents.append(item if item.isdecimal() else str(names.index(item)))
    return ",".join(agents)


def _folder(request: Request, name: str) -> str | None:
    """By default a new one with the site's name. So --resume can find it, and several sites can share a machine."""
    options = request.options
    if options.out or not request.default_folder:
        return options.out
    earlier = sorted(RUNS.glob(f"????????-??????-{name}"))
    if options.resume and earlier:
        return str(earlier[-1])
    return str(RUNS / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}")


def _with_recorded(options: Options, request: Request, names: list[str]) -> Options:
    """On --resume, what the command leaves out is as the site's own run folder has it."""
    record = None
    if options.out:
        folder = RunFolder(options.out, options.resume)
        folder.release()
        record = folder.record
    if not record:
        return options
    resume.check_sites(options, record, names)
    given = {*request.given, "out"} - {"sites", "key"}
    return resume.inherit(options, given, record, ranks=1).asked


def _check_files_exist(options: Options, request: Request) -> None:
    """Before the meeting, so that the others go on waiting while a slip in a path is corrected."""
    if request.arrays or options.data == "digits" or names_factory(options.data):
        return
    for path in filter(None, (getattr(options, name) for name in PATH_OPTIONS)):
        is_pattern = any(sign in path for sign in "{*?[:")
        if not (is_pattern or os.path.exists(path)):
            raise InputError(f"{path} does not exist.")


def _every_possible_edge(cards: list[Card]) -> str:
    hubs = [str(agent) for agent, card in enumerate(cards) if card.address]
    return "complete" if len(hubs) == len(cards) else HUBS + ",".join(hubs)


def _neighbours(options: Options, present: list[Card]) -> list[list[int]]:
    neighbours: list[set[int]] = [set() for _ in present]
    for one, other in planned_graph(options).edges.tolist():
        if not (present[one].address or present[other].address):
            pair = f"{present[one].name} and {present[other].name}"
            raise _needs_address(
                f"--topology {options.topology} joins {pair}, but neither has an address", "One of them"
            )
        neighbours[one].add(other)
        neighbours[other].add(one)
    return [sorted(ranks) for ranks in neighbours]


def _needs_address(cause: str, who: str) -> InputError:
    return InputError(f"{cause}. {who} needs one: it runs `destress-mpi key NAME --address HOST:PORT` for a new card.")
