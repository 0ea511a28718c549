"""A forest plot: the coefficients of linear models, with their intervals."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..inference.coefficients import Coefficients
from ..inference.result import load_run
from ..inference.terms import INTERCEPT
from .curves import legend_names
from .figures import figure_file, line_style, plain

MOST_TERMS = 80
LONGEST_NAME = 60  # characters
LINE_HEIGHT = 0.22  # inches
SPREAD = 0.6  # of a line's height, over which several runs stand


def plot_coefficients(folders: Sequence[Path], target: Path, names: Sequence[str] | None) -> list[str]:
    """Returns notes. The intercepts are left out, since they would dwarf the rest."""
    tables = [load_run(folder)._coefficients for folder in folders]
    all_names = (name for table in tables for name in table.full_names if not name.endswith(INTERCEPT))
    terms = list(dict.fromkeys(all_names))
    if not terms:
        raise InputError(f"{folders[0]} has no coefficient but its intercept.")
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    if len(terms) > MOST_TERMS:
        notes.append(f"only the first {MOST_TERMS} of {len(terms):,} coefficients are drawn")
    lines = {name: line for line, name in enumerate(terms[:MOST_TERMS])}

    height = 1.2 + LINE_HEIGHT * len(lines) * (1 + len(tables)) / 2
    with figure_file(target, width=8, height=height) as figure:
        axes = figure.add_subplot()
        for index, (table, name) in enumerate(zip(tables, names or legend_names(folders), strict=True)):
            offset = SPREAD * ((index + 0.5) / len(tables) - 0.5)
            _draw(axes, table, lines, offset, line_style(index)["color"], name)
        axes.axvline(0, color="#888888", linewidth=0.8)
        axes.set_yticks(range(len(lines)), [plain(name[:LONGEST_NAME]) for name in lines])
        axes.set_ylim(len(lines) - 0.5, -0.5)
        meanings = "; ".join(dict.fromkeys(table.meaning for table in tables))
        figure.supxlabel(plain(f"{meanings}, for one unit, with its 95% interval"), fontsize=9, wrap=True)
        if len(tables) > 1 or names:
            handles, labels = axes.get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside upper center", ncols=min(len(tables), 4), frameon=False)
    return notes


def _draw(axes: Axes, table: Coefficients, lines: dict[str, int], offset: float, colour: str, name: str) -> None:
    """An estimate that the rows do not determine gets its remark in place of a point."""
    columns = table.columns
    heights = np.array([lines.get(term, np.nan) for term in table.full_names]) + offset
    is_shown = np.isfinite(heights)
    has_point = is_shown & (columns["remark"] == "")
    axes.hlines(heights[has_point], columns["low"][has_point], columns["high"][has_point], color=colour)
    axes.plot(
        columns["estimate"][has_point], heights[has_point], "o", color=colour, markersize=4, label=" " + plain(name)
    )
    for height, remark in zip(heights[is_shown], columns["remark"][is_shown], strict=True):
        axes.annotate(remark, (0, height), (4, 0), textcoords="offset points", va="center", color=colour, fontsize=8)
