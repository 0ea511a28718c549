"""The network of the agents that are left, when some are absent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from ..runtime.threads import limited_threads
from .cycles import build_cycle
from .graph import Graph
from .layout import BUILT_IN_WEIGHTS, Layout, Record, built_in_weights, layout_of, made_lazy
from .topology import built_anew
from .weights import Weights, among


def layout_without(
    whole: Layout, absent: Sequence[int], weights: str, seed: int, lazy: bool, failing: bool, recorded: Record | None
) -> Layout:
    """A built-in topology is built anew, and a file loses the absent agents' nodes.

    The other arguments are those of `build_layout`. `recorded` is an earlier record of this same, smaller layout.
    """
    name = whole.topology
    present = np.delete(np.arange(whole.graph.agents), absent)
    notes: list[str] = []
    with limited_threads(1):
        if weights in BUILT_IN_WEIGHTS:
            cycle = build_cycle(name, len(present))
            if not cycle:
                graph = built_anew(name, len(present), seed, notes) or whole.graph.among(present)
                _check_holds_together(name, graph, present, absent)
                cycle = [built_in_weights(graph, weights, lazy, failing, recorded, notes)]
            if lazy:
                cycle = made_lazy(name, cycle)
        else:
            _check_holds_together(weights, _edges_with_weight(whole.cycle[0]).among(present), present, absent)
            cycle = [among(whole.cycle[0], present)]  # --lazy has halved these already
        layout = layout_of(name, f"{weights} without the absent agents", cycle, notes, recorded)
    names = [whole.graph.names[agent] for agent in present]
    return replace(layout, graph=replace(layout.graph, names=names))


def _edges_with_weight(weights: Weights) -> Graph:
    graph = weights.graph
    return Graph.of(graph.agents, graph.arcs[weights.values != 0], directed=graph.directed)


def _check_holds_together(name: str, graph: Graph, present: Array, absent: Sequence[int]) -> None:
    for backwards in (False, True):
        parts = graph.parts(backwards)
        if len(parts) == 1:
            continue
        apart = sorted(present[min(parts, key=len)].tolist())
        noun = "agent" if len(apart) == 1 else "the agents"
        raise InputError(
            f"{name} falls apart with --absent {','.join(map(str, absent))}, which cuts off {noun} "
            f"{listing(apart)}. Name those in --absent too, or bring back an agent that joins them to the others."
        )
