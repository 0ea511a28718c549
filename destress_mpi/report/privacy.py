"""The test score of private runs against their epsilon."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..inference.result import Run
from .figures import figure_file, line_style, plain

SCORES = {"test_accuracy": "test accuracy", "test_rmse": "test RMSE"}


def draw_against_epsilon(path: Path, lines: Mapping[str, Sequence[Run]]) -> None:
    """The median of each line's seeds, and their range. It draws nothing if no run has a score."""
    runs = [run for line in lines.values() for run in line]
    score = next((name for name in SCORES if any(run.summary[name] is not None for run in runs)), None)
    if not score:
        return
    with figure_file(path, 6, 4, also="pdf") as figure:
        axes = figure.subplots()
        for place, (name, line) in enumerate(lines.items()):
            by_epsilon: dict[float, list[float]] = {}
            for run in sorted(line, key=lambda run: run.summary["privacy"]["epsilon"]):
                if run.summary[score] is not None:
                    by_epsilon.setdefault(run.summary["privacy"]["epsilon"], []).append(run.summary[score])
            low, middle, high = np.reshape([np.quantile(each, [0, 0.5, 1]) for each in by_epsilon.values()], (-1, 3)).T
            style = line_style(place)
            axes.plot(list(by_epsilon), middle, marker="o", label=plain(name), **style)
            axes.fill_between(list(by_epsilon), low, high, color=style["color"], alpha=0.2, linewidth=0)
        epsilons = sorted({run.summary["privacy"]["epsilon"] for run in runs})
        axes.set(xscale="log", xlabel="epsilon", ylabel=SCORES[score])
        axes.set_xticks(epsilons, [f"{epsilon:g}" for epsilon in epsilons])
        axes.set_xticks([], minor=True)
        axes.legend()
