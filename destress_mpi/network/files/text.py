"""A small file's text, and its rows of cells."""

import re

from ... import limits
from ...errors import InputError
from ...formats import dialect, streams
from ...formats.cells import category
from ...options import Earlier
from . import rules


def read_lines(path: str, kind: str, notes: list[str]) -> list[str]:
    if kind == "a workbook":
        from ...formats.workbook import Sheet

        sheet = Sheet.open(path, None, rules.holds(Earlier.HIDDEN_SHEETS))
        if choice := sheet.choice():
            notes.append(f"{path}: {choice}")
        text = sheet.text()
    else:
        declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", streams.head(path))
        text = streams.Text.of(path, declared and declared[1].decode(), notes, optional=False)
    lines, size = [], 0
    for line in text.lines():
        lines.append("\n" if line.startswith("```") else line)
        if (size := size + len(line)) > limits.GRAPH_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {limits.GRAPH_FILE_BYTES // 2**20} MB for a graph file.")
    return lines


def _plain(line: str) -> str:
    """Without comments, the brackets of a printed array, or the dictionary that networkx ends an edge with."""
    if re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))", line):  # a spreadsheet's #DIV/0! is no comment
        return "\n"
    if re.fullmatch(r"\s*(array\()?\[[-+\d\s.,eE/\[\])]*", line):
        return re.sub(r"array|[][()]", " ", line).strip(" ,\n") + "\n"
    return re.sub(r"\s(#\s.*|\{.*\}\s*)$", "\n", line)


def split(path: str, lines: list[str]) -> list[dialect.Row]:
    lines = list(map(_plain, lines))
    delimiter = dialect.find_delimiter(path, lines[: dialect.SAMPLE_LINES], None)
    if delimiter == "," and not any("," in line for line in lines):  # no width is usual in an adjacency list
        delimiter = next((mark for mark in dialect.CANDIDATES if any(mark in line for line in lines)), ",")
    rows = [(line, [category(cell) for cell in cells]) for line, cells in dialect.split_rows(path, lines, delimiter)]
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    rows = [row for row in rows if row[1] and not row[1][0].lower().startswith("sep=")]
    if not rows:
        raise InputError(f"{path} holds no edges.")
    return rows
