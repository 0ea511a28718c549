"""Each step rule, schedule and option against a dense transcription."""

import math
from itertools import islice

import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.network.layout import build_layout
from tests.support import reference, reference_methods
from tests.support import reference_steps as rules
from tests.support.models import Quadratic
from tests.support.problems import as_lists, classification, shards

DATA = shards([3, 12, 21, 30, 17])
W = build_layout("ring", "fdla", 5).matrix
COMMON = {"model": "logistic", "reg": 0.05, "batch_size": 4, "outer_loops": 4, "inner_steps": 5, "topology": "ring"}
RULES = {
    "plain": lambda: rules.heavy_ball(0.0),
    "adam": lambda: rules.adam(0.9),
    "orthogonal": lambda: rules.orthogonal(0.8, [(6, 1, False)]),
}


def iterates(data=DATA, model=None, **options):
    """All agents' x at the start and after each outer loop."""
    options = COMMON | {"schedule": "constant", "guard": False} | options
    if model:
        options["model"] = None
    options = Options(**options, agents=len(data))
    seen = []
    train(*as_lists(data), options, model=model, callback=lambda at: seen.append(at.x.copy()))
    return np.array(seen)


def assert_equal(found, expected):
    assert np.abs(expected[-1]).max() > 0.05
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "options",
    [{}, {"one_message": True}, {"local_steps": 2}, {"large_batch": 8}, {"one_message": True, "local_steps": 3}],
    ids=str,
)
def test_destress(rule, options):
    expected = rules.destress(reference.Logistic(DATA, 0.05), W, RULES[rule](), [0.1] * 4, 4, 5, 2, 3, **options)
    assert_equal(iterates(step_rule=rule, step_size=0.1, k_in=2, k_out=3, **options), expected)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("options", [{}, {"local_steps": 2, "large_batch": 8}, {"local_steps": 9}], ids=str)
def test_destress_with_overlap(rule, options):
    f = reference.Logistic(DATA, 0.05)
    expected = rules.overlapped_destress(f, W, RULES[rule](), [0.1] * 4, 4, 5, 2, 3, **options)
    assert_equal(iterates(step_rule=rule, step_size=0.1, k_in=2, k_out=3, overlap=True, **options), expected)


@pytest.mark.parametrize("rule", RULES)
def test_dsgd_with_local_steps(rule):
    f = reference.Logistic(DATA, 0.05)
    direction = RULES[rule]()
    x = [np.zeros((5, 6))]
    for t in range(1, 21):
        moved = x[-1] - 0.1 * direction(f.sampled(4, x[-1]), x[-1])
        x.append(moved if t % 3 else W @ moved)
    assert_equal(iterates(algorithm="dsgd", step_rule=rule, step_size=0.1, local_steps=3, k_in=1), x[::5])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("one_message", [False, True])
def test_gt_sarah_with_local_steps_and_a_large_batch(rule, one_message):
    f = reference.Logistic(DATA, 0.05)
    direction = RULES[rule]()
    x = [np.zeros((5, 6))]
    v = y = f.sampled(8, x[0])
    for t in [1, 2, 3, 4, 5] * 4:
        M = W if t in (2, 4, 5) else np.eye(5)
        x.append(M @ x[-1] - 0.1 * direction(y, x[-1]))
        v_old = v
        v = f.sampled(8, x[-1]) if t == 5 else v + f.difference(4, x[-1], x[-2])
        y = M @ y + v - v_old
    options = {"local_steps": 2, "large_batch": 8, "one_message": one_message, "k_in": 1}
    assert_equal(iterates(algorithm="gt-sarah", step_rule=rule, step_size=0.1, **options), x[::5])


@pytest.mark.parametrize(
    ("name", "factors"),
    [
        ("linear", [1, 1, 0.75, 0.25]),
        ("cosine", [math.cos(math.pi * middle / 16) ** 2 for middle in (1, 3, 5, 7)]),
        ("sqrt", [(1 + steps / 7) ** -0.5 for steps in (0, 5, 10, 15)]),
        ("inverse", [1 / (1 + steps / 7) for steps in (0, 5, 10, 15)]),
    ],
)
def test_schedules(name, factors):
    f = reference.Logistic(DATA, 0.05)
    etas = 0.2 * np.array(factors)
    expected = rules.destress(f, W, rules.heavy_ball(0.5), etas, 4, 5, 2, 2)
    assert_equal(iterates(schedule=name, decay_steps=7, momentum=0.5, step_size=0.2, k_in=2), expected)


def test_quasi_newton():
    options = {"step_rule": "quasi-newton", "step_size": 0.7, "inner_steps": 1, "k_in": 4, "outer_loops": 7}
    smoothness = train(*as_lists(DATA), Options(**COMMON | options, agents=5)).summary["smoothness"]
    expected = rules.destress(reference.Logistic(DATA, 0.05), W, rules.lbfgs(smoothness), [0.7] * 7, 4, 1, 4, 4)
    assert_equal(iterates(**options), expected)


