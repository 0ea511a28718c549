"""A picture of a graph and its weights: one panel, or one for each round of a graph that changes."""

import math
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch

from ..arrays import Array
from ..network.layout import Layout
from ..network.weights import Weights
from .figures import BLUE, ORANGE, figure_file, plain

LABELLED_NODES = 60  # With more, discs that can hold a number would overlap.
STRESS_LAYOUT_NODES = 400  # Kamada-Kawai is clearer, but slow beyond this.
MOST_ARROWS = 2000  # Each arrow is an object of its own and slow to draw, so more edges become plain lines.
NEGATIVE = -1e-6  # A weight between this and zero is taken for a solver's rounding of zero.
PANELS_IN_A_ROW = 4
SMALL_PANEL_SCALE = 0.75  # of the discs, lines and text, where there is a panel for each round


def draw_graph(layout: Layout, target: Path) -> None:
    graph = layout.graph
    rounds = len(layout.cycle)
    rows = math.ceil(rounds / PANELS_IN_A_ROW)
    columns = math.ceil(rounds / rows)
    title = (
        f"{plain(Path(layout.topology).name)}: {graph.agents} agents, {len(graph.edges)} edges, "
        f"mixing rate {layout.spectrum.alpha:.4f}"
    )
    if rounds == 1:
        width = 6.5
        height = 5.5
        scale = 1.0
    else:
        width = max(6.5, 3 * columns)
        height = 0.6 + 3 * rows
        scale = SMALL_PANEL_SCALE
        title += " in a cycle"

    with figure_file(target, width, height) as figure:
        points = _positions(layout)
        for number, weights in enumerate(layout.cycle, 1):
            axes = figure.add_subplot(rows, columns, number)
            _draw_edges(axes, weights, points, scale)
            _draw_agents(axes, points, graph.names, scale)
            axes.set_aspect("equal", "datalim")
            axes.margins(0.08)
            axes.set_axis_off()
            if rounds > 1:
                axes.set_title(f"round {number}")
        figure.suptitle(title, fontsize=10)
        figure.supxlabel("line width: size of the weight; orange: negative", fontsize=8, color="#555555")


def _positions(layout: Layout) -> Array:
    """A point in the plane for each agent."""
    agents = layout.graph.agents
    graph = nx.empty_graph(agents)
    graph.add_edges_from(layout.graph.edges.tolist())
    if len(layout.cycle) > 1 or layout.topology.startswith("directed-"):
        positions = nx.circular_layout(graph)
    elif 2 < agents <= STRESS_LAYOUT_NODES:
        positions = nx.kamada_kawai_layout(graph)
    else:
        positions = nx.spectral_layout(graph)
    return np.array([positions[agent] for agent in range(agents)])


def _draw_edges(axes: Axes, weights: Weights, points: Array, scale: float) -> None:
    edges = weights.graph.edges
    values = weights.values[: len(edges)]
    largest = np.abs(values).max(initial=0) or 1
    widths = 0.4 + 2.6 * scale * np.abs(values) / largest
    colours = [ORANGE if value < NEGATIVE else "#888888" for value in values]
    if not weights.graph.directed or len(edges) > MOST_ARROWS:
        axes.add_collection(LineCollection(list(points[edges]), linewidths=widths, colors=colours, zorder=1))
        return

    disc_radius = 8 * scale if len(points) <= LABELLED_NODES else 2
    for (start, end), width, colour in zip(points[edges], widths, colours, strict=True):
        arrow = FancyArrowPatch(
            start,
            end,
            arrowstyle="-|>",
            mutation_scale=11 * scale,
            shrinkA=disc_radius,
            shrinkB=disc_radius,
            linewidth=width / 2,
            color=colour,
            connectionstyle="arc3,rad=0.06",  # The bend keeps two opposite arrows apart.
        )
        axes.add_patch(arrow)


def _draw_agents(axes: Axes, points: Array, names: list[str], scale: float) -> None:
    """A disc for each. If there is room, it holds the agent's number, and has any other name above it."""
    labelled = len(points) <= LABELLED_NODES
    area = 230 if labelled else 2500 / len(points)
    axes.scatter(points[:, 0], points[:, 1], s=scale**2 * area, color=BLUE, zorder=2)
    if not labelled:
        return
    for agent, name in enumerate(names):
        x, y = points[agent]
        axes.text(x, y, str(agent), color="white", ha="center", va="center_baseline", fontsize=8 * scale)
        if name != str(agent):
            axes.annotate(plain(name), (x, y), (0, 10), textcoords="offset points", ha="center", fontsize=7)
