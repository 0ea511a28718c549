import gzip
import io
import json
from collections import namedtuple

import networkx as nx
import numpy as np
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_array

from destress_mpi import InputError
from destress_mpi.network.layout import build_layout
from destress_mpi.network.topology import build_graph

NamesAndEdges = namedtuple("NamesAndEdges", ["names", "edges"])
EDGES = [(0, 1), (1, 2), (1, 3), (2, 3)]
GML = (
    "graph [\n"
    + "".join(f'node [ id {i} label "Zürich" ]\n' for i in range(4))
    + "".join(f"edge [ source {i} target {j} ]\n" for i, j in EDGES * 2)
    + "]"
)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def read(tmp_path, content):
    """The node names and the edges of a graph file with this content."""
    graph = build_graph(write(tmp_path / "graph.txt", content), None)
    return NamesAndEdges(graph.names, list(map(tuple, graph.edges.tolist())))


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n1 3\n2 3\n",
        "# roads\n3\t2\n2\t3\n1\t1\n\n1\t0\n1\t2\n3\t1",
        "fromPersonId,toPersonId\r\n1,2\r\n2,9\r\n2,10\r\n9,10\r\n",
        "My network\n\nleft;right;\n1;2;\n2;3;\n2;4;\n3;4;\n",
        "weight,Target,Source\n5,a,b\n5,b,c\n5,b,d\n5,c,d\n",
        '"New York" Oslo 0.5\nOslo Paris 1\nOslo Rome 1\nParis Rome 2\n',
        "0 1 {}\n1 2 {'weight': 3}\n1 3 {}\n2 3 {}\n",
        "0 1 0 0\n1 0 1 1\n0 1 0 1\n0 1 1 0\n",
        ",z,y,x,w\nz,0,1,0,0\ny,1,0,1,1\nx,0,1,0,1\nw,0,1,1,0\n",
        "Links\n,Y,Z,X,W\nz,1,0,0,0\ny,0,1,1,1\nx,1,0,0,1\nw,1,0,1,0\n",
        "source,target\n0,1\n1,2\n1,3\n2,3\n".encode("utf-16"),
        gzip.compress(b"0 1\n1 2\n1 3\n2 3\n"),
        GML,
        "\n".join(nx.generate_graphml(nx.MultiDiGraph(EDGES * 2))),
    ],
    ids=range(14),
)
def test_one_graph_in_many_forms(tmp_path, content):
    assert read(tmp_path, content).edges == EDGES


def test_ranks_follow_the_names_and_not_the_lines(tmp_path):
    lines = ["site10 site2", "site2 site1", "site1 hub"]
    assert read(tmp_path, "\n".join(lines)) == read(tmp_path, "\n".join(reversed(lines)))
    assert read(tmp_path, "\n".join(lines)).names == ["hub", "site1", "site2", "site10"]


def test_a_short_edge_list_is_no_matrix(tmp_path):
    assert read(tmp_path, "0 1\n1 2\n").edges == [(0, 1), (1, 2)]
    assert read(tmp_path, "0 1 1\n1 2 1\n2 3 1\n").edges == [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a b\nb c\nd e\n", "disconnected.*d, e"),
        ("x y\na b\nb c\n", "disconnected.*x, y"),
        ("1 2\n1 3\n4\n3 4\n", "line 3 does not name two nodes"),
        ("New York Boston\nBoston New York\n", "has 3 names"),
        ("# none\n", "no edges"),
        ("from,to\n", "no edges"),
        ("a\nb\nc\n", "no edges"),
        ("<graphml><graph>", "cannot read the graph"),
        ("graph [ node [ id", "cannot read the graph"),
        ("0 1 0 0\n1 0 1 1\n0 1 0 1\n", "adjacency matrix"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\ntotal,1,2,1\n", "adjacency matrix"),
    ],
)
def test_bad_graph_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("Abilene.gml", 11, 14),
        ("Abilene.graphml", 11, 14),
        ("Geant2012.graphml", 40, 61),
        ("Cogentco.gml", 197, 243),
        ("Cogentco.graphml", 197, 243),
        ("karate.edgelist", 34, 77),
        ("karate_header.csv", 34, 77),
    ],
)
def test_public_graphs(public_data, name, nodes, edges):
    assert len(build_graph(str(public_data / "graphs" / name), nodes).edges) == edges


def saved(save, content):
    """The bytes that a function such as numpy.save writes."""
    stream = io.BytesIO()
    save(stream, content)
    return stream.getvalue()


