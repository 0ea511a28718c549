"""Which rank hosts which agents, and what each rank must then send and receive.

Rank 0 works this out for all. `hosts` is always an array with the rank of each agent.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from .graph import Graph
from .layout import Layout
from .local import BroadcastTree, Kind, LocalNetwork, Wiring
from .spectrum import influence
from .weights import Weights

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FIEDLER_DECIMALS = 9  # entries that differ only by rounding error then tie, and keep the agents' order


def in_order(agents: int, ranks: int) -> Array:
    """Each agent's rank, in blocks of consecutive numbers as `numpy.array_split` makes them."""
    block_sizes = np.full(ranks, agents // ranks)
    block_sizes[: agents % ranks] += 1
    return np.repeat(np.arange(ranks), block_sizes)


def as_before(hosts: list[int], absent: tuple[int, ...], ranks: int) -> tuple[Array, list[list[int]]] | None:
    """If there is a rank for each of those in `hosts` that has an agent left: each present agent's, and each
    rank's absent agents."""
    ranks_left, new_hosts = np.unique(np.delete(hosts, absent), return_inverse=True)
    if len(ranks_left) != ranks:
        return None
    return new_hosts, [[agent for agent in absent if hosts[agent] == rank] for rank in ranks_left.tolist()]


def crossing(graph: Graph, hosts: Array) -> int:
    """How many edges join agents on different ranks."""
    first, second = hosts[graph.edges].T
    return int(np.count_nonzero(first != second))


def fewest_crossings(graph: Graph, ranks: int) -> Array:
    """Each agent's rank: by recursive spectral bisection, unless the plain order cuts no more edges."""
    plain = in_order(graph.agents, ranks)
    if ranks in (1, graph.agents):
        return plain
    bisected = _with_agent_0_on_rank_0(_bisected(graph, plain))
    if crossing(graph, bisected) < crossing(graph, plain):
        return bisected
    return plain


def _bisected(graph: Graph, slots: Array) -> Array:
    """Each agent's rank. `slots` is ascending, and lists each rank once for every agent that it is to host."""
    from scipy.sparse import csr_array

    one_way = csr_array((np.ones(len(graph.edges)), tuple(graph.edges.T)), (graph.agents, graph.agents))
    adjacency = one_way + one_way.T
    hosts = np.empty_like(slots)

    def assign(members: Array, slots: Array) -> None:
        lowest_rank = slots[0]
        highest_rank = slots[-1]
        if lowest_rank == highest_rank:
            hosts[members] = lowest_rank
            return
        members = members[_neighbourly_order(adjacency[members][:, members])]
        cut = np.searchsorted(slots, (lowest_rank + highest_rank + 1) // 2)
        assign(members[:cut], slots[:cut])
        assign(members[cut:], slots[cut:])

    assign(np.arange(graph.agents), slots)
    return hosts


def _neighbourly_order(adjacency: "csr_array") -> Array:
    """An order of the nodes in which neighbours are near each other."""
    from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee

    if adjacency.shape[0] > limits.DENSE_AGENTS:
        return reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    fiedler_vector = np.linalg.eigh(laplacian(adjacency.toarray())).eigenvectors[:, 1]
    return np.argsort(fiedler_vector.round(FIEDLER_DECIMALS), kind="stable")


def _with_agent_0_on_rank_0(hosts: Array) -> Array:
    """Let rank 0 and the rank of agent 0 trade their agents."""
    traded = hosts.copy()
    traded[hosts == 0] = hosts[0]
    traded[hosts == hosts[0]] = 0
    return traded


def kind_of(layout: Layout) -> Kind:
    """The strongest guarantee that the weights give."""
    if not all(weights.balanced for weights in layout.cycle):
        return "directed"
    if layout.spectrum.interval is None:
        return "balanced"
    return "symmetric"


class _RankRound(NamedTuple):
    """One rank's part of one round."""

    wiring: Wiring
    column_agents: Array  # the agent behind each of the wiring's columns


class _Flood(NamedTuple):
    """For every agent: from whom, and in which round, it first hears of a message that starts at agent 0."""

    parents: Array
    arrivals: Array


def local_networks(layout: Layout, hosts: Array, absent: tuple[int, ...] = ()) -> list[LocalNetwork]:
    """Each rank's view of the network. The layout's nodes are the agents that are not `absent`."""
    numbers = np.delete(np.arange(len(hosts) + len(absent)), absent)
    ranks = int(hosts.max()) + 1
    kind = kind_of(layout)
    flood = _flood(layout)
    influences = influence(layout.cycle[0]) if kind == "directed" else np.ones(len(hosts))
    split_rounds = [_split_round(weights, hosts, ranks) for weights in layout.cycle]
    arc_counts = [len(weights.graph.arcs) for weights in layout.cycle]
    found = []
    for rank in range(ranks):
        own = np.flatnonzero(hosts == rank)
        rounds = [parts[rank] for parts in split_rounds]
        network = LocalNetwork(
            agents=numbers[own],
            agent_count=len(hosts),
            wirings=[part.wiring for part in rounds],
            spectrum=layout.spectrum,
            kind=kind,
            influence=influences[own],
            tree=_broadcast_tree(flood, own, rounds),
            arc_counts=arc_counts,
            absent=absent,
        )
        found.append(network)
    return found


def _split_round(weights: Weights, hosts: Array, ranks: int) -> list[_RankRound]:
    """Give each rank the arcs that end at its agents, and the messages that it sends and receives."""
    graph = weights.graph
    arcs = graph.arcs
    degrees = graph.degrees
    senders, receivers = arcs.T
    message_to, message_from, message_agent = _messages(arcs, hosts).T
    parts = []
    for rank, arriving in enumerate(_arriving_arcs(arcs, hosts, ranks)):
        own = np.flatnonzero(hosts == rank)
        inbound = message_to == rank
        outbound = message_from == rank
        column_agents = np.concatenate([own, message_agent[inbound]])
        column_of = np.zeros(graph.agents, int)
        column_of[column_agents] = np.arange(len(column_agents))
        wiring = Wiring(
            sources=_count_by_rank(message_from[inbound]),
            destinations=_count_by_rank(message_to[outbound]),
            outgoing=column_of[message_agent[outbound]],
            degrees=degrees[own],
            rows=column_of[receivers[arriving]],
            columns=column_of[senders[arriving]],
            weights=weights.values[arriving],
            edges=arriving % max(len(graph.edges), 1),  # `Graph.arcs` lists the edges, and then the same reversed
            ends=arcs[arriving],
            edge_count=len(graph.edges),
        )
        parts.append(_RankRound(wiring, column_agents))
    return parts


def _arriving_arcs(arcs: Array, hosts: Array, ranks: int) -> list[Array]:
    """For each rank, the numbers of the arcs that end at its agents, in the order of receiver and then sender."""
    senders, receivers = arcs.T
    order = np.lexsort((senders, receivers, hosts[receivers]))
    rank_starts = np.searchsorted(hosts[receivers[order]], np.arange(1, ranks))
    return np.split(order, rank_starts)


def _messages(arcs: Array, hosts: Array) -> Array:
    """Sorted rows of [receiving rank, sending rank, agent], one for each vector that MPI must carry.

    A vector goes to another rank once, however many agents there need it.
    """
    senders, receivers = arcs[hosts[arcs[:, 0]] != hosts[arcs[:, 1]]].T
    with_repeats = np.column_stack([hosts[receivers], hosts[senders], senders])
    distinct = set(map(tuple, with_repeats.tolist()))
    return np.array(sorted(distinct), int).reshape(-1, 3)


def _count_by_rank(ranks: Array) -> dict[int, int]:
    return {rank: int(count) for rank, count in enumerate(np.bincount(ranks)) if count}


def _flood(layout: Layout) -> _Flood:
    """Go through the cycle again and again, while every agent that has the message passes it on."""
    agents = layout.graph.agents
    cycle_arcs = [weights.graph.arcs.T.copy() for weights in layout.cycle]
    parents = np.zeros(agents, int)
    arrivals = np.full(agents, -1)
    reached = np.arange(agents) == 0
    round_number = 0
    while not reached.all():
        senders, receivers = cycle_arcs[round_number % len(cycle_arcs)]
        informing = np.flatnonzero(reached[senders] & ~reached[receivers])
        informed = receivers[informing]
        parents[informed] = senders[informing]
        arrivals[informed] = round_number
        reached[informed] = True
        round_number += 1
    return _Flood(parents, arrivals)


def _broadcast_tree(flood: _Flood, own: Array, rounds: list[_RankRound]) -> BroadcastTree:
    """One rank's part of the flood. A parent's column is the one that it has in the round of the arrival."""
    column_of = [{agent: column for column, agent in enumerate(part.column_agents.tolist())} for part in rounds]
    parent_columns = []
    for agent in own:
        phase = flood.arrivals[agent] % len(rounds)
        parent_columns.append(column_of[phase][flood.parents[agent]])
    return BroadcastTree(np.array(parent_columns), flood.arrivals[own], depth=int(flood.arrivals.max()) + 1)
