"""Graphs that change each round, as the weights of one cycle of rounds."""

import re
from collections.abc import Iterable
from functools import cache
from itertools import combinations, zip_longest

import numpy as np

from ..errors import InputError
from .graph import Graph, check_edges_fit
from .topology import circulant, powers_of_two, sized
from .weights import Weights, equal_shares

Round = dict[tuple[int, int], float]  # the weight of each edge [i, j] with i < j


@cache
def _factors(size: int, largest: int) -> tuple[int, ...] | None:
    """The fewest factors of at most `largest`, the large ones first; None if there are no such."""
    if size == 1:
        return ()
    choices = []
    for factor in range(min(size, largest), 1, -1):
        if size % factor == 0:
            others = _factors(size // factor, largest)
            if others is not None:
                choices.append((factor, *others))
    return min(choices, key=len, default=None)


def _cube(members: range, largest: int) -> list[Round]:
    """Number the members in a mixed radix. In round l, those who differ only in digit l take their mean."""
    rounds = []
    stride = 1
    for factor in _factors(len(members), largest) or ():
        with_digit_0 = (index for index in range(len(members)) if index // stride % factor == 0)
        groups = (members[first : first + stride * factor : stride] for first in with_digit_0)
        rounds.append({pair: 1 / factor for group in groups for pair in combinations(group, 2)})
        stride *= factor
    return rounds


def _side_by_side(plans: Iterable[list[Round]]) -> list[Round]:
    """Run plans for separate agents at the same time, for as long as the longest takes."""
    rounds = []
    for parts in zip_longest(*plans, fillvalue=Round()):
        rounds.append({edge: weight for part in parts for edge, weight in part.items()})
    return rounds


def _digit_blocks(agents: int, radix: int) -> list[list[range]]:
    """A block for each nonzero digit of n in this radix, the highest first: that many sub-blocks of its place value."""
    blocks = []
    start = 0
    while start < agents:
        left = agents - start
        size = 1
        while size * radix <= left:
            size *= radix
        end = start + left // size * size
        blocks.append([range(first, first + size) for first in range(start, end, size)])
        start = end
    return blocks


def _simple_base(agents: int, degree: int) -> list[Round]:
    """The Simple Base-(k+1) graph.

    Each digit of n in base k + 1 is a block of that many equal sub-blocks. Every block averages itself. Then, from
    the largest down, a block trades with all later agents just enough to give each of its sub-blocks the mean of
    all, which the sub-block then shares out.
    """
    radix = degree + 1
    if _factors(agents, radix) is not None:
        return _cube(range(agents), radix)
    blocks = _digit_blocks(agents, radix)
    opening = _side_by_side(_cube(range(block[0].start, block[-1].stop), radix) for block in blocks)
    trades = []
    for number, block in enumerate(blocks[:-1]):
        later_agents = range(block[-1].stop, agents)
        weight = len(block[0]) / (agents - block[0].start)
        waiting = [Round() for _ in range(number)]  # for the earlier blocks' trades
        trade = {pair: weight for sub_block in block for pair in zip(sub_block, later_agents, strict=False)}
        sharing_out = _side_by_side(_cube(sub_block, radix) for sub_block in block)
        trades.append([*waiting, trade, *sharing_out])
    return opening + _side_by_side(trades)


def _shifted(plan: list[Round], offset: int) -> list[Round]:
    """The same plan for the agents whose numbers are higher by `offset`."""
    return [{(i + offset, j + offset): weight for (i, j), weight in edges.items()} for edges in plan]


def _base(agents: int, degree: int) -> list[Round]:
    """The Base-(k+1) graph of Takezawa et al. (arXiv:2305.11420).

    Write n = p q, where p has no prime factor above k + 1 and q has none up to it. Each of p groups of q agents
    averages itself by the simple graph, and then cubes average across the groups. Where that saves no round, the
    simple graph on all agents is taken.
    """
    radix = degree + 1
    simple = _simple_base(agents, degree)
    groups = max(part for part in range(1, agents + 1) if agents % part == 0 and _factors(part, radix) is not None)
    group_size = agents // groups
    if groups == 1 or group_size == 1:
        return simple
    first_group = _simple_base(group_size, degree)
    within = _side_by_side(_shifted(first_group, start) for start in range(0, agents, group_size))
    across = _side_by_side(_cube(range(member, agents, group_size), radix) for member in range(group_size))
    return min(simple, within + across, key=len)


def _base_edges(agents: int, degree: int) -> float:
    """Roughly the edges of a whole cycle. They matter only at a large degree, where the largest groups have most."""
    group_sizes = _factors(agents, degree + 1)
    if group_sizes is None:
        return agents * degree / 2
    return agents * sum(size - 1 for size in group_sizes) / 2


def _round_weights(agents: int, edges: Round) -> Weights:
    in_order = sorted(edges)  # as `Graph` keeps them
    return Weights.on_edges(Graph.of(agents, in_order), np.array([edges[edge] for edge in in_order], float))


def _one_peer_cycle(agents: int) -> list[Weights]:
    """In round l, each agent sends to the one whose number is 2^l higher."""
    offsets = powers_of_two(agents) or [1]  # a single agent still needs a round
    return [equal_shares(circulant(agents, [offset], directed=True)) for offset in offsets]


def build_cycle(topology: str, agents: int | None, edge_bytes: int = 0) -> list[Weights] | None:
    """None if the topology is not one that changes. It is refused unless there are `edge_bytes` for each edge."""
    if topology == "one-peer":
        return _one_peer_cycle(sized(topology, agents))
    if not re.fullmatch(r"base(:[^./]*)?", topology):  # with a dot or a slash, it names a file
        return None
    match = re.fullmatch(r"base:([1-9]\d*)", topology)
    if not match:
        raise InputError(f"--topology {topology} needs the most neighbours in a round, as in base:1.")
    count = sized(topology, agents)
    degree = int(match[1])
    check_edges_fit(topology, _base_edges(count, degree), edge_bytes)
    rounds = _base(count, degree) or [Round()]  # a single agent still needs a round
    return [_round_weights(count, edges) for edges in rounds]
