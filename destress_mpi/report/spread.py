"""Curves of many methods, each as the median and the range over its seeds."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Array
from .comparison import COSTS
from .curves import Metrics, add_legend, frame_panel, measured_rows, measures_with_values
from .figures import figure_file, line_style, plain

COLOURED = 5  # the most curves that a panel tells apart
POINTS = 150  # The most on a curve. They are spaced geometrically, since a run changes fastest at its start.
# If one method spends this many times as much as another, a linear axis would squeeze the cheaper into its corner.
LOG_AXIS_RATIO = 8
# These are in inches.
FIGURE_WIDTH = 10
ROW_HEIGHT = 2.5
MARGIN_HEIGHT = 0.7

Methods = dict[str, list[Metrics]]  # each method's runs, one for each seed


class _Band(NamedTuple):
    """The lowest, median and highest value over the seeds, at each of some costs."""

    costs: Array
    low: Array
    middle: Array
    high: Array


def draw_methods(stem: Path, title: str, methods: Methods) -> None:
    """A few methods get one figure. More get one for each measure, with a row for every few, in the given order."""
    measures = measures_with_values([run for seeds in methods.values() for run in seeds])
    if not measures:
        return
    caption = f"{plain(title)}: the median and the range over the seeds"
    if len(methods) <= COLOURED:
        _draw_few(stem.with_name(f"{stem.name}.png"), caption, methods, measures)
        return
    for measure in measures:
        _draw_many(stem.with_name(f"{stem.name}-{measure}.png"), caption, methods, measure)


def _draw_few(path: Path, caption: str, methods: Methods, measures: list[str]) -> None:
    """A row of panels for each measure, with all methods in colour."""
    names = list(methods)
    with figure_file(path, FIGURE_WIDTH, MARGIN_HEIGHT + ROW_HEIGHT * len(measures), also="pdf") as figure:
        rows = figure.subplots(len(measures), len(COSTS), squeeze=False)
        for row, measure in zip(rows, measures, strict=True):
            _draw_row(row, methods, names, measure)
        add_legend(figure, names, FIGURE_WIDTH)
        figure.supxlabel(caption, fontsize=9)


def _draw_many(path: Path, caption: str, methods: Methods, measure: str) -> None:
    """A row of panels for each group of methods, with its own legend, and with the other methods in grey."""
    group_count = math.ceil(len(methods) / COLOURED)
    groups = np.array_split(np.array(list(methods), object), group_count)
    with figure_file(path, FIGURE_WIDTH, MARGIN_HEIGHT + ROW_HEIGHT * group_count, also="pdf") as figure:
        parts = figure.subfigures(group_count, squeeze=False)[:, 0]
        for part, group in zip(parts, groups, strict=True):
            names = group.tolist()
            _draw_row(part.subplots(1, len(COSTS)), methods, names, measure)
            add_legend(part, names, FIGURE_WIDTH)
        figure.supxlabel(f"{caption}; grey: the other methods", fontsize=9)


def _draw_row(row: Sequence[Axes], methods: Methods, coloured: list[str], measure: str) -> None:
    """One measure against each of the costs."""
    for axes, cost in zip(row, COSTS, strict=True):
        bands = {name: _band(seeds, cost, measure) for name, seeds in methods.items()}
        for name, band in bands.items():
            if name in coloured:
                style = line_style(coloured.index(name))
                axes.plot(band.costs, band.middle, **style, zorder=3)
                axes.fill_between(
                    band.costs, band.low, band.high, color=style["color"], alpha=0.18, linewidth=0, zorder=2
                )
            else:
                axes.plot(band.costs, band.middle, color="#d4d4d4", linewidth=0.7, zorder=1)
        frame_panel(axes, [band.middle for band in bands.values()], cost, measure)
        axes.set_xlabel(f"{axes.get_xlabel()},\nwith set-up")

        totals = [band.costs[-1] for band in bands.values() if len(band.costs) and band.costs[-1] > 0]
        if totals and max(totals) > LOG_AXIS_RATIO * min(totals):
            axes.set_xlim(min(totals) / 20, 1.2 * max(totals))  # This shows the last 95% of the cheapest run.
            axes.set_xscale("log")


def _band(seeds: list[Metrics], cost: str, measure: str) -> _Band:
    """The band lies at costs of the seed that went on longest. Each seed counts up to its own last value."""
    curves = []
    costs = np.empty(0)
    last_row = -1
    for run in seeds:
        rows = measured_rows(run, measure)
        if not len(rows):
            continue
        curves.append((run[cost][rows], run[measure][rows]))
        if rows[-1] > last_row:
            last_row = rows[-1]
            costs = run[cost][rows]
    if not curves:
        return _Band(*np.empty((4, 0)))

    points = np.unique(np.geomspace(1, len(costs), POINTS).round().astype(int)) - 1
    costs = costs[points]
    values = [np.interp(costs, its_costs, its_values, right=np.nan) for its_costs, its_values in curves]
    with warnings.catch_warnings(action="ignore"):  # numpy warns where the seeds have diverged.
        low, middle, high = np.nanquantile(values, [0, 0.5, 1], axis=0)
    return _Band(costs, low, middle, high)
