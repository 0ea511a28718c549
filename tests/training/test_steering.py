"""A steered run keeps what it has won, stops when it is done, and pays little for being watched."""

import shlex
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from destress_mpi import Method, Options, train
from destress_mpi.cli.train import _parse
from destress_mpi.method_names import METHODS
from destress_mpi.steps.quasi_newton import QuasiNewton
from tests.support import jobs
from tests.support.awkward import awkward_problem, pooled_optimum
from tests.support.models import Quadratic
from tests.support.problems import classification


def collinear_table():
    """Standardised columns, of which one is the sum of two others; the labels; and the least loss."""
    rows, labels = classification(300, 3)
    rows = np.column_stack([rows, rows[:, 0] + rows[:, 1]])
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    pooled = LogisticRegression(C=np.inf, tol=1e-10).fit(rows, labels)
    return rows, labels, log_loss(labels, pooled.predict_proba(rows))


@pytest.mark.parametrize("seed", range(24))
def test_tune_solves_an_awkward_problem(seed):
    problem = awkward_problem(seed)
    assert problem.tuned().summary["loss"] < pooled_optimum(problem) + 1e-3, problem


@pytest.mark.parametrize("seed", range(4))
def test_tune_trains_a_network_on_an_awkward_problem(seed):
    run = awkward_problem(seed).tuned(model="mlp", hidden=4)
    assert run.status != "diverged"
    assert run.summary["loss"] < run.metrics["loss"][0]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(5))
def test_a_long_budget_does_not_lead_away_from_the_optimum(seed, dtype):
    rows, labels, optimum = collinear_table()
    run = train(rows, labels, Options(model="logistic", agents=8, tune=True, outer_loops=200, seed=seed, dtype=dtype))
    assert run.summary["loss"] == pytest.approx(optimum, abs=1e-6)
    assert run.metrics["loss"][30:].max() < optimum + 1e-4
    assert np.abs(run.x).max() < 10


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_weights_stay_sane_on_one_hot_columns(dtype):
    rng = np.random.default_rng(0)
    levels = rng.choice(12, 400, p=np.arange(1, 13) ** 3 / 78**2)  # the rare ones hold one class only
    labels = (rng.random(400) < (levels + 1) / 14).astype(int)
    options = Options(model="softmax", agents=6, tune=True, outer_loops=300, dtype=dtype)
    assert np.abs(train(np.eye(12)[levels], labels, options).x).max() < 100


# A Newton step squares the error, so that its last one may land at the floor of rounding. None may start there.
@pytest.mark.parametrize(("chosen", "last_above_floor"), [({"step_rule": "quasi-newton"}, -1), ({}, -2)])
def test_without_a_budget_tune_stops_when_it_has_converged(chosen, last_above_floor):
    rows, labels, optimum = collinear_table()
    common = {"model": "logistic", "agents": 8}
    run = train(rows, labels, Options(**common, **chosen, tune=True))
    assert run.status == "converged"
    assert run.summary["outer_loops"] < 30
    assert run.metrics["grad_norm_sq"][last_above_floor] > 1e-20
    assert run.summary["loss"] == pytest.approx(optimum, abs=1e-9)
    repeated = train(rows, labels, Options(**common, **_parse(shlex.split(run.summary["tuning"]["repeat"]))))
    np.testing.assert_array_equal(repeated.x, run.x)


@pytest.mark.parametrize("spoil", [lambda direction: direction * np.nan, lambda direction: 0 * direction + 0.01])
def test_a_step_rule_that_goes_wrong_costs_nothing_that_was_won(monkeypatch, spoil):
    rows, labels, _ = collinear_table()
    calls = []

    def direction(rule, memory, estimate, x, sound=QuasiNewton.direction):
        calls.append(None)
        found, memory = sound(rule, memory, estimate, x)
        return (spoil(found) if len(calls) > 5 else found), memory

    monkeypatch.setattr(QuasiNewton, "direction", direction)
    options = Options(model="logistic", agents=4, step_rule="quasi-newton", outer_loops=100, monitor="exact")
    run = train(rows, labels, options)
    assert run.status == "completed"
    assert run.summary["loss"] < 1.001 * run.metrics["loss"].min()


class State(NamedTuple):
    x: np.ndarray
    loops: int


@dataclass(frozen=True, kw_only=True)
class Drifting(Method):
    """Descent whose agents stop talking after some loops. Their own losses then fall, and the true one rises."""

    def init(self, agent, x):
        return State(x, 0)

    def step(self, agent, state):
        x = state.x - self.step_size * agent.full_gradient(state.x)
        if state.loops < 12:
            x = agent.mix(x, rounds=10)
        return State(x, state.loops + 1)


