"""The formats that networkx parses: GraphML, GEXF, GML, Pajek and node-link JSON."""

import io
import json
import re
from xml.etree import ElementTree

import networkx as nx

from ...errors import InputError

# networkx checks little of a file, so a malformed one can fail in any of these ways.
_PARSER_ERRORS = (
    nx.NetworkXException,
    SyntaxError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    StopIteration,
)


def _xml(path: str, text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which a graph has no use for. Remove them.")
    # The text is decoded already, so the encoding that it declares no longer holds.
    return ElementTree.fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text))


def _graphml(path: str, text: str, notes: list[str]) -> nx.Graph:
    root = _xml(path, text)
    graphs = root.findall("{*}graph")
    if len(graphs) > 1:
        raise InputError(f"{path} holds {len(graphs)} graphs. Save one alone.")
    nested = root.findall(".//{*}node/{*}graph")
    if nested:
        notes.append(f"{path} has graphs nested in nodes; all their nodes and edges count, as do the outer nodes")
        # networkx would pass over most of these, so their content moves up into the outer graph.
        for node in root.findall(".//{*}node[{*}graph]"):
            node[:] = [child for child in node if child not in nested]
            node.attrib.pop("yfiles.foldertype", None)
        graphs[0].extend(child for graph in nested for child in graph if child.tag.endswith(("node", "edge")))
    return nx.parse_graphml(ElementTree.tostring(root))


def _gml(text: str) -> nx.Graph:
    # networkx reads only ASCII.
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    # Files repeat edges without declaring a multigraph, so every file is made to declare one.
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1", text, count=1)
    return nx.parse_gml(text, label=None)


def _pajek(path: str, text: str) -> nx.Graph:
    unsupported = re.search(r"\*(arcs|edges)list|\*edges(?s:.*)\*arcs|\*arcs(?s:.*)\*edges", text.lower())
    if unsupported:
        what = "lists of neighbours" if unsupported[1] else "both *Arcs and *Edges"
        raise InputError(f"{path} is Pajek with {what}. Give one list of edges.")
    return nx.parse_pajek([line.strip() for line in text.splitlines() if line.strip() and not line.startswith("%")])


def _node_link(path: str, text: str) -> nx.Graph:
    content = json.loads(text)
    keys = set(content) if isinstance(content, dict) else set()
    edges_key = "edges" if "edges" in keys else "links"
    if not {"nodes", edges_key} <= keys:
        raise InputError(f"{path} is JSON, but not in node-link form, with lists of `nodes` and of `edges` or `links`.")
    graph = nx.node_link_graph(content | {"multigraph": True}, edges=edges_key)
    listed = len(content["nodes"])
    if len(graph) != listed:
        raise InputError(f"{path} lists {listed} nodes, but with its edges' ends there are {len(graph)}.")
    return graph


def parse(path: str, kind: str, text: str, notes: list[str]) -> nx.Graph:
    """The graph in the text of a file of this kind."""
    try:
        if kind == "GraphML":
            return _graphml(path, text, notes)
        if kind == "GEXF":
            return nx.read_gexf(io.BytesIO(ElementTree.tostring(_xml(path, text))))
        if kind == "GML":
            return _gml(text)
        if kind == "Pajek":
            return _pajek(path, text)
        return _node_link(path, text)
    except InputError:
        raise
    except _PARSER_ERRORS as error:
        raise InputError(f"cannot read the graph in {path} as {kind}: {error}") from error
