import json

import networkx as nx
import numpy as np
import pytest

from destress_mpi import InputError
from destress_mpi.network import fdla
from destress_mpi.network.layout import build_layout
from destress_mpi.network.polynomial import Polynomial
from destress_mpi.network.topology import FAMILIES, build_graph


def as_networkx(graph):
    found = nx.empty_graph(graph.agents, nx.DiGraph if graph.directed else nx.Graph)
    found.add_edges_from(graph.edges.tolist())
    return found


def assert_valid(layout):
    W = layout.matrix
    agents = len(W)
    np.testing.assert_allclose([W.sum(axis=0), W.sum(axis=1)], 1, rtol=0, atol=1e-14)
    links = nx.to_numpy_array(as_networkx(layout.graph)).T + np.eye(agents)
    assert not W[links == 0].any()
    assert layout.spectrum.alpha == pytest.approx(np.linalg.norm(W - 1 / agents, 2), abs=1e-12)
    assert layout.spectrum.alpha < 1


@pytest.mark.parametrize(
    ("topology", "agents", "alpha"),
    [
        ("path", 20, 0.987688),
        ("ring", 20, 0.952226),
        ("star", 20, 0.904762),
        ("grid:4x5", 20, 0.863031),
        ("hypercube", 16, 0.6),
    ],
)
def test_fdla_matches_a_semidefinite_solver(cli, topology, agents, alpha):
    found = json.loads(cli("graph", "--topology", topology, "--agents", agents, "--json"))
    assert found["alpha"] == pytest.approx(alpha, abs=1e-4)
    assert (found["agents"], found["note"]) == (agents, None)


def test_fdla_on_abilene(public_data):
    layout = build_layout(str(public_data / "graphs/Abilene.gml"), "fdla", 11)
    assert layout.spectrum.alpha == pytest.approx(0.844682, abs=1e-4)


@pytest.mark.parametrize("topology", [*FAMILIES, "er:0.3"])
def test_every_topology_has_valid_weights_at_every_size(topology):
    for agents in (1, 2, 3, 4, 7, 10):
        fastest = build_layout(topology, "fdla", agents)
        metropolis = build_layout(topology, "metropolis", agents)
        for layout in (fastest, metropolis):
            assert layout.graph.agents == agents
            assert_valid(layout)
        assert fastest.spectrum.alpha <= metropolis.spectrum.alpha + 1e-9


def test_the_shapes_of_the_graphs():
    assert nx.is_isomorphic(as_networkx(build_graph("grid", 20)), nx.grid_2d_graph(4, 5))
    assert nx.is_isomorphic(as_networkx(build_graph("hypercube", 16)), nx.hypercube_graph(4))
    assert sorted(as_networkx(build_graph("exponential", 16))[0]) == [1, 2, 4, 8, 12, 14, 15]
    same, again, other = (build_graph("er:0.3", 20, seed).edges.tolist() for seed in (1, 1, 2))
    assert same == again != other


def test_fdla_out_of_work_says_so_and_repeats_itself(monkeypatch):
    monkeypatch.setattr(fdla, "WORK", 0.01)
    first, second = (build_layout("er:0.2", "fdla", 40) for _ in range(2))
    assert "best so far" in first.notes[0]
    np.testing.assert_array_equal(first.matrix, second.matrix)
    assert_valid(first)
    assert first.spectrum.alpha < build_layout("er:0.2", "metropolis", 40).spectrum.alpha


@pytest.mark.parametrize(
    "text", ["0.667 0.333 0\n0.333 0.333 0.333\n0 0.333 0.667", "0.333,0.667,0\n0,0.333,0.666\n0.667,0,0.333"]
)
def test_typed_weights_get_exact_sums(tmp_path, text):
    path = tmp_path / "w.txt"
    path.write_text(text)
    layout = build_layout(None, str(path), 3)
    assert_valid(layout)
    np.testing.assert_allclose(layout.matrix, np.loadtxt(text.replace(",", " ").splitlines()), atol=2e-3)


@pytest.mark.parametrize(
    ("text", "topology", "message"),
    [
        ("0.5 0.4\n0.5 0.5", None, "row 1 sums to 0.9"),
        ("0.3 0.7\n0.3 0.7", None, "column 1 sums to 0.6"),
        ("0 1\n1 0", None, "mixing rate 1"),
        ("1 0\n0 1", None, "disconnected"),
        ("0.5 nan\n0.5 0.5", None, "row 1, column 2"),
        ("0.5 0.5 0\n0.5 0.5", None, "not a square matrix"),
        (".4 .3 .3\n.3 .4 .3\n.3 .3 .4", "path", "agents 0 and 2, which are not neighbours"),
    ],
)
def test_bad_weights_are_refused(tmp_path, text, topology, message):
    path = tmp_path / "w.txt"
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        build_layout(topology, str(path), None)


@pytest.mark.parametrize(
    ("topology", "agents", "message"),
    [
        ("grid:4x5", 6, "mpirun -n 20"),
        ("torus", 4, "neither a file"),
        ("er:2", 4, "at most 1"),
        ("er:0.001", 30, "disconnected"),
        ("ring", 10**6, "8,192"),
        ("ring", 0, "from 1"),
        ("ring", None, "--agents"),
    ],
)
def test_bad_topologies_are_refused(topology, agents, message):
    with pytest.raises(InputError, match=message):
        build_graph(topology, agents)


def test_the_recurrence_never_overflows():
    assert np.isfinite(list(Polynomial(0.01).steps(100_000))).all()
