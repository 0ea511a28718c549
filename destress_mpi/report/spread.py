"""Curves of many methods, each as the median and the range over its seeds."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from .curves import MEASURES, Metrics, add_legend, frame_panel, measured_rows
from .figures import figure_file, line_style, plain

COSTS = ("rounds", "bytes_sent", "gradients")
COLOURED = 5  # the most curves that a panel tells apart
POINTS = 150


def _band(seeds: list[Metrics], cost: str, measure: str) -> tuple[Array, Array]:
    """The costs, and the lowest, median and highest value at each."""
    measured = [(run, measured_rows(run, measure)) for run in seeds]
    measured = [(run, rows) for run, rows in measured if len(rows)]
    if not measured:
        return np.empty(0), np.empty((3, 0))
    longest_run, its_rows = max(measured, key=lambda pair: pair[1][-1])
    longest = longest_run[cost][its_rows]
    grid = longest[np.unique(np.geomspace(1, len(longest), POINTS).round().astype(int)) - 1]
    values = [np.interp(grid, run[cost][rows], run[measure][rows], right=np.nan) for run, rows in measured]
    with warnings.catch_warnings(action="ignore"):  # where all seeds have diverged
        return grid, np.nanquantile(values, [0, 0.5, 1], axis=0)


def _draw_row(row: Any, methods: dict[str, list[Metrics]], shown: list[str], measure: str) -> None:
    for axes, cost in zip(row, COSTS, strict=True):
        bands = {name: _band(seeds, cost, measure) for name, seeds in methods.items()}
        for name, (grid, (low, middle, high)) in bands.items():
            if name in shown:
                axes.plot(grid, middle, **(style := line_style(shown.index(name))), zorder=3)
                axes.fill_between(grid, low, high, color=style["color"], alpha=0.18, linewidth=0, zorder=2)
            else:
                axes.plot(grid, middle, color="#d4d4d4", linewidth=0.7, zorder=1)
        frame_panel(axes, [band[1][1] for band in bands.values()], cost, measure)
        ends = [grid[-1] for grid, _ in bands.values() if len(grid) and grid[-1] > 0]
        if ends and max(ends) > 8 * min(ends):
            axes.set_xlim(min(ends) / 20, 1.2 * max(ends))
            axes.set_xscale("log")


def draw_methods(stem: Path, title: str, methods: dict[str, list[Metrics]]) -> None:
    """A few methods get one figure. More get one for each measure, with a row for every few, best first."""
    runs, names = [run for seeds in methods.values() for run in seeds], list(methods)
    measures = [name for name in list(MEASURES)[:3] if any(np.isfinite(run[name]).any() for run in runs)]
    groups = [part.tolist() for part in np.array_split(np.array(names, object), -(-len(names) // COLOURED))]
    figures = {f"-{measure}": [(group, measure) for group in groups] for measure in measures}
    if len(groups) == 1 and measures:
        figures = {"": [(names, measure) for measure in measures]}
    for ending, rows in figures.items():
        with figure_file(stem.with_name(f"{stem.name}{ending}.png"), 10, 0.7 + 2.5 * len(rows), also="pdf") as figure:
            parts = figure.subfigures(len(rows), squeeze=False)[:, 0] if ending else [figure]
            grids = [part.subplots(1, 3) for part in parts] if ending else figure.subplots(len(rows), 3, squeeze=False)
            for row, (group, measure) in zip(grids, rows, strict=True):
                _draw_row(row, methods, group, measure)
            for part, (group, _) in zip(parts, rows, strict=False):
                add_legend(part, group, figure.get_figwidth())
            others = "; grey: the other methods" * bool(ending)
            figure.supxlabel(f"{plain(title)}: the median and the range over the seeds{others}", fontsize=9)
