"""A graph or a mixing matrix from a file of any format.

Agents follow the nodes' names in natural order (2 before 10), so the order of the lines never matters. In markup
the names are the node ids, since labels can repeat. Repeated edges and loops are ignored.
"""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...formats.dialect import Row, usual_width
from ...formats.recognition import recognise, refusal
from ...formats.spelling import lookalike_notes
from ...options import Earlier
from ..graph import Graph
from . import edge_lists, row_numbers, squares, text

TABLE_FORMATS = ("text", "a workbook")
MARKUP_FORMATS = ("GraphML", "GEXF", "GML", "Pajek", "JSON")
ACCEPTED_MATRICES = "a matrix as text, NPY, NPZ, MATLAB or Matrix Market"
ACCEPTED_GRAPHS = f"an edge list, an adjacency list, GraphML, GML, GEXF, Pajek, node-link JSON, or {ACCEPTED_MATRICES}"


def read_matrix(path: str, notes: list[str], earlier_reading: tuple[str, ...]) -> Array:
    """A square matrix of weights. What was guessed about the file is added to `notes`."""
    kind = recognise(path)
    if kind in squares.ARRAY_FORMATS:
        return squares.load_square(path, kind)
    if kind not in TABLE_FORMATS:
        raise refusal(path, kind, ACCEPTED_MATRICES)
    rows = text.split(path, text.read_lines(path, kind, notes, earlier_reading))
    square = squares.find_square(rows)
    if not square:
        raise InputError(f"{path} is not a square matrix of numbers: it has {_shape_in_words(rows)}.")
    return squares.parse_square(path, square, notes)


def read_graph(path: str, directed: bool, notes: list[str], earlier_reading: tuple[str, ...]) -> Graph:
    """A graph in any of the accepted formats. What was guessed about the file is added to `notes`."""
    kind = recognise(path)
    if kind == "JSON Lines":
        # Node-link JSON on one line passes for that.
        kind = "JSON"
    if kind in squares.ARRAY_FORMATS:
        return _from_matrix(path, squares.load_square(path, kind), None, directed, notes)
    if kind not in MARKUP_FORMATS + TABLE_FORMATS:
        raise refusal(path, kind, ACCEPTED_GRAPHS)
    lines = text.read_lines(path, kind, notes, earlier_reading)
    if kind in MARKUP_FORMATS:
        return _from_markup(path, kind, lines, directed, notes)
    return _from_table(path, lines, directed, notes, earlier_reading)


def _shape_in_words(rows: list[Row]) -> str:
    widths = sorted({len(row.cells) for row in rows})
    return f"{len(rows)} rows of {' or '.join(map(str, widths[:3]))} values"


def _natural_order(node: object) -> tuple[list[int | str], str]:
    """A sort key that puts site2 before site10."""
    name = str(node)
    # The runs of digits are at the odd positions.
    parts = re.split(r"(\d+)", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


def _from_matrix(path: str, matrix: Array, names: list[str] | None, directed: bool, notes: list[str]) -> Graph:
    if not directed and not np.array_equal(matrix != 0, matrix.T != 0):
        notes.append(
            f"{path} is not symmetric; each edge was taken both ways, and --directed takes it from row to column"
        )
    return Graph.of(len(matrix), np.argwhere(matrix), names, directed)


def _from_markup(path: str, kind: str, lines: list[str], directed: bool, notes: list[str]) -> Graph:
    from .markup import parse

    graph = parse(path, kind, "".join(lines).lstrip(), notes)
    # networkx keys a Pajek file's nodes by their labels, and keeps them in the file's order.
    nodes = list(graph) if kind == "Pajek" else sorted(graph, key=_natural_order)
    agents = {node: agent for agent, node in enumerate(nodes)}
    names = [str(graph.nodes[node].get("label", node)) for node in nodes]
    if all(map(str.isdecimal, names)) and names != sorted(names, key=int):
        notes.append(f"{path}: agents follow the nodes' ids, and their labels are numbers in another order")

    pairs = [(agents[one], agents[other]) for one, other, weight in graph.edges(data="weight") if weight != 0]
    if len(pairs) < graph.number_of_edges():
        notes.append(f"{path}: pairs with the weight 0 are no edges")
    if directed and not graph.is_directed():
        raise InputError(f"{path} says that its edges have no direction. Leave out --directed.")
    if graph.is_directed() and not directed and set(pairs) != {(other, one) for one, other in pairs}:
        notes.append(f"{path} is directed; each edge was taken both ways, which --directed changes")
    return Graph.of(len(agents), pairs, names, directed)


def _refuse_broken_matrix(path: str, rows: list[Row]) -> None:
    """Wide rows of zeros and ones would otherwise pass for edges between the nodes 0 and 1."""
    wide_rows = [row.cells for row in rows if len(row.cells) > squares.EDGE_CELLS]
    binary_rows = sum(set(cells[1:]) <= {"0", "1"} for cells in wide_rows)
    if usual_width(rows).cells > squares.EDGE_CELLS and 2 * binary_rows > len(rows):
        raise InputError(
            f"{path} looks like an adjacency matrix, but has {_shape_in_words(rows)}. It must be a square of numbers, "
            "with at most one row and one column of the same node names."
        )


def _from_table(
    path: str, lines: list[str], directed: bool, notes: list[str], earlier_reading: tuple[str, ...]
) -> Graph:
    """An adjacency matrix, an edge list or an adjacency list."""
    rows = text.split(path, lines)
    if not edge_lists.has_header(rows):
        square = squares.find_square(rows)
        if square and squares.is_adjacency_matrix(square):
            return _from_matrix(path, squares.parse_square(path, square, notes), square.names, directed, notes)
        _refuse_broken_matrix(path, rows)
    if Earlier.INDEX_AS_NODE not in earlier_reading:
        rows = row_numbers.without_index(path, rows, lines, notes)
    nodes, pairs = edge_lists.read_edges(path, rows, lines, notes, earlier_reading)
    names = sorted(nodes, key=_natural_order)
    notes += lookalike_notes(path, names)
    agents = {name: agent for agent, name in enumerate(names)}
    return Graph.of(len(names), [(agents[one], agents[other]) for one, other in pairs], names, directed)
