"""Edge lists and adjacency lists, and telling one from the other."""

import re
from typing import NamedTuple

from ...errors import InputError, listing
from ...formats.cells import is_number_with_either_mark
from ...formats.dialect import Row
from ...formats.spelling import class_name, fold
from ...options import Earlier

HEADER_ROWS = 10  # a header is looked for in this many rows, since titles may come first
_TYPICAL_ROWS = 20  # the last ones, which are far from any title, show whether nodes are numbers

_NODE_WORD = r"(node|vertex|id|site|agent|rank|n|v)[ _]?"
# Patterns for the names of the columns that hold an edge's first end and its second.
_END_NAMES = (
    (r"from|source|src|start|origin|head", r"to|target|dst|dest|destination|end|tail"),
    (_NODE_WORD + "(1|a)$", _NODE_WORD + "(2|b)$"),
    ("u$", "v$"),
)
_WEIGHT_NAME = re.compile(r"(edge.?)?weights?|w|value|connected|link")
_ZERO = re.compile(r"0+([.,]0*)?([eE][-+]\d+)?")
_ZERO_WEIGHT_ATTRIBUTE = re.compile(r"'weight': 0(\.0)?[,}]")  # as networkx writes it after an edge
_NUMBER_AS_FLOAT = re.compile(r"\d+\.\d+([eE][-+]\d+)|\d+\.0+")


class NamedEdges(NamedTuple):
    """A graph by the names of its nodes. A node may have no edge."""

    nodes: set[str]
    pairs: list[tuple[str, str]]


class Ends(NamedTuple):
    """The positions of the columns that hold an edge's two nodes."""

    source: int = 0
    target: int = 1


class _Layout(NamedTuple):
    """Where in a file's rows the edges are."""

    start: int  # the index of the first row of data
    ends: Ends
    ends_named: bool  # the row above the data is a header that says which columns are the ends


def _node_name(cell: str) -> str:
    """numpy saves node 3 as 3.0 or 3.000e+00."""
    if _NUMBER_AS_FLOAT.fullmatch(cell):
        return class_name(float(cell))
    return cell


def _first_named(names: list[str], pattern: str) -> int | None:
    for position, name in enumerate(names):
        if re.match(rf"({pattern})(\b|node|id|person)", name):
            return position
    return None


