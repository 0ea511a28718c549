"""Edge lists and adjacency lists, and telling one from the other."""

import re
from typing import NamedTuple

from ...errors import InputError, listing
from ...formats.cells import NumberFormat
from ...formats.dialect import Row
from ...formats.spelling import class_name, fold

_FIRST_END = r"from|source|src|start|origin|head"
_SECOND_END = r"to|target|dst|dest|destination|end|tail"
_PAIRED = r"(node|vertex|id|site|agent|rank|n|v)[ _]?"


class Links(NamedTuple):
    nodes: set[str]
    pairs: list[tuple[str, str]]


def _node(cell: str) -> str:
    return class_name(float(cell)) if re.fullmatch(r"\d+\.\d+([eE][-+]\d+)|\d+\.0+", cell) else cell


def header_ends(cells: list[str]) -> tuple[int, int] | None:
    """Which two columns hold an edge's ends, if the cells are column names that say so."""
    words = [fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", cell)) for cell in cells]
    for first, second in ((_FIRST_END, _SECOND_END), (_PAIRED + "(1|a)$", _PAIRED + "(2|b)$"), ("u$", "v$")):
        ends = [
            next((at for at, word in enumerate(words) if re.match(rf"({end})(\b|node|id|person)", word)), None)
            for end in (first, second)
        ]
        if ends[0] is not None and ends[1] is not None:
            return ends[0], ends[1]
    return None


def has_header(rows: list[Row]) -> bool:
    return any(header_ends(cells) for _, cells in rows[:10])


def _recurs(cells: list[str], later: list[Row], ends: tuple[int, int]) -> bool:
    named = {cells[at] for at in ends}
    return any(named & set(other) for _, other in later)


def _top(rows: list[Row]) -> tuple[int, tuple[int, int], bool]:
    """The first row of data, the columns of the ends, and whether a header said which those are."""
    for at, (_, cells) in enumerate(rows[:10]):
        if (found := header_ends(cells)) and rows[at + 1 :] and not _recurs(cells, rows[at + 1 :], found):
            return at + 1, found, True
    # An edge that touches no other could not be part of a connected graph, so such a first row is a header.
    start = 0
    while start < min(10, len(rows) - 1) and not rows[start][1][0].rstrip(":").isdecimal():
        cells, later = rows[start][1], rows[start + 1 :]
        numbered = all(other[0].isdecimal() for _, other in later[-20:])
        if len(cells) > 1 and (_recurs(cells, later, (0, 1)) or not numbered):
            break
        start += 1
    return start, (0, 1), False


def _counts(rows: list[Row]) -> int:
    """How many of the first rows only say how many nodes and edges follow."""
    for skipped in (2, 1):
        head, rest = [cell for _, cells in rows[:skipped] for cell in cells], rows[skipped:]
        nodes, edges = str(len({cell for _, cells in rest for cell in cells[:2]})), str(len(rest))
        if len(rest) > 1 and head in ([nodes, edges], [nodes, nodes, edges]) and (skipped == 1 or len(rows[0][1]) == 1):
            return skipped
    return int(len(rows) > 2 and rows[0][1] in ([nodes], [edges]) and len(rows[1][1]) > 1)


def _as_adjacency_list(rows: list[Row]) -> Links | None:
    """If each line is a node of its own and then its neighbours, and the lines cannot well be edges."""
    table = [[_node(word) for cell in cells for word in re.split(r":\s+|:$", cell) if word] for _, cells in rows]
    marked = all(re.search(r":(\s|$)", cells[0]) for _, cells in rows)
    if not all(table) or len({cells[0] for cells in table}) < len(table) or ({*map(len, table)} == {2} and not marked):
        return None
    pairs, nodes = (
        [(cells[0], other) for cells in table for other in cells[1:]],
        {n for cells in table for n in cells[:2]},
    )
    mutual = set(pairs) == {pair[::-1] for pair in pairs}
    uneven = len({*map(len, table)}) > 1 and all(other in nodes for _, other in pairs)
    simple = len(set(pairs)) == len(pairs) and all(one != other for one, other in pairs)
    return Links(nodes | {other for _, other in pairs}, pairs) if marked or (simple and (mutual or uneven)) else None


def _is_zero(cell: str) -> bool:
    return bool(re.fullmatch(r"0+([.,]0*)?([eE][-+]\d+)?", cell))


def read_links(path: str, rows: list[Row], lines: list[str], notes: list[str]) -> Links:
    start, ends, named = _top(rows)
    if max(len(cells) for _, cells in rows) < 2 < len(rows) or (len(rows) == 1 and has_header(rows)):
        raise InputError(f"{path} holds no edges: no line of it names two nodes.")
    if not named and (counts := _counts(rows[start:])):
        start += counts
        notes.append(
            f"{path}: line {rows[start - 1][0]} was taken for the number of nodes or edges; if it is an edge, put "
            "the header `source target` above it"
        )
    elif not named and (links := _as_adjacency_list(rows[start:])):
        notes.append(f"{path} was read as an adjacency list: on each line a node, and then its neighbours")
        return links
    elif start > named:
        notes.append(f"{path}: skipped above the edges: line {listing(line for line, _ in rows[: start - named])}")
    header = list(map(fold, rows[start - 1][1])) if start else []
    weight = next(
        (at for at, name in enumerate(header) if re.fullmatch(r"(edge.?)?weights?|w|value|connected|link", name)), None
    )
    links, zeros = Links(set(), []), []
    for line, cells in rows[start:]:
        if len(cells) <= max(ends) or not all(cells[at] for at in ends):
            raise InputError(f"{path}, line {line} does not name two nodes.")
        if not start and not all(
            NumberFormat().is_number(cell) or NumberFormat(",").is_number(cell) for cell in cells[2:]
        ):
            raise InputError(
                f"{path}, line {line} has {len(cells)} names, but an edge has two. Put quotes round names with "
                "spaces, or add a header that marks the columns `source` and `target`."
            )
        links.nodes.update(pair := (_node(cells[ends[0]]), _node(cells[ends[1]])))
        if (weight and weight < len(cells) and _is_zero(cells[weight])) or re.search(
            r"'weight': 0(\.0)?[,}]", lines[line - 1]
        ):
            zeros.append(line)
        else:
            links.pairs.append(pair)
    notes += [f"{path}: pairs with the weight 0 are no edges: line {listing(zeros)}"] * bool(zeros)
    if not named and weight is None and any(len(cells) > 2 for _, cells in rows[start:]):
        zero = any(len(cells) > 2 and _is_zero(cells[2]) for _, cells in rows[start:])
        notes.append(
            f"{path} was read as a list of edges; numbers after the first two are not used{', even a 0' * zero}"
        )
    return links