class Layered(Quadratic):
    """Says that its 15 parameters are a matrix with its bias, a matrix without, and a lone vector."""

    shapes = ((2, 3), (2,), (4, 1), (3,))


def test_orthogonal_steps_follow_a_users_layers():
    X, y = classification(30, 15)
    direction = rules.orthogonal(0.8, [(2, 3, True), (4, 1, False), (1, 3, False)])
    x = [np.zeros((1, 15))]
    for _ in range(4):
        x.append(x[-1] - 0.1 * direction((X.T @ (X @ x[-1][0] - y) / 30)[None], x[-1]))
    found = iterates([(X, y)], Layered(15), step_rule="orthogonal", step_size=0.1, inner_steps=1, reg=0.0)
    assert_equal(found, np.array(x)[:, 0])
    with pytest.raises(InputError, match="`shapes`"):
        train(X, y, Options(step_rule="orthogonal"), model=Quadratic(15))


class WideAndTall(Quadratic):
    """Has 5 x 7 weights with their biases, and then 9 x 4 with theirs."""

    shapes = ((5, 7), (5,), (9, 4), (9,))


@pytest.mark.parametrize("block_size", [1, 2, 4, 5])
def test_orthogonal_steps_in_blocks_and_with_other_damping(block_size):
    X, y = classification(100, 85)
    direction = rules.orthogonal(0.8, [(5, 7, True), (9, 4, True)], damping=0.01, block_size=block_size)
    x = [np.zeros((1, 85))]
    for _ in range(4):
        x.append(x[-1] - 0.1 * direction((X.T @ (X @ x[-1][0] - y) / 100)[None], x[-1]))
    options = {"step_rule": "orthogonal", "step_size": 0.1, "inner_steps": 1, "reg": 0.0, "root_damping": 0.01}
    assert_equal(iterates([(X, y)], WideAndTall(85), **options, block_size=block_size), np.array(x)[:, 0])


def test_repeats_are_loops_with_their_own_step_sizes():
    etas = 0.2 * np.minimum(1, 2 - (2 * np.arange(12) + 1) / 12)
    expected = rules.destress(reference.Logistic(DATA, 0.05), W, RULES["plain"](), etas, 4, 5, 2, 2)
    assert_equal(iterates(schedule="linear", step_size=0.2, k_in=2, repeats=3), expected[::3])


@pytest.mark.parametrize(
    ("averaging", "first_rounds", "last_rounds", "norm_rounds"), [("rough", 2, 3, 8), ("close", 5, 4, 8)]
)
def test_averaging_in_a_few_rounds(averaging, first_rounds, last_rounds, norm_rounds):
    """On this ring, 2 to 5 rounds leave 0.11, 0.027, 0.0062 and 0.0015 of a disagreement."""
    f = reference.Logistic(DATA, 0.05)
    expected = rules.destress(f, W, RULES["plain"](), [0.1] * 4, 4, 5, 1, 1, k_0=first_rounds)
    options = COMMON | {"step_size": 0.1, "k_in": 1, "averaging": averaging, "max_rounds": 40}
    run = train(*as_lists(DATA), Options(**options, agents=5))
    np.testing.assert_allclose(run.x, (reference.chebyshev(W, last_rounds) @ expected[-1])[0], rtol=0, atol=1e-7)
    handing_on = 2  # agent 0 is two links from the furthest
    assert run.summary["setup_rounds"] == first_rounds + last_rounds + handing_on + norm_rounds
    assert run.summary["loss"] == pytest.approx(f.loss(run.x), rel=1e-12)


def test_diloco_with_adam_on_the_complete_graph_and_as_fedavg():
    mean = np.full((5, 5), 1 / 5)
    for fields in ({}, {"outer_step": 1.0, "outer_momentum": 0.0}):
        steps = reference_methods.diloco(reference.Logistic(DATA, 0.05), mean, 0.05, 4, 5, RULES["adam"](), **fields)
        found = iterates(algorithm="diloco", topology="complete", step_rule="adam", step_size=0.05, set=fields)
        assert_equal(found[1:], np.array(list(islice(steps, 4, 20, 5))))


@pytest.mark.parametrize("gossip_step", [None, 0.5, 1.0])
def test_damped_mixing(gossip_step):
    f = reference.Logistic(DATA, 0.05)
    share = gossip_step or 0.85
    damped = np.linalg.matrix_power(share * W + (1 - share) * np.eye(5), 2)
    x = [np.zeros((5, 6))]
    for _ in range(20):
        x.append(damped @ (x[-1] - 0.1 * f.sampled(4, x[-1])))
    assert_equal(iterates(algorithm="dsgd", step_size=0.1, k_in=2, mixing="damped", gossip_step=gossip_step), x[::5])