def header_ends(cells: list[str]) -> Ends | None:
    """Which two columns hold an edge's ends, if the cells are column names that say so."""
    # Both fromNode and from_node become "from node".
    names = [fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", cell)) for cell in cells]
    for source_pattern, target_pattern in _END_NAMES:
        source = _first_named(names, source_pattern)
        target = _first_named(names, target_pattern)
        if source is not None and target is not None:
            return Ends(source, target)
    return None


def has_header(rows: list[Row]) -> bool:
    return any(header_ends(row.cells) for row in rows[:HEADER_ROWS])


def _ends_recur(cells: list[str], later: list[Row], ends: Ends) -> bool:
    """Whether either end occurs again in later rows, as nodes do and column names do not."""
    names = {cells[ends.source], cells[ends.target]}
    return any(not names.isdisjoint(row.cells) for row in later)


def _is_above_edges(cells: list[str], later: list[Row]) -> bool:
    """Whether a row is a title, or a header with names of its own."""
    if cells[0].rstrip(":").isdecimal():
        return False
    if len(cells) == 1:
        return True
    # An edge that touches no other could not be part of a connected graph, so words above numbers are a header.
    nodes_are_numbers = all(row.cells[0].isdecimal() for row in later[-_TYPICAL_ROWS:])
    return nodes_are_numbers and not _ends_recur(cells, later, Ends())


def _find_layout(rows: list[Row]) -> _Layout:
    for at, row in enumerate(rows[:HEADER_ROWS]):
        ends = header_ends(row.cells)
        has_later_rows = at + 1 < len(rows)
        if ends and has_later_rows and not _ends_recur(row.cells, rows[at + 1 :], ends):
            return _Layout(at + 1, ends, ends_named=True)
    start = 0
    while start < min(HEADER_ROWS, len(rows) - 1) and _is_above_edges(rows[start].cells, rows[start + 1 :]):
        start += 1
    return _Layout(start, Ends(), ends_named=False)


def _sizes(edges: list[Row]) -> tuple[str, str]:
    """The numbers of nodes and of edges, as a file would write them."""
    nodes = {cell for row in edges for cell in row.cells[:2]}
    return str(len(nodes)), str(len(edges))


def _size_rows(rows: list[Row]) -> int:
    """How many of the first rows only say how many nodes and edges follow."""
    if len(rows) > 3 and len(rows[0].cells) == 1:
        nodes, edges = _sizes(rows[2:])
        if rows[0].cells + rows[1].cells in ([nodes, edges], [nodes, nodes, edges]):
            return 2
    if len(rows) > 2:
        nodes, edges = _sizes(rows[1:])
        if rows[0].cells in ([nodes, edges], [nodes, nodes, edges]):
            return 1
        if rows[0].cells in ([nodes], [edges]) and len(rows[1].cells) > 1:
            return 1
    return 0


def _nodes_of(row: Row) -> list[str]:
    """A line of an adjacency list, where a colon may follow the first node."""
    words = (word for cell in row.cells for word in re.split(r":\s+|:$", cell))
    return [_node_name(word) for word in words if word]


def _as_adjacency_list(rows: list[Row]) -> NamedEdges | None:
    """The graph, if each line is a node of its own and then its neighbours, and the lines cannot well be edges."""
    table = [_nodes_of(row) for row in rows]
    if not all(table) or len({nodes[0] for nodes in table}) < len(table):
        return None
    has_colons = all(re.search(r":(\s|$)", row.cells[0]) for row in rows)
    lengths = {len(nodes) for nodes in table}
    if lengths == {2} and not has_colons:
        return None

    pairs = [(node, neighbour) for node, *neighbours in table for neighbour in neighbours]
    graph = NamedEdges({node for nodes in table for node in nodes}, pairs)
    if has_colons:
        return graph
    # Without colons the lines could also be edges followed by weights, which would rarely pass these tests.
    if len(set(pairs)) < len(pairs) or any(node == neighbour for node, neighbour in pairs):
        return None
    symmetric = set(pairs) == {(neighbour, node) for node, neighbour in pairs}
    possible_ends = {node for nodes in table for node in nodes[:2]}
    ragged = len(lengths) > 1 and graph.nodes <= possible_ends
    return graph if symmetric or ragged else None


def _numbers_links(name: str, body: list[Row]) -> bool:
    """Whether the first column, which has this name, tells the links apart and not whether they exist."""
    return fold(name) == "link" and len({row.cells[0] for row in body}) == len(body)


def _weight_column(rows: list[Row], layout: _Layout, earlier_reading: tuple[str, ...]) -> int | None:
    """The column that the row above the data names as the weights. An end is none, even under the header `v w`."""
    if not layout.start:
        return None
    names = rows[layout.start - 1].cells
    candidates = [position for position, name in enumerate(names) if _WEIGHT_NAME.fullmatch(fold(name))]
    if Earlier.WEIGHT_NOT_FIRST in earlier_reading:
        return candidates[0] if candidates and candidates[0] > 0 else None
    excluded = set(layout.ends)
    if _numbers_links(names[0], rows[layout.start :]):
        excluded.add(0)
    return next((position for position in candidates if position not in excluded), None)


def _has_zero_weight(cells: list[str], weight_column: int | None, line: str) -> bool:
    if weight_column is not None and weight_column < len(cells) and _ZERO.fullmatch(cells[weight_column]):
        return True
    return bool(_ZERO_WEIGHT_ATTRIBUTE.search(line))


def _edge(path: str, row: Row, layout: _Layout) -> tuple[str, str]:
    """The names of the row's two nodes."""
    line, cells = row
    if len(cells) <= max(layout.ends) or not all(cells[position] for position in layout.ends):
        raise InputError(f"{path}, line {line} does not name two nodes.")
    if not layout.start and not all(map(is_number_with_either_mark, cells[2:])):
        raise InputError(
            f"{path}, line {line} has {len(cells)} names, but an edge has two. Put quotes round names with "
            "spaces, or add a header that marks the columns `source` and `target`."
        )
    return _node_name(cells[layout.ends.source]), _node_name(cells[layout.ends.target])


def _as_edge_list(
    path: str, rows: list[Row], layout: _Layout, lines: list[str], notes: list[str], earlier_reading: tuple[str, ...]
) -> NamedEdges:
    body = rows[layout.start :]
    weight_column = _weight_column(rows, layout, earlier_reading)
    graph = NamedEdges(set(), [])
    zero_lines = []
    for row in body:
        pair = _edge(path, row, layout)
        graph.nodes.update(pair)
        if _has_zero_weight(row.cells, weight_column, lines[row.line - 1]):
            zero_lines.append(row.line)
        else:
            graph.pairs.append(pair)
    if zero_lines:
        notes.append(f"{path}: pairs with the weight 0 are no edges: line {listing(zero_lines)}")

    third_cells = [row.cells[2] for row in body if len(row.cells) > 2]
    if third_cells and not layout.ends_named and weight_column is None:
        note = f"{path} was read as a list of edges; numbers after the first two are not used"
        if any(map(_ZERO.fullmatch, third_cells)):
            note += ", even a 0"
        notes.append(note)
    return graph


def read_edges(
    path: str, rows: list[Row], lines: list[str], notes: list[str], earlier_reading: tuple[str, ...]
) -> NamedEdges:
    """The graph of an edge list or an adjacency list. `lines` are the file's own, from which the rows were cut."""
    one_column = len(rows) > 2 and all(len(row.cells) < 2 for row in rows)
    header_alone = len(rows) == 1 and has_header(rows)
    if one_column or header_alone:
        raise InputError(f"{path} holds no edges: no line of it names two nodes.")

    layout = _find_layout(rows)
    if layout.ends_named:
        skipped = rows[: layout.start - 1]
    else:
        skipped = rows[: layout.start]
        size_rows = _size_rows(rows[layout.start :])
        if size_rows:
            layout = layout._replace(start=layout.start + size_rows)
            notes.append(
                f"{path}: line {rows[layout.start - 1].line} was taken for the number of nodes or edges; if it is an "
                "edge, put the header `source target` above it"
            )
            return _as_edge_list(path, rows, layout, lines, notes, earlier_reading)
        graph = _as_adjacency_list(rows[layout.start :])
        if graph:
            notes.append(f"{path} was read as an adjacency list: on each line a node, and then its neighbours")
            return graph
    if skipped:
        notes.append(f"{path}: skipped above the edges: line {listing(row.line for row in skipped)}")
    return _as_edge_list(path, rows, layout, lines, notes, earlier_reading)
