"""Describe a topology and its mixing weights."""

import json
from pathlib import Path

from ..files import check_output
from ..network.layout import Layout, build_layout
from ..network.polynomial import Polynomial, Spectrum
from ..options import Options
from .arguments import Parser, add_options, given_options

AGREEMENT = 1e-6  # the share of a disagreement that is left after the rounds that are reported


def run(words: list[str]) -> int:
    parser = Parser("graph", __doc__)
    add_options(parser, ["agents", "topology", "directed", "weights", "lazy", "seed"])
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the graph as PNG, SVG or PDF")
    arguments = parser.parse_args(words)
    options = Options(**given_options(arguments))
    layout = build_layout(
        options.topology, options.weights, options.agents, options.seed, bool(options.lazy), directed=options.directed
    )
    if arguments.plot:
        from ..report.drawing import draw_graph

        check_output(arguments.plot, options.topology, options.weights)
        draw_graph(layout, arguments.plot)
    if arguments.json:
        print(json.dumps(_facts(layout)))
    else:
        _describe(layout, options)
    return 0


def _facts(layout: Layout) -> dict[str, object]:
    return {
        "agents": layout.graph.agents,
        "edges": len(layout.graph.edges),
        "alpha": layout.spectrum.alpha,
        "nodes": layout.graph.names,
        "note": "; ".join(layout.notes) or None,
        "directed": layout.graph.directed,
        "cycle": len(layout.cycle),
    }


def _describe(layout: Layout, options: Options) -> None:
    graph = layout.graph
    print(f"agents    {graph.agents}")
    degrees = f"{graph.degrees.min()} to {graph.degrees.max()}"
    if graph.directed:
        print(f"edges     {len(graph.edges)} (directed, {degrees} from an agent)")
    else:
        print(f"edges     {len(graph.edges)} ({degrees} at an agent)")
    if len(layout.cycle) > 1:
        for number, weights in enumerate(layout.cycle, 1):
            part = weights.graph
            print(f"round {number:<3} {len(part.edges)} edges, at most {part.degrees.max()} at an agent")
    print(f"alpha     {layout.spectrum.alpha:.6f} ({_name_of_weights(layout, options)})")
    print(f"rounds    {_rounds_to_agree(layout.spectrum)}")
    if graph.names != [str(agent) for agent in range(graph.agents)]:
        print("numbers   " + ", ".join(f"{agent}={name}" for agent, name in enumerate(graph.names)))
    for note in layout.notes:
        print(f"note      {note}")


def _name_of_weights(layout: Layout, options: Options) -> str:
    if len(layout.cycle) > 1:
        name = "a whole cycle"
    elif layout.graph.directed:
        name = "equal shares"
    else:
        name = options.weights
    if options.lazy:
        name += ", lazy"
    return name


def _rounds_to_agree(spectrum: Spectrum) -> str:
    fewest = Polynomial.choose(spectrum, "chebyshev").rounds_for(AGREEMENT)
    text = f"{fewest} to agree to 1e-6"
    if spectrum.interval:  # otherwise the rounds above are plain ones already
        plain = Polynomial.choose(spectrum, "plain").rounds_for(AGREEMENT)
        text += f" ({plain} without acceleration)"
    return text
