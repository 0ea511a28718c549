"""The built-in graphs, and the choice between one of them and a file."""

import math
import os
import re
from collections.abc import Callable, Sequence

import numpy as np

from .. import limits
from ..arrays import Array, Stream, generator
from ..errors import InputError, listing
from .graph import Graph

ER_PROBABILITY = 0.3  # of an edge, unless the topology gives one; that of the paper's experiments
DEFAULT = f"er:{ER_PROBABILITY}"
ER_DRAWS = 300  # a probability that gives no connected graph in this many draws is refused as too low
GRID_ASPECT = 3  # the most columns for each row, in a grid whose shape is not given
HUBS = "hubs:"  # and the numbers of the agents that have an edge to every other
HUB_LIST = HUBS + r"(\d{1,9}(,\d{1,9})*)"
GRID_SHAPE = r"grid:(\d+)[xX](\d+)"


def _grid_columns(agents: int) -> int:
    """Those of the squarest rectangle. If that is too long and thin, those of a square whose last row is short."""
    side = math.isqrt(agents)
    rows = max(count for count in range(1, side + 1) if agents % count == 0)
    columns = agents // rows
    if columns <= GRID_ASPECT * rows:
        return columns
    return math.ceil(agents / side)


def _grid(agents: int, columns: int) -> Graph:
    """The agents are numbered row by row."""
    across = [(i, i + 1) for i in range(agents - 1) if (i + 1) % columns]
    down = [(i, i + columns) for i in range(agents - columns)]
    return Graph.of(agents, across + down)


def powers_of_two(agents: int) -> list[int]:
    """Those below the number of agents."""
    return [2**k for k in range((agents - 1).bit_length())]


def circulant(agents: int, offsets: Sequence[int], directed: bool = False) -> Graph:
    """The agents stand in a circle, and each is joined to those that are these offsets further on."""
    pairs = [(i, (i + offset) % agents) for i in range(agents) for offset in offsets]
    return Graph.of(agents, pairs, directed=directed)


def _hypercube(agents: int) -> Graph:
    """Two agents are neighbours if their numbers differ in one bit."""
    return Graph.of(agents, [(i, i ^ bit) for i in range(agents) for bit in powers_of_two(agents) if i & bit])


def _with_hubs(topology: str, agents: int, hubs: list[int]) -> Graph:
    if max(hubs) >= agents:
        raise InputError(f"{topology} names agent {max(hubs)}, but the agents are 0 to {agents - 1}.")
    return Graph.of(agents, [(hub, agent) for hub in hubs for agent in range(agents)])


def _connected_draw(agents: int, probability: float, seed: int) -> Graph | None:
    """The first connected Erdős-Rényi graph that the seed draws."""
    rng = generator(seed, Stream.GRAPH)

    def edges_to_later_agents(agent: int) -> Array:
        first = agent + 1
        chosen = first + np.flatnonzero(rng.random(agents - first) < probability)
        return np.column_stack([np.full_like(chosen, agent), chosen])

    for _ in range(ER_DRAWS):
        graph = Graph.of(agents, np.concatenate([edges_to_later_agents(agent) for agent in range(agents)]))
        if len(graph.parts()) == 1:
            return graph
    return None


def _erdos_renyi(agents: int, probability: float, seed: int) -> Graph:
    graph = _connected_draw(agents, probability, seed)
    if graph:
        return graph
    advised = min(1, 2 * math.log(agents) / agents)  # twice the threshold above which such graphs are connected
    raise InputError(
        f"er:{probability:g} gave a disconnected graph on {agents} agents in each of {ER_DRAWS} draws. "
        f"Raise the probability, to about {advised:.2g}."
    )


# The topologies that need only the number of agents.
FAMILIES: dict[str, Callable[[int], Graph]] = {
    "grid": lambda agents: _grid(agents, _grid_columns(agents)),
    "path": lambda agents: _grid(agents, columns=agents),
    "ring": lambda agents: circulant(agents, [1]),
    "star": lambda agents: Graph.of(agents, [(0, i) for i in range(agents)]),
    "complete": lambda agents: Graph.of(agents, np.column_stack(np.triu_indices(agents, 1))),
    "exponential": lambda agents: circulant(agents, powers_of_two(agents)),
    "hypercube": _hypercube,
    "directed-ring": lambda agents: circulant(agents, [1], directed=True),
    "directed-exponential": lambda agents: circulant(agents, powers_of_two(agents), directed=True),
}


def check_size(name: str, nodes: int, agents: int | None = None) -> None:
    """Refuse a graph that is empty or too large, or that has not one node for each of the job's agents."""
    if not 1 <= nodes <= limits.AGENTS:
        raise InputError(f"{name} has {nodes:,} nodes; a graph needs from 1 to {limits.AGENTS:,}.")
    if agents is not None and nodes != agents:
        raise InputError(
            f"{name} has {nodes} nodes but the job has {agents} agents. Give --agents {nodes}, or start it with "
            f"`mpirun -n {nodes}`."
        )


