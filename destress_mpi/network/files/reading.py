"""A graph or a mixing matrix from a file of any format.

Agents follow the nodes' names in natural order (2 before 10), so the order of the lines never matters. In markup
the names are the node ids, since labels can repeat. Repeated edges and loops are ignored.
"""

import re
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats.dialect import Row, usual_width
from ...formats.recognition import recognise, refusal
from ...formats.spelling import lookalike_notes
from ...options import Earlier
from ..graph import Graph
from . import edge_lists, row_numbers, rules, squares, text

MARKUP = ("GraphML", "GEXF", "GML", "Pajek", "JSON", "JSON Lines")  # an object on one line passes for the last
MATRICES = "a matrix as text, NPY, NPZ, MATLAB or Matrix Market"
GRAPHS = f"an edge list, an adjacency list, GraphML, GML, GEXF, Pajek, node-link JSON, or {MATRICES}"


def _not_square(rows: list[Row]) -> str:
    widths = " or ".join(map(str, sorted({len(cells) for _, cells in rows})[:3]))
    return f"has {len(rows)} rows of {widths} values"


def read_matrix(path: str, notes: list[str]) -> Array:
    if (kind := recognise(path)) in squares.STORED:
        return squares.stored(path, kind)
    if kind not in ("text", "a workbook"):
        raise refusal(path, kind, MATRICES)
    rows = text.split(path, text.read_lines(path, kind, notes))
    if not (square := squares.find_square(rows)):
        raise InputError(f"{path} is not a square matrix of numbers: it {_not_square(rows)}.")
    return squares.values(path, square, notes)


def _natural(name: Any) -> list[Any]:
    parts = re.split(r"(\d+)", str(name))
    return [[int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)]


def _from_matrix(path: str, matrix: Array, names: list[str] | None, directed: bool, notes: list[str]) -> Graph:
    if not directed and not np.array_equal(matrix != 0, matrix.T != 0):
        notes.append(
            f"{path} is not symmetric; each edge was taken both ways, and --directed takes it from row to column"
        )
    return Graph.of(len(matrix), np.argwhere(matrix), names, directed)


def _from_markup(path: str, kind: str, lines: list[str], directed: bool, notes: list[str]) -> Graph:
    from .markup import parse

    graph = parse(path, "JSON" if kind == "JSON Lines" else kind, "".join(lines).lstrip(), notes)
    agents = {node: agent for agent, node in enumerate(graph if kind == "Pajek" else sorted(graph, key=_natural))}
    names = [str(graph.nodes[node].get("label", node)) for node in agents]
    if all(map(str.isdecimal, names)) and names != sorted(names, key=int):
        notes.append(f"{path}: agents follow the nodes' ids, and their labels are numbers in another order")
    pairs = [(agents[one], agents[other]) for one, other, weight in graph.edges(data="weight") if weight != 0]
    notes += [f"{path}: pairs with the weight 0 are no edges"] * (len(pairs) < graph.number_of_edges())
    if directed and not graph.is_directed():
        raise InputError(f"{path} says that its edges have no direction. Leave out --directed.")
    if graph.is_directed() and not directed and set(pairs) != {pair[::-1] for pair in pairs}:
        notes.append(f"{path} is directed; each edge was taken both ways, which --directed changes")
    return Graph.of(len(agents), pairs, names, directed)


def _is_adjacency(square: squares.Square) -> bool:
    """A short list of edges, or of neighbours, is square too."""
    cells, size = square.cells, len(square.cells)
    if square.names or all(re.fullmatch(r"[01]([.,]0*)?([eE]\+0+)?|", cell) for row in cells for cell in row):
        return True
    symmetric = cells == list(map(list, zip(*cells, strict=True)))
    hollow = all(re.fullmatch(r"0([.,]0*)?", row[at]) for at, row in enumerate(cells))
    ends = [cell for row in cells for cell in row[:2]]
    if not all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in ends):
        return 2 * sum(bool(re.match(r"[-+.]?\d", cell)) for cell in ends) > len(ends)
    return (symmetric and hollow) or (size > 3 and (symmetric or hollow or any(row[0] == row[1] for row in cells)))


def _from_rows(path: str, lines: list[str], directed: bool, notes: list[str]) -> Graph:
    rows = text.split(path, lines)
    if not edge_lists.has_header(rows):
        if (square := squares.find_square(rows)) and _is_adjacency(square):
            return _from_matrix(path, squares.values(path, square, notes), square.names, directed, notes)
        binary = 2 * sum(len(cells) > 3 and set(cells[1:]) <= {"0", "1"} for _, cells in rows) > len(rows)
        if usual_width(rows)[0] > 3 and binary:
            raise InputError(
                f"{path} looks like an adjacency matrix, but {_not_square(rows)}. It must be a square of numbers, "
                "with at most one row and one column of the same node names."
            )
    if not rules.holds(Earlier.INDEX_AS_NODE):
        rows = row_numbers.left_out(path, rows, lines, notes)
    nodes, pairs = edge_lists.read_links(path, rows, lines, notes)
    agents = {name: agent for agent, name in enumerate(sorted(nodes, key=_natural))}
    notes += lookalike_notes(path, agents)
    return Graph.of(len(agents), [(agents[one], agents[other]) for one, other in pairs], list(agents), directed)


def read_graph(path: str, directed: bool, notes: list[str]) -> Graph:
    if (kind := recognise(path)) in squares.STORED:
        return _from_matrix(path, squares.stored(path, kind), None, directed, notes)
    if kind not in ("text", "a workbook", *MARKUP):
        raise refusal(path, kind, GRAPHS)
    lines = text.read_lines(path, kind, notes)
    return (
        _from_markup(path, kind, lines, directed, notes) if kind in MARKUP else _from_rows(path, lines, directed, notes)
    )