def drifting_run(stop=None, **more):
    rng = np.random.default_rng(0)
    rows = [scale * rng.standard_normal((30, 1)) for scale in (0.3, 0.3, 2.0)]
    labels = [slope * own[:, 0] for slope, own in zip((-6, -6, 2), rows, strict=True)]
    options = Options(agents=3, step_size=0.3, guard=True, outer_loops=80, monitor="exact", intercept=False, **more)
    return train(rows, labels, options, method=Drifting, callback=lambda progress: progress.outer == stop)


def test_the_result_is_judged_where_the_agents_agree():
    run = drifting_run()
    losses = run.metrics["loss"]
    assert losses[-1] > 5 * losses.min()
    assert run.summary["loss"] < 1.01 * losses.min()
    assert run.summary["kept_outer_loop"] < 14
    assert any("the result is that of outer loop" in note for note in run.summary["notes"])


def test_a_resumed_run_still_knows_its_best_loop(tmp_path):
    drifting_run(stop=30, out=tmp_path)
    resumed = drifting_run(out=tmp_path, resume=True)
    whole = drifting_run()
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_the_noise_of_tiny_batches_is_no_reason_to_go_back():
    options = Options(model="logistic", algorithm="dsgd", batch_size=1, step_size=0.05, guard=True, outer_loops=150)
    assert train(*classification(500), options).summary["guard_setbacks"] == 0


RING = {"model": "logistic", "l2": 0.05, "agents": 7, "topology": "directed-ring", "partition": "label"}


@pytest.mark.parametrize("algorithm", ["push-pull", "k-gt", "dsgt", "gt-sarah", "beer"])
@pytest.mark.lengthy
def test_defaults_converge_on_a_directed_ring(algorithm):
    options = Options(**RING, algorithm=algorithm, batch_size=40, tol=1e-14, max_rounds=6000, guard=False)
    assert train(*classification(280), options).status == "converged"


@pytest.mark.parametrize(("algorithm", "step_size"), [("push-pull", 0.6), ("k-gt", 0.15)])
@pytest.mark.lengthy
def test_the_guard_notices_a_run_that_circles(algorithm, step_size):
    common = RING | {"algorithm": algorithm, "batch_size": 40, "step_size": step_size, "tol": 1e-9, "max_rounds": 1500}
    assert train(*classification(280), Options(**common)).summary["grad_norm_sq"] > 1e-6
    assert train(*classification(280), Options(**common, guard=True)).status == "converged"


@pytest.mark.parametrize("algorithm", ["extra", "nids", "qg-dsgdm"])
@pytest.mark.lengthy
def test_defaults_are_stable_with_sparse_messages(algorithm):
    rows, _ = classification(280)
    labels = rows @ np.arange(5.0)
    options = Options(algorithm=algorithm, agents=7, partition="label", compress="random:0.05", guard=False)
    run = train(rows, labels, options)
    assert run.summary["loss"] < 1e-3 * run.metrics["loss"][0]


def test_diloco_comes_to_rest_at_the_optimum_with_random_coordinates():
    rows, labels = classification(280)
    options = Options(model="logistic", l2=0.01, agents=7, topology="complete", partition="label", batch_size=40)
    optimum = train(rows, labels, replace(options, tune=True)).summary["loss"]
    sparse = replace(options, algorithm="diloco", compress="random:0.2", max_rounds=300, monitor="exact")
    last_losses = train(rows, labels, sparse).metrics["loss"][-10:]
    assert last_losses == pytest.approx(optimum, rel=0.005)
    assert (np.diff(last_losses) < 0).all()


@pytest.mark.parametrize("compress", [2, "top:0.1"])
def test_diloco_comes_to_rest_at_the_optimum_with_coarse_or_sparse_messages(compress):
    rows, labels = classification(280)
    options = Options(model="logistic", l2=0.01, agents=7, topology="complete", partition="label", batch_size=40)
    optimum = train(rows, labels, replace(options, tune=True)).summary["loss"]
    lossy = replace(options, algorithm="diloco", compress=compress, max_rounds=600, monitor="exact")
    last_losses = train(rows, labels, lossy).metrics["loss"][-10:]
    assert last_losses == pytest.approx(optimum, rel=0.005)


@pytest.mark.parametrize("compress", [None, 2])
def test_tune_does_not_spend_the_budget_of_a_method_without_a_tracker_on_mixing(compress):
    data = classification(280, 8, 3)
    network = {"agents": 7, "topology": "directed-ring", "compress": compress}
    options = Options(algorithm="dsgd", hidden=8, l2=0.001, max_rounds=600, **network)
    tuned = train(*data, replace(options, tune=True))
    assert tuned.summary["loss"] <= 1.1 * train(*data, options).summary["loss"]


@pytest.mark.parametrize(("algorithm", "compress"), [("diloco", 8), ("qg-dsgdm", 16)])
def test_tune_does_not_take_a_methods_momentum_for_a_short_step(algorithm, compress):
    rows, labels = load_digits(return_X_y=True)
    data = rows[:420] / 16, labels[:420]
    options = Options(algorithm=algorithm, compress=compress, agents=7, topology="base:1", hidden=8, max_rounds=150)
    tuned = train(*data, replace(options, tune=True))
    assert tuned.summary["guard_setbacks"] == 0
    assert tuned.summary["loss"] < 0.7 * train(*data, options).summary["loss"]


