"""--tune, held-out rows and the scores of a run."""

import shlex

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, r2_score, root_mean_squared_error

from destress_mpi import Options, train
from destress_mpi.cli.train import _parse
from tests.support import jobs
from tests.support.models import Quadratic
from tests.support.problems import classification

NETWORK = {"agents": 6, "topology": "ring", "partition": "label"}


def fit(data, model=None, **options):
    return train(*data, Options(**NETWORK | options), model=model)


@pytest.mark.parametrize("scale", [0.001, 1, 1000])
@pytest.mark.parametrize(("pairs", "rule", "rounds"), [(None, "newton", 50), (80, "quasi-newton", 1000)])
def test_a_linear_model_gets_a_line_search_and_the_pooled_optimum(scale, pairs, rule, rounds):
    X, y = classification(300, 8)
    X = X * np.logspace(-1, 1, 8) * scale
    options = {"tol": 1e-14 * scale**2, "l2": 1e-3 * scale**2, "pairs": pairs}
    run = train(X, y, Options(**NETWORK, **options, model="logistic", tune=True, intercept=False))
    best = LogisticRegression(C=1 / 0.3, fit_intercept=False, tol=1e-12).fit(X / scale, y).coef_[0]
    assert (run.status, run.summary["options"]["step_rule"]) == ("converged", rule)
    np.testing.assert_allclose(run.x * scale, best, atol=1e-4)
    assert run.summary["rounds"] < rounds


@pytest.mark.parametrize("algorithm", ["destress", "dsgd", "gt-sarah"])
@pytest.mark.parametrize(
    ("budget", "column", "most"), [("max_rounds", "rounds", 150), ("max_gradients", "gradients", 9000)]
)
def test_the_budget_holds_and_the_printed_options_repeat_the_bits(algorithm, budget, column, most):
    data = classification(900, classes=3)
    tuned = fit(data, algorithm=algorithm, tune=True, hidden=4, **{budget: most})
    assert 0.8 * most < tuned.summary[column] <= most and tuned.summary["tuning"]["rounds"] == 0
    again = fit(data, hidden=4, **_parse(shlex.split(tuned.summary["tuning"]["repeat"])))
    np.testing.assert_array_equal(again.x, tuned.x)


def test_it_keeps_what_the_user_fixed():
    fixed = {"momentum": 0.3, "k_in": 3, "step_size": 0.02, "batch_size": 7, "step_rule": "adam"}
    summary = fit(classification(200), tune=True, outer_loops=30, inner_steps=2, **fixed).summary
    assert {name: summary["options"][name] for name in fixed} == fixed
    assert (summary["final_step_size"], summary["rounds"]) == (0.02, 30 * 2 * 3)


def test_it_never_looks_at_the_test_rows():
    data = classification(200)
    options = Options(**NETWORK, tune=True, max_rounds=100)
    np.testing.assert_array_equal(train(*data, options).x, train(*data, options, test=classification(50, seed=1)).x)


class Absolute(Quadratic):
    """Has no curvature to learn."""

    def loss_and_gradient(self, x, rows, labels):
        residual = rows @ x - labels
        return np.abs(residual).mean(), rows.T @ np.sign(residual) / len(labels)


@pytest.mark.parametrize(("model", "features"), [(Quadratic, 5), (Quadratic, 2500), (Absolute, 5)])
def test_a_users_flat_model_is_trained(model, features):
    X = classification(120, features)[0] / features**0.5
    run = fit((X, X @ np.ones(features)), model(features), tune=True, max_rounds=1500)
    assert run.status == "completed" and run.summary["loss"] < 0.02 * run.metrics["loss"][0]


def test_a_larger_budget_extends_a_finished_run(tmp_path):
    data = classification(300, classes=3)
    first = fit(data, tune=True, max_rounds=60, out=tmp_path).summary
    second = fit(data, max_rounds=400, out=tmp_path, resume=True).summary
    assert second["rounds"] > 350 and second["loss"] < first["loss"]


def test_the_best_held_out_loop_is_kept():
    options = {"tune": True, "outer_loops": 60, "validation_fraction": 0.3, "agents": 3}
    seen = []
    run = train(*classification(90, 10), Options(**options), callback=lambda progress: seen.append(progress.x.copy()))
    summary = run.summary
    assert summary["rows"] + summary["validation_rows"] == 90 and summary["validation_rows"] == 27
    assert 0 < summary["kept_outer_loop"] < 30 and summary["validation_loss"] < np.log(2)
    kept = seen[summary["kept_outer_loop"]]
    assert np.linalg.norm(run.x - kept.mean(axis=0)) <= 0.05 * np.linalg.norm(kept - kept.mean(axis=0))


def test_the_test_scores_are_scikit_learns():
    X, y = classification(160)
    run = train(X[:100], y[:100], Options(agents=3, l2=0.1, outer_loops=3), test=(X[100:], y[100:]))
    assert run.summary["test_loss"] == pytest.approx(log_loss(y[100:], run.probabilities(X[100:])))
    y = X[:, 0] + X[:, 1] ** 2
    run = train(X[:100], y[:100], Options(agents=3, outer_loops=3), test=(X[100:], y[100:]))
    assert run.summary["test_rmse"] == pytest.approx(root_mean_squared_error(y[100:], run.predict(X[100:])))
    assert run.summary["test_r2"] == pytest.approx(r2_score(y[100:], run.predict(X[100:])))


def test_an_unfinished_default_run_names_tune(tmp_path):
    assert "far from converged; --tune" in jobs.run(None, "--outer-loops", 3, cwd=tmp_path).output
    data = classification(100)
    for options in ({"model": "logistic", "l2": 0.1}, {"outer_loops": 3, "step_size": 0.1}):
        assert not train(*data, Options(**options)).summary["far_from_converged"]


@pytest.mark.parametrize("network", [{"link_failure": 0.2}, {"topology": "base:1"}], ids=str)
def test_an_unsteady_network_spends_its_rounds_on_steps(network):
    data = classification(600, classes=3)
    options = network | {"agents": 10, "hidden": 8, "max_rounds": 200}
    usual = fit(data, **options).summary["options"]["k_in"]
    tuned, thorough = (fit(data, **options, tune=True, k_in=rounds).summary for rounds in (None, usual))
    assert tuned["options"]["k_in"] < usual and tuned["loss"] < thorough["loss"]
