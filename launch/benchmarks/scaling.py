"""Strong and weak scaling over rank counts and topologies, and the cost model's predictions for many more agents."""

import argparse
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, StrMethodFormatter

from destress_mpi.report.curves import add_legend
from destress_mpi.report.figures import figure_file, line_style
from destress_mpi.report.tables import as_csv, as_markdown

from .cost_model import CostModel, Point, extrapolate
from .jobs import Row, Settings, measure

TOPOLOGIES = ["ring", "grid", "exponential"]
PREDICTED_AGENTS = (1000, 10_000, 100_000)
FEWEST_ROWS = 100  # An agent needs enough for a batch.
# The columns of scaling.csv that are drawn, with the labels of their axes.
DRAWN = {
    "loop_seconds": "seconds a loop",
    "compute_seconds": "of which computing",
    "exchange_seconds": "of which exchanging or waiting",
    "peak_memory_mb": "peak MB a rank",
}


class Size(NamedTuple):
    """How large a problem each rank gets."""

    hosted: int  # agents
    rows: int  # for each agent
    features: int


def sizes_by_mode(arguments: argparse.Namespace, ranks: int) -> dict[str, Size]:
    """Strong scaling shares a fixed set of agents out over the ranks, and weak scaling has one agent a rank.

    Weak scaling is also measured with short rows, so that latency and bandwidth can be told apart.
    """
    hosted = max(1, round(arguments.agents / ranks))
    rows_per_agent = max(FEWEST_ROWS, arguments.total_rows // (hosted * ranks))
    return {
        "strong": Size(hosted, rows_per_agent, arguments.features),
        "weak": Size(1, arguments.rows, arguments.features),
        "weak, short rows": Size(1, arguments.rows, max(1, arguments.features // 3)),
    }


def collect(arguments: argparse.Namespace) -> list[Point]:
    """Measure every rank count, mode and topology."""
    points = []
    for index, ranks in enumerate(arguments.ranks):
        # The fit gets the first three rank counts. After those, every other one is kept back to test it.
        held_out = index >= 3 and index % 2 == 1
        for mode, size in sizes_by_mode(arguments, ranks).items():
            results = measure(
                ranks,
                "scaling",
                topologies=arguments.topologies,
                rule=arguments.step_rule,
                loops=arguments.loops,
                **size._asdict(),
            )
            for result in results:
                oversubscribed = result["ranks_per_core"] > 1
                points.append({"mode": mode, "held_out": held_out, "oversubscribed": oversubscribed} | result)
                line = f"{mode}, {ranks} ranks, {result['topology']}: {result['loop_seconds'] * 1e3:.0f} ms a loop"
                if oversubscribed:
                    line += " (oversubscribed)"
                print(line, flush=True)
    return points


def draw(points: list[Point], topologies: list[str], target: Path) -> None:
    """A row of panels for strong scaling, and one for weak."""
    with figure_file(target, width=12, height=6) as figure:
        for row, mode in zip(figure.subplots(2, len(DRAWN)), ("strong", "weak"), strict=True):
            row[0].set_title(f"{mode} scaling", loc="left", fontweight="bold")
            of_mode = [point for point in points if point["mode"] == mode]
            for axes, column in zip(row, DRAWN, strict=True):
                _draw_panel(axes, of_mode, topologies, column)
        add_legend(figure, topologies)
        figure.supxlabel("hollow points are oversubscribed: more ranks than cores", fontsize=9)


def _draw_panel(axes: Axes, points: list[Point], topologies: list[str], column: str) -> None:
    """One column against the ranks, with a line for each topology."""
    for index, topology in enumerate(topologies):
        line = [point for point in points if point["topology"] == topology]
        ranks = [point["ranks"] for point in line]
        values = [point[column] for point in line]
        style = line_style(index)
        faces = ["white" if point["oversubscribed"] else style["color"] for point in line]
        axes.plot(ranks, values, **style)
        axes.scatter(ranks, values, facecolors=faces, edgecolors=style["color"], zorder=3)
    highest = max(point[column] for point in points)
    top = 1.08 * highest if highest else 1
    axes.set(xlabel="ranks", ylabel=DRAWN[column], xscale="log", ylim=(0, top))
    axes.set_xticks(sorted({point["ranks"] for point in points}))
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator())


def predict(model: CostModel, points: list[Point]) -> list[Point]:
    """A table of what the first run of weak scaling would take with many more agents."""
    like = next(point for point in points if point["mode"] == "weak")
    table = []
    for topology in TOPOLOGIES:
        for agents in PREDICTED_AGENTS:
            point = extrapolate(topology, agents, like)
            table.append(
                {
                    "topology": topology,
                    "agents": agents,
                    "spectral gap": f"{1 - point['alpha']:.1e}",
                    "rounds a loop": point["rounds"],
                    "predicted seconds a loop": f"{model.seconds(point):.3g}",
                }
            )
    return table


def describe_fit(model: CostModel, points: list[Point]) -> dict[str, str]:
    """The fitted prices, and how well they predict the runs that were kept back."""
    prices = {
        "a parameter in a sample gradient": f"{model.seconds_per_product * 1e9:.2g} ns",
        "a parameter in a step": f"{model.seconds_per_step * 1e9:.2g} ns",
        "a round's latency": f"{model.latency * 1e6:.0f} µs, and {model.switching * 1e6:.0f} more on a shared core",
        "a byte received": f"{model.seconds_per_byte * 1e9:.2g} ns",
    }
    errors = [abs(point["model_seconds"] / point["loop_seconds"] - 1) for point in points if point["held_out"]]
    if errors:
        name = f"the error on {len(errors)} runs left out of the fit"
        prices[name] = f"{median(errors):.0%} in the median, {max(errors):.0%} at worst"
    return prices


def parse_arguments(words: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 6, 8, 12], help="rank counts")
    parser.add_argument("--topologies", nargs="+", default=TOPOLOGIES, help="graphs")
    parser.add_argument("--rows", type=int, default=3000, help="rows a rank, in weak scaling")
    parser.add_argument("--total-rows", type=int, default=24_000, help="rows in all, in strong scaling")
    parser.add_argument("--agents", type=int, default=24, help="agents in all, in strong scaling")
    parser.add_argument("--step-rule", default="orthogonal", help="with which each step is taken")
    parser.add_argument("--features", type=int, default=784, help="inputs of the network")
    parser.add_argument("--loops", type=int, default=5, help="outer loops that are timed")
    parser.add_argument("--latency", type=float, help="seconds, for the predictions in place of the fitted value")
    parser.add_argument("--bandwidth", type=float, help="bytes a second, likewise")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"), help="folder for the results")
    return parser.parse_args(words)


def fitted(arguments: argparse.Namespace) -> tuple[CostModel, list[Point]]:
    """Measure, fit the model, and write scaling.csv and its plot."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    points = collect(arguments)
    model = CostModel.fit([point for point in points if not point["held_out"]])
    for point in points:
        point["model_seconds"] = model.seconds(point)
    (arguments.out / "scaling.csv").write_text(as_csv(points))
    draw(points, arguments.topologies, arguments.out / "scaling.png")
    return model, points


def scaling(settings: Settings) -> Iterator[Row]:
    arguments = parse_arguments([])
    model, points = fitted(arguments)
    shutil.copy(arguments.out / "scaling.png", settings.pictures)
    for name, value in describe_fit(model, points).items():
        yield {"": name, "fitted": value}


def main() -> None:
    arguments = parse_arguments()
    model, points = fitted(arguments)
    print("", *(f"{name}: {value}" for name, value in describe_fit(model, points).items()), sep="\n")
    if arguments.latency:
        model = replace(model, latency=arguments.latency)
    if arguments.bandwidth:
        model = replace(model, seconds_per_byte=1 / arguments.bandwidth)
    table = predict(model, points)
    (arguments.out / "predictions.csv").write_text(as_csv(table))
    print(f"\nPredictions, not measurements, for one core an agent:\n\n{as_markdown(table)}")
    print(f"The results are in {arguments.out}")


if __name__ == "__main__":
    main()
