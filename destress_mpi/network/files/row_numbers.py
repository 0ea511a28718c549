"""The index column that pandas, R or a database puts before a list of edges, and that is no end of them."""

import re

from ...formats.cells import NumberFormat, is_number_with_either_mark
from ...formats.dialect import Row
from ...formats.spelling import fold, is_id_name
from .edge_lists import HEADER_ROWS, header_ends

_INDEX_NAME = re.compile(r"(edge|link|line)[ _]?(no|nr|num|number)?|no\.?|nr\.?|level_0")
_QUANTITY_NAME = re.compile(r"(edge.?)?weights?|w|value|connected|cost|dist(ance)?|length|capacity|latency|bandwidth")


def _counts_rows(rows: list[Row]) -> bool:
    """Whether the first column counts up from 0 or 1."""
    first_column = [row.cells[0] for row in rows]
    return any(first_column == [str(start + at) for at in range(len(rows))] for start in (0, 1))


def _could_be_ends(rows: list[Row]) -> bool:
    """Whether the second and third columns hold names of one kind: whole numbers, or words."""
    if not rows or any(len(row.cells) < 3 for row in rows):
        return False
    second_column = {row.cells[1] for row in rows}
    third_column = {row.cells[2] for row in rows}
    if not all(map(is_number_with_either_mark, third_column)):
        return True
    return all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in second_column | third_column)


def _names_after_index(header: list[str], header_line: str, rows: list[Row]) -> list[str] | None:
    """The other columns' names, if this is a header and the first column of the rows below it is an index."""
    if len(header) < 2 or not _could_be_ends(rows):
        return None
    all_words = not any(map(NumberFormat().is_number, header))
    if len(header) == len(rows[0].cells) - 1:
        # R quotes the names and gives its row names no cell. A printed table has only spaces above them.
        leaves_out_index = all_words and header_line.startswith(('"', " ")) and _counts_rows(rows)
        return header if leaves_out_index else None
    if len(header) < 3 or header_ends(header) or _QUANTITY_NAME.fullmatch(fold(header[2])):
        return None
    index_name, *other_names = header
    if not index_name:
        return other_names

    first_column = {row.cells[0] for row in rows}
    if len(first_column) < len(rows):
        return None
    if is_id_name(index_name) or _INDEX_NAME.fullmatch(fold(index_name)):
        return other_names
    shares_no_node = first_column.isdisjoint(row.cells[1] for row in rows)
    if all_words and shares_no_node and _counts_rows(rows):
        return other_names
    return None


def _without_first_column(rows: list[Row]) -> list[Row]:
    return [Row(row.line, row.cells[1:]) for row in rows]


def _drop_indexes(names: list[str], body: list[Row]) -> tuple[list[str], list[Row]]:
    """The header and the rows without the index. A table that was saved twice has a second one, which goes too."""
    while True:
        body = _without_first_column(body)
        fewer_names = _names_after_index(names, "", body)
        if not fewer_names:
            return names, body
        names = fewer_names


def _may_have_unnamed_index(rows: list[Row]) -> bool:
    first = rows[0].cells
    if header_ends(first) and len(first) == len(rows[-1].cells):
        return False
    # The first row may be a header or an edge.
    return any(_counts_rows(body) and _could_be_ends(body) for body in (rows, rows[1:]))


def without_index(path: str, rows: list[Row], lines: list[str], notes: list[str]) -> list[Row]:
    """The rows without index columns. Where no header tells one from an end, it stays, with a note."""
    for at, header in enumerate(rows[:HEADER_ROWS]):
        body = rows[at + 1 :]
        names = _names_after_index(header.cells, lines[header.line - 1], body)
        if not names:
            continue
        names, body = _drop_indexes(names, body)
        notes.append(
            f"{path}: the first column was taken for an index of the rows, and left out; if it holds nodes, name the "
            "columns of the ends `source` and `target`"
        )
        if not header_ends(names):
            names = ["source", "target", *names[2:]]
        return [*rows[:at], Row(header.line, names), *body]
    if _may_have_unnamed_index(rows):
        notes.append(f"{path}: the first column counts the rows, but was read as nodes; if it is an index, remove it")
    return rows