GRAPH = nx.Graph(EDGES)
MATRIX = nx.to_numpy_array(GRAPH)
NESTED = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph><node id="0"/><node id="1"><graph><node id="2"/>'
    '<node id="3"/><edge source="2" target="3"/></graph></node>'
    + "".join(f'<edge source="1" target="{end}"/>' for end in (0, 2, 3))
    + "</graph></graphml>"
)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("\n".join(nx.generate_adjlist(GRAPH)), "adjacency list"),
        ("a: b\nb: a, c, d\nc: b, d\nd: b, c\n", "adjacency list"),
        ("4 4\n1 2\n2 3\n2 4\n3 4\n", "line 1 was taken for the number"),
        ("4\n0 1\n1 2\n1 3\n2 3\n", "line 1 was taken for the number"),
        ("0 1 7 2\n1 2 7 3\n1 3 9 2\n2 3 7 2\n", "list of edges"),
        ("from;to;weight\na;b;1\na;c;0,0\nb;c;2\nb;d;1\nc;d;0,5\n", "weight 0 are no edges: line 3"),
        ("a b\nb c\nb C.\nc C.\n".replace("a", "A").replace("b", "B"), "'C.' and 'c'"),
        ("\n".join(nx.generate_gexf(GRAPH)), ""),
        ("\n".join(nx.generate_pajek(GRAPH)), ""),
        (json.dumps(nx.node_link_data(GRAPH, edges="links"), indent=1), ""),
        (json.dumps(nx.node_link_data(nx.DiGraph(EDGES), edges="edges")), "is directed"),
        ('Creator "me" ' + GML.replace("\n", " "), ""),
        ("\n".join(nx.generate_gml(nx.relabel_nodes(GRAPH, {0: 7}))), "numbers in another order"),
        (NESTED, "nested"),
        (saved(np.save, MATRIX), ""),
        (saved(mmwrite, coo_array(MATRIX)), ""),
        (repr(MATRIX), ""),
        ("0,1,2,3\n" + "\n".join(",".join(map(str, row)) for row in MATRIX), ""),
        (str(np.triu(MATRIX)), "not symmetric"),
    ],
    ids=range(19),
)
def test_other_formats_and_what_is_noted_of_them(tmp_path, content, note):
    path = write(tmp_path / "graph", content)
    layout = build_layout(path, "metropolis", None)
    assert list(map(tuple, layout.graph.edges.tolist())) == EDGES
    if note:
        assert note in layout.notes[0]
    else:
        assert not layout.notes


def test_an_adjacency_list_of_equal_lines(tmp_path):
    assert read(tmp_path, "1 2 5\n2 1 3\n3 2 4\n4 3 5\n5 4 1\n").edges == [(0, 1), (0, 4), (1, 2), (2, 3), (3, 4)]


RING = np.eye(4) / 2 + nx.to_numpy_array(nx.cycle_graph(4)) / 4
RING_TEXT = "\n".join(";".join(f"{value:g}" for value in row) for row in RING)


@pytest.mark.parametrize(
    "content",
    [saved(np.save, RING), str(RING), RING_TEXT.replace(".", ","), RING_TEXT.replace("0.25", "1/4")],
    ids=range(4),
)
def test_weights_in_many_forms(tmp_path, content):
    path = write(tmp_path / "weights", content)
    np.testing.assert_allclose(build_layout(None, path, None).matrix, RING, atol=1e-15)


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("--weights", RING_TEXT[3:], "row 1, column 1 is missing"),
        ("--weights", RING_TEXT[:-3] + "half", "'half' in row 4, column 4 is not a number"),
        ("--weights", GML, "is GML. Save it as"),
        ("--topology", "graph G {\n a -- b\n}", "is DOT. Save it as one of these: an edge list"),
        ("--topology", '{"a": ["b"], "b": ["a"]}', "not in node-link form"),
        ("--topology", "Минск,Тула\n".encode("cp1251"), "Save it as UTF-8.\n"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_format_or_the_cell(cli, tmp_path, option, content, message):
    path = write(tmp_path / "file", content)
    assert message in cli("graph", option, path, code=2)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",left,right", "{0},{2},{3}"),
        (",0,1", "{0},{2},{3}"),
        ("\tleft\tright\tcost", "{0}\t{2}\t{3}\t0.5"),
        (",Unnamed: 0,left,right", "{0},{0},{2},{3}"),
        ("edge_id,left,right", "e{0},{2},{3}"),
        ('"","X1","X2"', '"{1}",{2},{3}'),
        ('"from" "to"', '"{1}" {2} {3}'),
        ("   left  right", "{0}     {2}      {3}"),
    ],
)
def test_a_leading_index_is_no_end(tmp_path, header, row):
    edges = [(2, 0), (0, 1), (1, 3), (2, 3), (1, 2)]
    lines = [row.format(at, at + 1, *edge) for at, edge in enumerate(edges)]
    (tmp_path / "links").write_text("\n".join([header, *lines]))
    layout = build_layout(str(tmp_path / "links"), "metropolis", None)
    assert layout.graph.edges.tolist() == sorted(map(sorted, edges))
    assert "index of the rows" in layout.notes[0]


@pytest.mark.parametrize("header", ["", "id,parent,weight\n", "a,b,hops\n"])
def test_a_ring_in_order_is_no_index(tmp_path, header):
    (tmp_path / "links").write_text(header + "0,1,3\n1,2,1\n2,3,2\n3,4,2\n4,0,1\n")
    layout = build_layout(str(tmp_path / "links"), "metropolis", None)
    assert layout.graph.edges.tolist() == [[0, 1], [0, 4], [1, 2], [2, 3], [3, 4]]
    assert "counts the rows" in " ".join(layout.notes)
