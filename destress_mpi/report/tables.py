"""Tables as CSV, Markdown and LaTeX, in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

from ..files import as_text

Table = Sequence[dict[str, Any]]  # rows with the same keys
# An underscore right after a letter or digit cannot open emphasis, so it stays as it is.
_MARKDOWN_SPECIAL = re.compile(r"[\\|<>*`\[$&]|(?<![^\W_])_")
_LATEX_ESCAPES = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # At the start of a row, it would be read as an argument of the \\ before it.
        "²": r"$^2$",
        **{sign: "\\" + sign for sign in "&%$#_{}"},
    }
)


def as_csv(rows: Table) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cells in _header_and_body(rows):
        writer.writerow(map(as_text, cells))
    return text.getvalue()


def as_markdown(rows: Table) -> str:
    header, *body = ([in_markdown(cell) for cell in cells] for cells in _header_and_body(rows))
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *body])


def as_latex(rows: Table) -> str:
    header, *body = (" & ".join(map(in_latex, cells)) + r" \\" for cells in _header_and_body(rows))
    alignments = "l" * len(rows[0])
    lines = [
        r"\begin{tabular}{" + alignments + "}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def in_markdown(value: object) -> str:
    """The value as one line that Markdown shows as it is."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _one_line(value))


def in_latex(value: object) -> str:
    """The value as one line that LaTeX shows as it is."""
    escaped = _one_line(value).translate(_LATEX_ESCAPES)
    return escaped.replace("--", "-{}-")  # Two hyphens would become a dash.


def _one_line(value: object) -> str:
    return " ".join(str(value).split())


def _header_and_body(rows: Table) -> list[list[Any]]:
    header = list(rows[0])
    return [header, *(list(row.values()) for row in rows)]