def sized(topology: str, agents: int | None) -> int:
    """The agents of a topology that has no size of its own."""
    if agents is None:
        raise InputError(f"the topology {topology} comes in any size. Add --agents N.")
    check_size(topology, agents)
    return agents


def check_connected(name: str, graph: Graph) -> None:
    """Refuse a graph in which some agent cannot reach some other."""
    if graph.directed:
        _check_strongly_connected(name, graph)
        return
    parts = graph.parts()
    if len(parts) > 1:
        smallest = min(parts, key=len)
        apart = listing(graph.names[agent] for agent in sorted(smallest))
        raise InputError(
            f"{name} is disconnected: it has {len(parts)} separate parts, and the smallest holds {apart}. "
            "Add edges that join them."
        )


def _check_strongly_connected(name: str, graph: Graph) -> None:
    """It is enough that agent 0 can reach all, and that all can reach agent 0."""
    for backwards in (False, True):
        parts = graph.parts(backwards)
        if len(parts) == 1:
            continue
        source = graph.names[0]
        target = graph.names[parts[1][0]]
        if backwards:
            source, target = target, source
        raise InputError(
            f"{name} is not strongly connected: no path leads from {source} to {target}. Add edges, or leave out "
            "--directed."
        )


def _er_probability(topology: str) -> float | None:
    """None if it names no Erdős-Rényi graph."""
    family, _, detail = topology.partition(":")
    if family != "er" or not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e-\d+)?|", detail):
        return None
    probability = float(detail or ER_PROBABILITY)
    if not 0 < probability <= 1:
        raise InputError(f"the probability in {topology} must be above 0 and at most 1.")
    return probability


def dense_edges(topology: str, agents: int | None) -> float:
    """The edges to expect of a built-in graph whose edges grow as the square of its agents; 0 for any other."""
    share = 1.0 if topology == "complete" else _er_probability(topology)
    if share is None:
        return 0
    return share * math.comb(sized(topology, agents), 2)


def _built_in(topology: str, agents: int | None, seed: int) -> Graph | None:
    """None if the topology is not the name of a built-in, fixed graph."""
    shape = re.fullmatch(GRID_SHAPE, topology)
    if shape:
        rows, columns = map(int, shape.groups())
        check_size(topology, rows * columns, agents)
        return _grid(rows * columns, columns)
    hubs = re.fullmatch(HUB_LIST, topology)
    if hubs:
        return _with_hubs(topology, sized(topology, agents), list(map(int, hubs[1].split(","))))
    if topology in FAMILIES:
        return FAMILIES[topology](sized(topology, agents))
    probability = _er_probability(topology)
    if probability is not None:
        return _erdos_renyi(sized(topology, agents), probability, seed)
    return None


def is_built_in(topology: str) -> bool:
    """Whether it names a built-in, fixed graph."""
    has_numbers = re.fullmatch(f"{GRID_SHAPE}|{HUB_LIST}", topology) or _er_probability(topology) is not None
    return topology in FAMILIES or bool(has_numbers)


def names_file(value: str | None) -> bool:
    """Whether a value of --topology or --weights does."""
    if value is None or re.fullmatch(r"fdla|metropolis|one-peer|base:\d+", value):
        return False
    return not is_built_in(value)


def built_anew(topology: str, agents: int, seed: int, notes: list[str]) -> Graph | None:
    """A built-in, fixed graph for fewer agents than it was chosen for; None for any other topology."""
    if topology.startswith(HUBS):  # its hubs stay the same agents
        return None
    shape = re.fullmatch(GRID_SHAPE, topology)
    if shape:
        return _grid(agents, columns=int(shape[2]))
    probability = _er_probability(topology)
    if probability is None:
        return _built_in(topology, agents, seed)
    graph = _connected_draw(agents, probability, seed)
    if graph:
        return graph
    while graph is None:
        probability = min(1.0, 2 * probability)
        graph = _connected_draw(agents, probability, seed)
    notes.append(f"{topology} does not connect as few as {agents} agents, so they have er:{probability:g}")
    return graph


def build_graph(
    topology: str,
    agents: int | None,
    seed: int = 0,
    directed: bool = False,
    notes: list[str] | None = None,
    earlier_reading: tuple[str, ...] = (),
) -> Graph:
    """A connected graph. `agents` may be None where the topology has its own size; `notes` gets what was guessed."""
    graph = _built_in(topology, agents, seed)
    if graph:
        if directed and not graph.directed:
            raise InputError(f"--directed applies to a graph file. {topology} has no directions; try directed-ring.")
        return graph
    if not os.path.exists(topology):
        raise InputError(
            f"--topology {topology} is neither a file nor one of er:P, grid:RxC, {', '.join(FAMILIES)}, base:K, "
            "hubs:I,J, one-peer."
        )
    from .files.reading import read_graph

    graph = read_graph(topology, directed, [] if notes is None else notes, earlier_reading)
    check_size(topology, graph.agents, agents)
    check_connected(topology, graph)
    return graph
