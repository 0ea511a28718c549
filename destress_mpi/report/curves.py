"""Convergence curves."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from ..arrays import Array
from ..errors import InputError
from ..storage.folder import METRICS, SUMMARY, read_versioned
from ..storage.metrics import read_metrics
from .figures import figure_file, line_style, plain

COSTS = {
    "rounds": "communication rounds", "gradients": "sample gradients per agent", "seconds": "seconds",
    "bytes_sent": "bytes sent per agent",
}  # fmt: skip
MEASURES = {
    "loss": "training loss", "test_accuracy": "test accuracy", "grad_norm_sq": "squared gradient norm",
    "consensus_error": "consensus error",
}  # fmt: skip
Metrics = dict[str, Array]


def measured_rows(metrics: Metrics, measure: str) -> Array:
    """The numbers of the rows that have a value.

    A monitor leaves NaN in the rows that it skips, and a line must go on across those. A run that diverged has no
    value after that, so its line still ends there.
    """
    return np.flatnonzero(~np.isnan(metrics[measure]))


def draw_panel(axes: Any, curves: Sequence[Metrics], cost: str, measure: str) -> None:
    """One line for each run, in the order of the legend."""
    for index, curve in enumerate(curves):
        rows = measured_rows(curve, measure)
        axes.plot(curve[cost][rows], curve[measure][rows], **line_style(index))
    frame_panel(axes, [curve[measure] for curve in curves], cost, measure)


def frame_panel(axes: Any, lines: Sequence[Array], cost: str, measure: str) -> None:
    """Labels, scales and limits that suit these values."""
    values = [line[np.isfinite(line)] for line in lines]
    known = np.concatenate(values)
    axes.set(xlabel=COSTS[cost], ylabel=MEASURES[measure])
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=4)
    if cost != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if measure == "test_accuracy":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if len(known):  # leave out the first climb from chance, which would flatten the rest
            low, high = min(np.quantile(part, 0.1) for part in values if len(part)), known.max()
            axes.set_ylim(max(0, low - 0.02), min(1.002, high + 0.01))
    elif (known > 0).any() and (known >= 0).all():
        axes.set_yscale("log", nonpositive="mask")
        low, high = known[known > 0].min(), known.max()
        if measure != "consensus_error":  # a run that diverged must not flatten the others
            high = min(high, max(part[0] for part in values if len(part)) * (2 if measure == "loss" else 100) or high)
        axes.set_ylim(low / 1.1, high * 1.1)
        if high / low < 300 and low > 1e-3:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 8 else range(1, 10)))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())


def add_legend(figure: Any, names: Sequence[str], inches: float | None = None) -> None:
    handles = [Line2D([], [], **line_style(index)) for index in range(len(names))]
    columns = max(1, min(len(names), int((inches or figure.get_figwidth()) / (0.9 + 0.07 * max(map(len, names))))))
    columns = math.ceil(len(names) / math.ceil(len(names) / columns))
    legend = figure.legend(handles, ["."] * len(names), loc="outside upper center", ncols=columns, handlelength=3)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))  # only now: before 3.10, matplotlib drops a label that starts with _


def _names(folders: Sequence[Path]) -> list[str]:
    """Each folder's name, with its method and whether it diverged."""
    short = [folder.resolve().name for folder in folders]
    names = []
    for folder, name in zip(folders, short if len(set(short)) == len(short) else map(str, folders), strict=True):
        summary = read_versioned(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
        facts = [summary.get("options", {}).get("algorithm", ""), "diverged" * (summary.get("status") == "diverged")]
        facts = [fact for fact in facts if fact not in name]
        names.append(f"{name} ({', '.join(facts)})" if facts else name)
    return names


def plot_runs(
    folders: Sequence[Path], target: Path, costs: Sequence[str] | None = None, measures: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
) -> None:  # fmt: skip
    curves = [read_metrics(folder / METRICS) for folder in folders]
    for folder, curve in zip(folders, curves, strict=True):
        if not np.isfinite(curve["loss"]).any():
            raise InputError(f"{folder} has no curve to draw: it ran with --monitor off, or has not started.")
    costs = costs or list(COSTS)[:3]
    measures = measures or [name for name in list(MEASURES)[:3] if any(np.isfinite(c[name]).any() for c in curves)]
    with figure_file(target, 0.4 + 3 * len(costs), 0.5 + 2.3 * len(measures)) as figure:
        for row, measure in zip(figure.subplots(len(measures), len(costs), squeeze=False), measures, strict=True):
            for axes, cost in zip(row, costs, strict=True):
                draw_panel(axes, curves, cost, measure)
        add_legend(figure, names or _names(folders))
