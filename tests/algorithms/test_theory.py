"""What the paper proves."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from destress_mpi import Options, train
from destress_mpi.network.layout import build_layout
from tests.support import reference
from tests.support.problems import as_lists, shards


def test_one_rank_is_sarah():
    data = shards([60])
    options = {"model": "logistic", "reg": 0.05, "step_size": 0.3, "batch_size": 5, "inner_steps": 6, "outer_loops": 5}
    iterates = []
    train(*data[0], Options(**options), callback=lambda progress: iterates.append(progress.x.copy()))
    expected = reference.sarah(reference.Logistic(data, 0.05), 0.3, 5, 6, 5)
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-12)


def test_theorem_1_bounds_the_drawn_output():
    n = 6  # agents
    b = 4  # rows in a mini-batch
    S = 8  # inner steps
    T = 70  # outer loops
    K = 5  # rounds of each mixing
    reg = 0.01
    data = [(X / np.linalg.norm(X, axis=1, keepdims=True), y) for X, y in shards([10] * n)]
    f = reference.Logistic(data, reg)
    L = 2 / 4 + 2 * reg  # a row with its intercept has the squared length 2
    alpha_k = build_layout("grid", "fdla", n).spectrum.alpha ** K
    eta = (1 - alpha_k) ** 4 / (10 * (1 + alpha_k**2 * math.sqrt(n * b)) * (math.sqrt(S / (n * b)) + 1)) / L
    best = minimize(f.loss, np.zeros(f.d), jac=f.global_gradient).fun  # at least f*, which only tightens the bound
    bound = 4 / (eta * T * S) * (f.loss(np.zeros(f.d)) - best)
    options = {
        "model": "logistic",
        "reg": reg,
        "topology": "grid",
        "step_size": eta,
        "batch_size": b,
        "inner_steps": S,
        "outer_loops": T,
        "k_in": K,
        "mixing": "plain",
        "output": "uniform",
        "monitor": "off",
    }
    lists = as_lists(data)
    drawn = [train(*lists, Options(**options, agents=n, seed=seed)).summary["grad_norm_sq"] for seed in range(4)]
    assert np.mean(drawn) < bound < np.sum(f.global_gradient(np.zeros(f.d)) ** 2)  # the bound is not vacuous


@pytest.mark.mpi(min_size=4)
@pytest.mark.lengthy
def test_corollary_1_and_random_activation_with_more_agents_than_rows(comm):
    n = comm.size
    m = 1  # rows of each agent
    data = shards([m] * n, features=3, seed=2)
    options = {"model": "logistic", "l2": 0.5, "topology": "ring", "preset": "corollary1"}
    preset = train(*data[comm.rank], Options(**options, outer_loops=1)).summary
    chosen = preset["options"]
    gap = math.sqrt(1 - preset["alpha"])
    p = math.sqrt(m / n)
    assert (chosen["inner_steps"], chosen["batch_size"], chosen["activation"]) == (math.ceil(math.sqrt(m * n)), 1, p)
    assert chosen["k_in"] == math.ceil(math.log(2 / p) / gap)
    assert chosen["k_out"] == math.ceil(math.log(math.sqrt(n * p) + 1) / gap)
    L = max(X[0] @ X[0] + 1 for X, _ in data) / 4 + 0.5
    assert chosen["step_size"] == pytest.approx(1 / (640 * L), rel=1e-3)

    sparing, full = (
        train(*data[comm.rank], Options(**options, step_size=0.1 / L, activation=value, tol=1e-9)).summary
        for value in (p, 1.0)
    )
    assert sparing["status"] == full["status"] == "converged"
    assert sparing["outer_loops"] == pytest.approx(full["outer_loops"], rel=0.1)
    inner = [run["gradients"] - m * (run["outer_loops"] + 1) for run in (sparing, full)]
    assert inner[0] / inner[1] == pytest.approx(p, rel=0.2)
