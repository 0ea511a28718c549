"""A monitor may skip rows of metrics.csv, and leave NaN in them."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

from destress_mpi import Run
from destress_mpi.report.comparison import cost_to_reach
from destress_mpi.report.curves import draw_panel
from destress_mpi.report.spread import draw_methods

NAN = math.nan
SKIPPING = [8, NAN, NAN, 4, NAN, NAN, 1]
DIVERGING = [8, NAN, 20, NAN, NAN]


def metrics(losses):
    """A run with 10 of every cost in each outer loop."""
    costs = dict.fromkeys(("rounds", "bytes_sent", "gradients"), 10.0 * np.arange(len(losses)))
    unmeasured = dict.fromkeys(("test_accuracy", "grad_norm_sq"), np.full(len(losses), NAN))
    return costs | unmeasured | {"loss": np.array(losses, float)}


def points_of_lines(axes):
    return [line.get_xydata().tolist() for line in axes.lines]


@pytest.fixture
def compared(tmp_path, monkeypatch):
    """Draws methods, given as the losses of each seed, and returns the lines against rounds."""
    figures = []
    save = Figure.savefig

    def keep_and_save(figure, *arguments, **keywords):
        figures.append(figure)
        save(figure, *arguments, **keywords)

    def draw(**methods):
        draw_methods(tmp_path / "a", "a", {name: list(map(metrics, seeds)) for name, seeds in methods.items()})
        return points_of_lines(figures[0].axes[0])

    monkeypatch.setattr(Figure, "savefig", keep_and_save)
    return draw


def test_a_plot_joins_the_rows_with_a_value_and_ends_where_a_run_diverged():
    axes = Figure().subplots()
    draw_panel(axes, [metrics(SKIPPING), metrics(DIVERGING)], "rounds", "loss")
    assert points_of_lines(axes) == [[[0, 8], [30, 4], [60, 1]], [[0, 8], [20, 20]]]


def test_a_comparison_does_so_too(compared):
    skipping, diverging, unmonitored, mixed = compared(
        skipping=[SKIPPING],
        diverging=[DIVERGING],
        unmonitored=[[NAN, NAN]],
        mixed=[DIVERGING, SKIPPING, [8, NAN, 7, NAN, 5, NAN, 3]],
    )
    assert skipping == [[0, 8], [30, 4], [60, 1]]
    assert diverging == [[0, 8], [20, 20]]
    assert unmonitored == []
    # At 30 rounds the first seed has ended, the second has 4, and the third is halfway from 7 to 5.
    assert mixed == [[0, 8], [30, 5], [60, 2]]


@pytest.mark.parametrize(
    ("status", "target", "rounds"),
    [("completed", 5, 30), ("completed", 3, 60), ("completed", 0.5, math.inf), ("diverged", 5, math.inf)],
)
def test_a_target_costs_what_was_spent_when_it_was_first_seen_met(status, target, rounds):
    run = Run({"status": status}, metrics(SKIPPING), None, None)
    assert cost_to_reach(run, ("loss", target), "rounds") == rounds
    assert cost_to_reach(run, ("test_accuracy", 0.5), "rounds") == math.inf
