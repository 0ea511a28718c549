"""Describe a topology and its mixing weights."""

import json
from pathlib import Path

from ..files import check_output
from ..network.layout import build_layout
from ..network.polynomial import Polynomial
from ..options import Options
from .arguments import Parser, add_options, given_options


def run(words: list[str]) -> int:
    parser = Parser("graph", __doc__)
    add_options(parser, ["topology", "weights", "lazy", "seed"])
    parser.add_argument("--agents", type=int, metavar="N", help="needed unless the topology has a size of its own")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the graph as PNG, SVG or PDF")
    arguments = parser.parse_args(words)
    options = Options(**given_options(arguments))
    layout = build_layout(options.topology, options.weights, arguments.agents, options.seed, bool(options.lazy))
    if arguments.plot:
        from ..report.drawing import draw_graph

        check_output(arguments.plot, options.topology, options.weights)
        draw_graph(layout, arguments.plot)
    degrees = [degree for _, degree in layout.graph.degree]
    facts = {"agents": len(degrees), "edges": layout.graph.number_of_edges(), "alpha": layout.spectrum.alpha}
    if arguments.json:
        print(json.dumps(facts | {"nodes": layout.names, "note": layout.note}))
        return 0
    print(f"agents    {facts['agents']}\nedges     {facts['edges']} ({min(degrees)} to {max(degrees)} at an agent)")
    print(f"alpha     {facts['alpha']:.6f} ({options.weights}{', lazy' * bool(options.lazy)})")
    chebyshev, plain = (Polynomial.choose(layout.spectrum, kind).rounds_for(1e-6) for kind in ("chebyshev", "plain"))
    print(f"rounds    {chebyshev} to agree to 1e-6 ({plain} without acceleration)")
    if layout.names != [str(rank) for rank in range(len(degrees))]:
        print("ranks     " + ", ".join(f"{rank}={name}" for rank, name in enumerate(layout.names)))
    if layout.note:
        print(f"note      {layout.note}")
    return 0
