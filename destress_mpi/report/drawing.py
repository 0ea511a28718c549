"""A picture of a graph and its weights."""

from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection

from ..network.layout import Layout
from .figures import COLOURS, figure_file, plain

LABELLED_NODES = 60
STRESS_LAYOUT_NODES = 400  # Kamada-Kawai is clearer, but slow beyond this


def draw_graph(layout: Layout, target: Path) -> None:
    graph, agents = layout.graph, len(layout.graph)
    with figure_file(target, 6.5, 5.5) as figure:
        small = 2 < agents <= STRESS_LAYOUT_NODES
        places = nx.kamada_kawai_layout(graph, weight=None) if small else nx.spectral_layout(graph, weight=None)
        points = np.array([places[rank] for rank in range(agents)])
        edges = np.array(graph.edges, int).reshape(-1, 2)
        weights = layout.matrix[edges[:, 0], edges[:, 1]]
        axes = figure.subplots()
        axes.add_collection(LineCollection(
            list(points[edges]), linewidths=0.4 + 2.6 * np.abs(weights) / (np.abs(weights).max(initial=0) or 1),
            colors=[COLOURS[1] if weight < -1e-6 else "#888888" for weight in weights], zorder=1,
        ))  # fmt: skip
        axes.scatter(
            points[:, 0], points[:, 1], s=230 if agents <= LABELLED_NODES else 2500 / agents, color=COLOURS[0], zorder=2
        )
        for rank, name in enumerate(layout.names if agents <= LABELLED_NODES else []):
            x, y = points[rank]
            axes.text(x, y, str(rank), color="white", ha="center", va="center_baseline", fontsize=8)
            if name != str(rank):
                axes.annotate(plain(name), (x, y), (0, 10), textcoords="offset points", ha="center", fontsize=7)
        title = f"{Path(layout.topology).name}: {agents} agents, {len(edges)} edges"
        axes.set_title(f"{plain(title)}, mixing rate {layout.spectrum.alpha:.4f}")
        figure.supxlabel("line width: size of the weight; orange: negative", fontsize=8, color="#555555")
        axes.set_aspect("equal", "datalim")
        axes.margins(0.08)
        axes.set_axis_off()
