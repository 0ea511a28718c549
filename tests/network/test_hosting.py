import numpy as np
import pytest

from destress_mpi import Options, limits, train
from destress_mpi.network import hosting
from destress_mpi.network.graph import Graph
from destress_mpi.network.layout import build_layout
from destress_mpi.network.topology import build_graph
from tests.support.problems import classification


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_path_is_cut_into_stretches(seed):
    ranks = 2 + seed
    order = np.random.default_rng(seed).permutation(41)
    graph = Graph.of(41, order[build_graph("path", 41).edges])
    hosts = hosting.fewest_crossings(graph, ranks)
    assert hosting.crossing(graph, hosts) == ranks - 1
    assert hosts[0] == 0
    assert np.ptp(np.bincount(hosts)) <= 1


def test_only_vectors_on_crossing_edges_are_sent():
    first, second = hosting.local_networks(build_layout("grid:4x5", "metropolis", 20), hosting.in_order(20, 2))
    assert first.agents[first.wirings[0].outgoing].tolist() == [5, 6, 7, 8, 9]
    assert second.wirings[0].sources == {0: 5}


@pytest.mark.parametrize("topology", ["ring", "grid", "exponential", "er:0.2", "one-peer"])
def test_sparse_methods_find_the_mixing_rate_of_a_large_graph(monkeypatch, topology):
    monkeypatch.setattr(limits, "DENSE_AGENTS", 10)
    layout = build_layout(topology, "fdla", 90)
    assert layout.spectrum.alpha == pytest.approx(np.linalg.norm(layout.matrix - 1 / 90, 2), abs=1e-8)


@pytest.mark.slow
def test_the_most_agents_run():
    run = train(*classification(2 * limits.AGENTS), Options(agents=limits.AGENTS, model="logistic", outer_loops=2))
    assert run.summary["agents"] == 8192
    assert run.summary["loss"] < 0.9 * run.metrics["loss"][0]
