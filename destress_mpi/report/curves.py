"""Convergence curves."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from ..arrays import Array
from ..errors import InputError, listing
from ..storage.attendance import Attendance, attendance_from_json
from ..storage.folder import METRICS, RECORD, SUMMARY, read_versioned
from ..storage.metrics import read_metrics
from .figures import figure_file, line_style, plain

Metrics = dict[str, Array]  # the columns of a run's metrics.csv
# These are the columns that can be drawn, with the labels of their axes.
COSTS = {
    "rounds": "communication rounds",
    "gradients": "sample gradients per agent",
    "seconds": "seconds",
    "bytes_sent": "bytes sent per agent",
}
MEASURES = {
    "loss": "training loss",
    "test_accuracy": "test accuracy",
    "grad_norm_sq": "squared gradient norm",
    "consensus_error": "consensus error",
}
DEFAULT_COSTS = ("rounds", "gradients", "seconds")
DEFAULT_MEASURES = ("loss", "test_accuracy", "grad_norm_sq")

# A run that diverged must not flatten the others, so an axis ends at this multiple of the highest starting value.
# The consensus error starts at zero, and has no such limit.
MOST_GROWTH = {"loss": 2, "grad_norm_sq": 100}
# An axis leaves out this share of a run's lowest accuracies: the first climb from chance would flatten the rest.
HIDDEN_CLIMB = 0.1
# A legend's entry takes about this many inches for its line and gaps, and for each letter.
LEGEND_ENTRY_WIDTH = 0.9
LEGEND_LETTER_WIDTH = 0.07
MOST_NAMED_CHANGES = 6  # of who is absent, in one figure; the words of more would cover the curves
NAME_WIDTH = 0.06  # of a panel; what one upright line of those words takes


def plot_runs(
    folders: Sequence[Path],
    target: Path,
    costs: Sequence[str] | None = None,
    measures: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
) -> None:
    """Draw a row of panels for each measure and a column for each cost, with a line for each run."""
    curves = [read_metrics(folder / METRICS) for folder in folders]
    for folder, curve in zip(folders, curves, strict=True):
        if not np.isfinite(curve["loss"]).any():
            raise InputError(
                f"{folder} has no curve to draw: it ran with --monitor off or --epsilon, or has not started."
            )
    costs = costs or DEFAULT_COSTS
    measures = measures or measures_with_values(curves)

    attendances = [_attendance(folder) for folder in folders]
    has_room_for_names = sum(map(len, attendances)) <= MOST_NAMED_CHANGES

    with figure_file(target, width=0.4 + 3 * len(costs), height=0.5 + 2.3 * len(measures)) as figure:
        rows = figure.subplots(len(measures), len(costs), squeeze=False)
        for row, measure in zip(rows, measures, strict=True):
            for axes, cost in zip(row, costs, strict=True):
                draw_panel(axes, curves, cost, measure)
                _mark_changes(axes, curves, attendances, cost, named=has_room_for_names and measure == measures[0])
        add_legend(figure, names or legend_names(folders))


def _attendance(folder: Path) -> Attendance:
    if not (folder / RECORD).exists():
        return ()
    return attendance_from_json(read_versioned(folder / RECORD).get("attendance", ()))


def _mark_changes(
    axes: Axes, curves: Sequence[Metrics], attendances: Sequence[Attendance], cost: str, named: bool
) -> None:
    """A thin upright line in the run's colour wherever agents left or returned. Its loss is another from there on."""
    names = []
    for index, (curve, attendance) in enumerate(zip(curves, attendances, strict=True)):
        colour = line_style(index)["color"]
        for change in attendance:
            for spent in curve[cost][curve["outer"] == change.after_outer_loop]:
                axes.axvline(spent, color=colour, linewidth=0.7, linestyle=":")
                words = f"without {listing(change.absent, 4)}" if change.absent else "all agents"
                names.append((spent / axes.get_xlim()[1], words, colour))
    if not named:
        return
    names.sort()
    places = spread_out([place for place, _, _ in names])
    style: dict[str, Any] = {"fontsize": 7, "rotation": 90, "ha": "right", "va": "top"}
    for place, (_, words, colour) in zip(places, names, strict=True):
        axes.annotate(words, (place, 1), (-2, -2), "axes fraction", "offset points", color=colour, **style)


def spread_out(places: Sequence[float]) -> list[float]:
    """Ascending shares of a panel's width, moved so that a name fits to the left of each."""
    spread = []
    previous = 0.0
    for index, place in enumerate(places):
        room_for_the_rest = NAME_WIDTH * (len(places) - 1 - index)
        previous = min(max(place, previous + NAME_WIDTH), 1 - room_for_the_rest)
        spread.append(previous)
    return spread


