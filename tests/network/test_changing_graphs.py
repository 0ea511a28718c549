import json
import math
from dataclasses import replace

import numpy as np
import pytest

from destress_mpi import Method, Options, train
from destress_mpi.network import cycles
from destress_mpi.network.layout import build_layout
from tests.algorithms.test_own_method import State
from tests.support.problems import classification


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7])
def test_one_cycle_of_a_base_graph_gives_the_exact_mean(degree):
    for agents in [*range(2, 101), 216, 250]:
        layout = build_layout(f"base:{degree}", "fdla", agents)
        np.testing.assert_allclose(layout.matrix, 1 / agents, rtol=0, atol=1e-14)
        for weights in layout.cycle:
            assert weights.graph.degrees.max() <= degree
            assert weights.dense().min() >= -1e-15
        assert len(layout.cycle) <= 2 * math.log(agents, degree + 1) + 2  # the paper's bound


@pytest.mark.parametrize(
    ("degree", "agents", "rounds"), [(1, 20, 7), (1, 24, 6), (1, 96, 8), (1, 64, 6), (1, 6, 4), (7, 216, 3)]
)
def test_a_base_graph_has_the_short_cycle_of_its_paper(degree, agents, rounds):
    assert len(build_layout(f"base:{degree}", "fdla", agents).cycle) == rounds


@pytest.mark.parametrize("lazy", [False, True])
def test_a_run_goes_on_with_the_cycle_that_it_began_with(tmp_path, monkeypatch, lazy):
    data = classification(60)
    options = Options(model="logistic", agents=12, topology="base:1", lazy=lazy, outer_loops=6)
    stored = replace(options, out=str(tmp_path / "run"), resume=True)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(cycles, "_base", cycles._simple_base)
        unbroken = train(*data, options)
        train(*data, stored, callback=lambda progress: progress.outer == 2)
    train(*data, stored, callback=lambda progress: progress.outer == 4)
    assert np.array_equal(train(*data, stored).x, unbroken.x)
    assert not np.array_equal(train(*data, options).x, unbroken.x)


def test_one_peer_is_exact_for_powers_of_two_alone(cli):
    alphas = [json.loads(cli("graph", "--topology", "one-peer", "--agents", n, "--json"))["alpha"] for n in (16, 20)]
    assert alphas == pytest.approx([0, 0.19], abs=0.005)


def gossip(**options):
    """The agents' matrices, round by round, and the summary."""
    seen = []

    class Gossip(Method):
        def init(self, agent, x):
            return State(x)

        def step(self, agent, state):
            seen.append(agent.mix(np.eye(6)))
            return state

    options = Options(model="logistic", agents=6, topology="ring", weights="metropolis", outer_loops=300, **options)
    summary = train(*classification(30), options, method=Gossip).summary
    return np.array(seen), summary


@pytest.mark.parametrize(("options", "share"), [({"link_failure": 0.3}, 0.7), ({"agent_failure": 0.2}, 0.64)])
def test_failures_keep_the_mean_and_follow_the_seed(options, share):
    matrices, summary = gossip(**options)
    np.testing.assert_allclose([matrices.sum(axis=1), matrices.sum(axis=2)], 1, atol=1e-14)
    assert np.mean(matrices[:, range(5), range(1, 6)] > 0) == pytest.approx(share, abs=0.05)
    repeated, _ = gossip(**options)
    reseeded, _ = gossip(**options, seed=1)
    assert np.array_equal(repeated, matrices)
    assert not np.array_equal(reseeded, matrices)
    assert "without Chebyshev acceleration, since links fail" in summary["notes"][0]


@pytest.mark.parametrize("kind", ["top", "random"])
def test_indices_count_in_the_bytes(kind):
    _, summary = gossip(compress=f"{kind}:0.5")
    # 300 rounds send to 2 neighbours 3 of the 6 coordinates, each as a float64 with a 2-byte index.
    assert summary["bytes_sent"] == 300 * 2 * 3 * (8 + 2)


@pytest.mark.parametrize(("topology", "text"), [("base:2", "round 3"), ("directed-exponential", "directed")])
def test_graph_prints_and_draws_them(cli, tmp_path, topology, text):
    assert text in cli("graph", "--topology", topology, "--agents", 7, "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size > 10_000