@pytest.mark.parametrize(("algorithm", "topology"), [("dsgd", "ring"), ("sgp", "directed-ring")])
def test_tune_is_no_worse_for_a_method_without_a_tracker_on_unlike_shards(algorithm, topology):
    common = {"algorithm": algorithm, "topology": topology, "model": "softmax", "l2": 0.001, "max_rounds": 400}
    common |= {"agents": 8, "partition": "label"}
    default = train(options=Options(**common))
    tuned = train(options=Options(**common, tune=True))
    assert tuned.summary["loss"] <= 1.01 * default.summary["loss"]


def test_tune_suits_sparse_messages():
    common = {"agents": 8, "partition": "label", "hidden": 16, "compress": "top:0.05", "max_rounds": 300}
    run = train(options=Options(**common, tune=True))
    assert run.summary["test_accuracy"] > 0.93
    repeated = train(options=Options(**common | _parse(shlex.split(run.summary["tuning"]["repeat"]))))
    np.testing.assert_array_equal(repeated.x, run.x)


class Counting(Quadratic):
    rows = 0

    def loss_and_gradient(self, x, rows, labels):
        self.rows += len(labels)
        return super().loss_and_gradient(x, rows, labels)


@pytest.mark.parametrize("algorithm", METHODS)
def test_watching_sees_fewer_rows_than_the_method(algorithm):
    rows, _ = classification(8000)
    model = Counting(5)
    seen = []
    options = Options(algorithm=algorithm, agents=2, batch_size=32, inner_steps=10, outer_loops=50)
    run = train(rows, rows.sum(axis=1), options, model=model, callback=lambda _: seen.append(model.rows))
    spent = 2 * (run.metrics["gradients"][-2] - run.metrics["gradients"][0])
    assert seen[-2] - seen[0] < 2 * spent
    assert np.isfinite(run.metrics["loss"][-1])


def test_what_steering_looks_at_is_counted():
    rows, _ = classification(400)
    model = Counting(5)
    options = Options(algorithm="dsgd", agents=4, step_size=1.2, batch_size=2, guard=True, monitor="off")
    summary = train(rows, rows.sum(axis=1) + rows[:, 0] ** 2, options, model=model).summary
    checking_and_scoring = 2 + 400
    assert summary["setup_gradients"] > 200
    assert model.rows == 4 * (summary["gradients"] + summary["setup_gradients"]) + checking_and_scoring


def test_a_divergence_under_the_guard_does_not_advise_the_guard(tmp_path):
    words = ["--model=least-squares", "--agents=2", "--step-size=1e300", "--guard"]
    (error,) = jobs.run(None, *words, cwd=tmp_path, code=1).errors
    assert "diverged" in error
    assert "--guard" not in error


@pytest.mark.parametrize("options", [{"algorithm": "extra"}, {"compress": 16}], ids=str)
def test_steps_too_short_to_move_the_loss_are_not_called_converged(options):
    rows, labels = classification(200, 3)
    rows[:, 0] = 1.7e9 + 1e6 * rows[:, 0]  # Unix time
    run = train(rows, labels, Options(model="logistic", agents=4, tune=True, **options))
    assert run.status == "completed"
    assert run.summary["far_from_converged"]


def test_one_huge_value_gets_a_note():
    rows, labels = classification(300, 4)
    options = Options(model="logistic", agents=4, tune=True)
    assert not train(rows, labels, options).summary["notes"]
    rows[7, 2] = 99999
    assert any("a value in feature 3" in note for note in train(rows, labels, options).summary["notes"])


def test_weak_mixing_that_the_user_fixed_gets_no_quasi_newton_steps():
    options = Options(model="logistic", agents=6, topology="ring", partition="label", k_in=1, max_rounds=200, tune=True)
    assert train(*classification(120), options).summary["options"]["step_rule"] == "plain"


def test_without_the_guard_tune_ends_a_run_that_has_blown_up():
    options = Options(model="logistic", agents=2, tune=True, guard=False, step_size=1e9)
    run = train(*classification(100), options)
    assert run.status == "diverged"
    assert run.summary["outer_loops"] < 5


def test_the_guard_takes_the_outer_momentum_from_diloco_when_it_goes_back():
    """The momentum overshoots the optimum, and would do so again from the best loop, however short the steps."""
    X, _ = classification(200)
    run = train(
        X, X @ np.arange(5.0), Options(algorithm="diloco", agents=4, step_size=0.01, guard=True, outer_loops=150)
    )
    assert 0 < run.summary["guard_setbacks"] < 10 and run.summary["loss"] < 1e-4 * run.metrics["loss"][0]
