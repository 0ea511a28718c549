"""The column that pandas, R or a database puts before a list of edges, and that is no end of them."""

import re

from ...formats.cells import NumberFormat
from ...formats.dialect import Row
from ...formats.spelling import fold, is_id_name
from .edge_lists import header_ends

HEADER_ROWS = 10  # titles may come first
_INDEX_NAME = re.compile(r"(edge|link|line)[ _]?(no|nr|num|number)?|no\.?|nr\.?|level_0")
_QUANTITY_NAME = re.compile(r"(edge.?)?weights?|w|value|connected|cost|dist(ance)?|length|capacity|latency|bandwidth")


def _counts_rows(rows: list[Row]) -> bool:
    firsts = [cells[0] for _, cells in rows]
    return any(firsts == [str(start + at) for at in range(len(rows))] for start in (0, 1))


def _could_be_ends(rows: list[Row]) -> bool:
    """Whether the second and third columns hold names of one kind: whole numbers, or words."""
    if not rows or any(len(cells) < 3 for _, cells in rows):
        return False
    columns = [{cells[at] for _, cells in rows} for at in (1, 2)]
    if any(not NumberFormat().is_number(cell) and not NumberFormat(",").is_number(cell) for cell in columns[1]):
        return True
    return all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in columns[0] | columns[1])


def _names_after_index(header: list[str], line: str, rows: list[Row]) -> list[str] | None:
    """The other columns' names, if this is a header and the first column of the rows below it is an index."""
    if len(header) < 2 or not _could_be_ends(rows):
        return None
    worded = not any(map(NumberFormat().is_number, header))
    if len(header) == len(rows[0][1]) - 1:  # R gives its row names no cell, and a printed table only spaces
        return header if worded and line.startswith(('"', " ")) and _counts_rows(rows) else None
    if len(header) < 3 or header_ends(header) or _QUANTITY_NAME.fullmatch(fold(header[2])):
        return None
    if not header[0]:
        return header[1:]
    firsts = {cells[0] for _, cells in rows}
    named_so = is_id_name(header[0]) or _INDEX_NAME.fullmatch(fold(header[0]))
    apart = firsts.isdisjoint(cells[1] for _, cells in rows)
    if len(firsts) == len(rows) and (named_so or (worded and apart and _counts_rows(rows))):
        return header[1:]
    return None


def left_out(path: str, rows: list[Row], lines: list[str], notes: list[str]) -> list[Row]:
    """The rows without such columns. Where no header tells one from an end, it stays, with a note."""
    for at, (line, header) in enumerate(rows[:HEADER_ROWS]):
        body = rows[at + 1 :]
        names = _names_after_index(header, lines[line - 1], body)
        if not names:
            continue
        body = [(number, cells[1:]) for number, cells in body]
        while further := _names_after_index(names, "", body):  # a table that was saved twice has two
            names = further
            body = [(number, cells[1:]) for number, cells in body]
        notes.append(
            f"{path}: the first column was taken for an index of the rows, and left out; if it holds nodes, name the "
            "columns of the ends `source` and `target`"
        )
        if not header_ends(names):
            names = ["source", "target", *names[2:]]
        return [*rows[:at], (line, names), *body]
    named_in_full = header_ends(rows[0][1]) and len(rows[0][1]) == len(rows[-1][1])
    if not named_in_full and any(_counts_rows(body) and _could_be_ends(body) for body in (rows, rows[1:])):
        notes.append(f"{path}: the first column counts the rows, but was read as nodes; if it is an index, remove it")
    return rows
