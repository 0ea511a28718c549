"""Graphs that change each round, as the weights of one cycle of rounds."""

import re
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
    rounds, stride = [], 1
    for factor in _factors(len(members), largest) or ():
        firsts = (at for at in range(len(members)) if at // stride % factor == 0)
        groups = (members[at : at + stride * factor : stride] for at in firsts)
        rounds.append({pair: 1 / factor for group in groups for pair in combinations(group, 2)})
        stride *= factor
    return rounds


def _side_by_side(*plans: list[Round]) -> list[Round]:
    return [{edge: w for part in parts if part for edge, w in part.items()} for parts in zip_longest(*plans)]


def _simple_base(agents: int, degree: int) -> list[Round]:
    """The Simple Base-(k+1) graph.

    Each digit of n in base k + 1 is a block of that many equal sub-blocks. Every block averages itself. Then, from
    the largest down, a block trades with all later agents just enough to give each of its sub-blocks the mean of
    all, which the sub-block then shares out.
    """
    radix = degree + 1
    if _factors(agents, radix) is not None:
        return _cube(range(agents), radix)
    blocks, start = [], 0
    while start < agents:
        size = max(radix**power for power in range(agents.bit_length()) if radix**power <= agents - start)
        end = start + (agents - start) // size * size
        blocks.append([range(first, first + size) for first in range(start, end, size)])
        start = end
    opening = _side_by_side(*(_cube(range(block[0].start, block[-1].stop), radix) for block in blocks))
    trades = []
    for number, block in enumerate(blocks[:-1]):
        later, weight = range(block[-1].stop, agents), len(block[0]) / (agents - block[0].start)
        trade = {pair: weight for part in block for pair in zip(part, later, strict=False)}
        trades.append([*[Round()] * number, trade, *_side_by_side(*(_cube(part, radix) for part in block))])
    return opening + _side_by_side(*trades)


def _shifted(plan: list[Round], offset: int) -> list[Round]:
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
    within = _side_by_side(*(_shifted(first_group, start) for start in range(0, agents, group_size)))
    across = _side_by_side(*(_cube(range(member, agents, group_size), radix) for member in range(group_size)))
    return min(simple, within + across, key=len)


def _base_edges(agents: int, degree: int) -> float:
    """Roughly, over a whole cycle. It counts where the degree is large, and then the largest groups have most."""
    group_sizes = _factors(agents, degree + 1)
    if group_sizes is None:
        return agents * degree / 2
    return agents * sum(size - 1 for size in group_sizes) / 2


def build_cycle(topology: str, agents: int | None, edge_bytes: int = 0) -> list[Weights] | None:
    """None if the topology is not one that changes. It is refused unless there are `edge_bytes` for each edge."""
    if topology == "one-peer":
        count = sized(topology, agents)
        return [equal_shares(circulant(count, [step], directed=True)) for step in powers_of_two(count) or [1]]
    if not re.fullmatch(r"base(:[^./]*)?", topology):
        return None
    if not (match := re.fullmatch(r"base:([1-9]\d*)", topology)):
        raise InputError(f"--topology {topology} needs the most neighbours in a round, as in base:1.")
    count = sized(topology, agents)
    check_edges_fit(topology, _base_edges(count, int(match[1])), edge_bytes)
    return [
        Weights.on_edges(Graph.of(count, list(edges)), np.array([edges[edge] for edge in sorted(edges)], float))
        for edges in _base(count, int(match[1])) or [Round()]
    ]
