"""Every rank's iterates against the dense, serial listings."""

import math

import numpy as np
import pytest

from destress_mpi.network.layout import build_layout
from tests.support import reference
from tests.support.problems import shards, traced

pytestmark = pytest.mark.mpi(min_size=3)
COMMON = {"model": "logistic", "reg": 0.05, "batch_size": 4, "inner_steps": 5, "outer_loops": 4, "seed": 3}


@pytest.fixture
def data(comm):
    return shards([3 + 9 * rank for rank in range(comm.size)])  # the first is smaller than a batch


def problem(data):
    return reference.Logistic(data, COMMON["reg"], COMMON["seed"])


def matrix(comm, topology, weights="fdla", lazy=False):
    return build_layout(topology, weights, comm.size, COMMON["seed"], lazy).matrix


@pytest.mark.parametrize(
    ("topology", "weights", "k_in", "k_out", "p", "momentum"),
    [
        ("path", "fdla", 5, 4, 0.6, 0.0),
        ("er:0.5", "fdla", 2, 3, 0.3, 0.0),
        ("star", "metropolis", 1, 2, 0.6, 0.0),
        ("grid", "fdla", 3, 1, 1.0, 0.0),
        ("complete", "fdla", 2, 2, 1.0, 0.0),
        ("ring", "fdla", 2, 2, 0.8, 0.9),
    ],
)
def test_destress(comm, data, topology, weights, k_in, k_out, p, momentum):
    run, iterates = traced(
        comm,
        data[comm.rank],
        **COMMON,
        topology=topology,
        weights=weights,
        step_size=0.2,
        k_in=k_in,
        k_out=k_out,
        activation=p,
        momentum=momentum,
    )
    f = problem(data)
    expected, _ = reference.destress(f, matrix(comm, topology, weights), 0.2, 4, 5, 4, k_in, k_out, p, momentum)
    assert np.abs(expected[-1]).max() > 0.1
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(run.x, expected[-1].mean(axis=0), rtol=0, atol=1e-13)
    assert run.summary["loss"] == pytest.approx(f.loss(run.x), rel=1e-12)
    assert run.summary["grad_norm_sq"] == pytest.approx(np.sum(f.global_gradient(run.x) ** 2), rel=1e-9)


def test_destress_on_weights_that_are_not_symmetric(comm, data, shared_path):
    identity = np.eye(comm.size)
    W = 0.5 * identity + 0.6 * np.roll(identity, 1, axis=1) - 0.1 * np.roll(identity, -1, axis=1)
    W = (W + 2 * identity) / 3
    np.savetxt(shared_path / f"{comm.rank}.txt", W)
    options = {"weights": shared_path / "0.txt", "step_size": 0.1, "k_in": 3, "k_out": 2}
    _, iterates = traced(comm, data[comm.rank], **COMMON, **options)
    np.testing.assert_allclose(
        iterates, reference.destress(problem(data), W, 0.1, 4, 5, 4, 3, 2)[0], rtol=0, atol=1e-10
    )


@pytest.mark.parametrize(
    ("name", "schedule", "momentum"),
    [
        ("constant", lambda t: 0.3, 0),
        ("sqrt", lambda t: 0.3 / math.sqrt(1 + t / 7), 0.8),
        ("inverse", lambda t: 0.3 / (1 + t / 7), 0),
    ],
)
def test_dsgd(comm, data, name, schedule, momentum):
    options = {"algorithm": "dsgd", "topology": "ring", "step_size": 0.3, "schedule": name, "decay_steps": 7}
    _, iterates = traced(comm, data[comm.rank], **COMMON, **options, momentum=momentum)
    expected = reference.dsgd(problem(data), matrix(comm, "ring"), schedule, 4, 20, momentum)
    np.testing.assert_allclose(iterates, expected[::5], rtol=0, atol=1e-10)


@pytest.mark.parametrize("lazy", [False, True])
def test_gt_sarah(comm, data, lazy):
    _, iterates = traced(
        comm, data[comm.rank], **COMMON, algorithm="gt-sarah", topology="grid", step_size=0.1, lazy=lazy
    )
    W = matrix(comm, "grid")
    expected = reference.gt_sarah(problem(data), (np.eye(comm.size) + W) / 2 if lazy else W, 0.1, 4, 5, 20)
    np.testing.assert_allclose(iterates, expected[::5], rtol=0, atol=1e-10)


def test_d_get_takes_its_sizes_from_the_shards(comm, data):
    options = COMMON | {"batch_size": None, "inner_steps": None}
    _, iterates = traced(comm, data[comm.rank], **options, algorithm="d-get", topology="path", step_size=0.05)
    q = math.ceil(math.sqrt(np.mean([len(y) for _, y in data])))
    expected = reference.gt_sarah(problem(data), matrix(comm, "path"), 0.05, q, q, 4 * q)
    np.testing.assert_allclose(iterates, expected[::q], rtol=0, atol=1e-10)


def test_the_uniform_output_is_one_of_the_inner_iterates(comm, data):
    W = matrix(comm, "path", "metropolis")
    drawn = set()
    for seed in range(8):
        options = COMMON | {"seed": seed, "topology": "path", "weights": "metropolis", "k_in": 1, "step_size": 0.2}
        run, _ = traced(comm, data[comm.rank], **options, output="uniform")
        inner = reference.destress(reference.Logistic(data, 0.05, seed), W, 0.2, 4, 5, 4, 1, 1)[1]
        distances = np.abs(inner - run.x).max(axis=2)
        assert distances.min() < 1e-10
        drawn.add(np.unravel_index(distances.argmin(), distances.shape))
    assert len({step for step, _ in drawn}) > 3 and len({agent for _, agent in drawn}) > 2