def measures_with_values(runs: Sequence[Metrics]) -> list[str]:
    """Those of the default measures that any of the runs has a value for."""
    return [measure for measure in DEFAULT_MEASURES if any(np.isfinite(run[measure]).any() for run in runs)]


def measured_rows(metrics: Metrics, measure: str) -> Array:
    """The numbers of the rows that have a value.

    A monitor leaves NaN in the rows that it skips, and a line must go on across those. A run that diverged has no
    value after that, so its line still ends there.
    """
    return np.flatnonzero(~np.isnan(metrics[measure]))


def draw_panel(axes: Axes, curves: Sequence[Metrics], cost: str, measure: str) -> None:
    """One line for each run, in the order of the legend."""
    for index, curve in enumerate(curves):
        rows = measured_rows(curve, measure)
        axes.plot(curve[cost][rows], curve[measure][rows], **line_style(index))
    frame_panel(axes, [curve[measure] for curve in curves], cost, measure)


def frame_panel(axes: Axes, lines: Sequence[Array], cost: str, measure: str) -> None:
    """Set the labels, scales and limits that suit these lines' values."""
    axes.set(xlabel=COSTS[cost], ylabel=MEASURES[measure])
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=4)
    if cost != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))

    finite_lines = [line[np.isfinite(line)] for line in lines if np.isfinite(line).any()]
    if measure == "test_accuracy":
        _frame_accuracy(axes, finite_lines)
    elif finite_lines:
        _frame_logarithmically(axes, finite_lines, measure)


def _frame_accuracy(axes: Axes, lines: list[Array]) -> None:
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if not lines:
        return
    low = min(np.quantile(line, HIDDEN_CLIMB) for line in lines)
    high = max(line.max() for line in lines)
    axes.set_ylim(max(0, low - 0.02), min(1.002, high + 0.01))  # A line at 100% must still show.


def _frame_logarithmically(axes: Axes, lines: list[Array], measure: str) -> None:
    """The axis stays linear if a value is negative, as a user's loss may be, or if all are zero."""
    values = np.concatenate(lines)
    if (values < 0).any() or not values.any():
        return
    low = values[values > 0].min()
    high = values.max()
    highest_start = max(line[0] for line in lines)
    if measure in MOST_GROWTH and highest_start > 0:
        high = min(high, MOST_GROWTH[measure] * highest_start)
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(low / 1.1, high * 1.1)

    # Over a short range there are too few powers of ten to read values by, so plain decimals label it.
    span = high / low
    if span < 300 and low > 1e-3:
        leading_digits = (1, 2, 5) if span > 8 else range(1, 10)
        axes.yaxis.set_major_locator(LogLocator(subs=leading_digits))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def add_legend(figure: FigureBase, names: Sequence[str], inches: float | None = None) -> None:
    """Put the names above the panels, in as few rows as fit. A subfigure must be told its width in `inches`."""
    if inches is None:
        assert isinstance(figure, Figure)
        inches = figure.get_figwidth()
    entry_width = LEGEND_ENTRY_WIDTH + LEGEND_LETTER_WIDTH * max(map(len, names))
    most_columns = max(1, int(inches / entry_width))
    rows = math.ceil(len(names) / most_columns)
    columns = math.ceil(len(names) / rows)

    # Before 3.10, matplotlib drops a label that starts with an underscore. So the names go in afterwards.
    handles = [Line2D([], [], **line_style(index)) for index in range(len(names))]
    placeholders = ["."] * len(names)
    legend = figure.legend(handles, placeholders, loc="outside upper center", ncols=columns, handlelength=3)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))


def legend_names(folders: Sequence[Path]) -> list[str]:
    """The folders' own names, or their paths if two have the same."""
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(folder) for folder in folders]
    return [_with_facts(name, folder) for name, folder in zip(names, folders, strict=True)]


def _with_facts(name: str, folder: Path) -> str:
    """Add the run's method, and that it diverged, unless the name says so already."""
    if not (folder / SUMMARY).exists():  # The run has not ended.
        return name
    summary = read_versioned(folder / SUMMARY)
    facts = [summary.get("options", {}).get("algorithm", "")]
    if summary.get("status") == "diverged":
        facts.append("diverged")
    unsaid = [fact for fact in facts if fact not in name]
    if not unsaid:
        return name
    return f"{name} ({', '.join(unsaid)})"
