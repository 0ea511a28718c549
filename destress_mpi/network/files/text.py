"""A small file's text, and its rows of cells."""

import re

from ... import limits
from ...errors import InputError
from ...formats import dialect, opening
from ...formats.cells import category
from ...formats.dialect import Row
from ...options import Earlier

_COMMENT_LINE = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # a spreadsheet's #DIV/0! is no comment
_PRINTED_ARRAY = re.compile(r"\s*(array\()?\[[-+\d\s.,eE/\[\])]*")
_COMMENT_OR_ATTRIBUTES = re.compile(r"\s(#\s.*|\{.*\}\s*)$")


def _open_sheet(path: str, notes: list[str], earlier_reading: tuple[str, ...]) -> opening.Text:
    from ...formats.workbook import Sheet

    sheet = Sheet.open(path, name=None, hidden_too=Earlier.HIDDEN_SHEETS in earlier_reading)
    choice = sheet.choice()
    if choice:
        notes.append(f"{path}: {choice}")
    return sheet.text()


def _open_text(path: str, notes: list[str]) -> opening.Text:
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", opening.head(path))
    encoding = declared[1].decode() if declared else None
    return opening.Text.of(path, encoding, notes, has_encoding_option=False)


def read_lines(path: str, kind: str, notes: list[str], earlier_reading: tuple[str, ...]) -> list[str]:
    """All lines of a text file or a workbook. Markdown fences are blanked, so that lines keep their numbers."""
    text = _open_sheet(path, notes, earlier_reading) if kind == "a workbook" else _open_text(path, notes)
    lines = []
    size = 0
    for line in text.lines():
        lines.append("\n" if line.startswith(dialect.FENCE) else line)
        size += len(line)
        if size > limits.GRAPH_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {limits.GRAPH_FILE_BYTES // 2**20} MB for a graph file.")
    return lines


def _values_only(line: str) -> str:
    """Without comments, the brackets of a printed array, or the dictionary that networkx ends an edge with."""
    if _COMMENT_LINE.match(line):
        return "\n"
    if _PRINTED_ARRAY.fullmatch(line):
        return re.sub(r"array|[][()]", " ", line).strip(" ,\n") + "\n"
    return _COMMENT_OR_ATTRIBUTES.sub("\n", line)


def _find_delimiter(path: str, lines: list[str]) -> str:
    delimiter = dialect.find_delimiter(path, lines[: dialect.SAMPLE_LINES], None)
    if delimiter != "," or any("," in line for line in lines):
        return delimiter
    # The comma was only the default. No width is usual in an adjacency list, so take the first candidate that occurs.
    for candidate in dialect.CANDIDATES:
        if any(candidate in line for line in lines):
            return candidate
    return ","


def split(path: str, lines: list[str]) -> list[Row]:
    """The rows that hold values, without the empty cells at their ends. There is at least one."""
    lines = [_values_only(line) for line in lines]
    rows = []
    for row in dialect.split_rows(path, lines, _find_delimiter(path, lines)):
        cells = [category(cell) for cell in row.cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].lower().startswith("sep="):
            rows.append(Row(row.line, cells))
    if not rows:
        raise InputError(f"{path} holds no edges.")
    return rows
