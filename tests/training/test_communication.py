"""What a tuned run sends, its set-up and global sums included, and the budget in bytes."""

import re
import shlex

import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.cli.train import _parse
from tests.support import jobs, reference
from tests.support.problems import classification

NETWORK = {"agents": 8, "topology": "exponential", "partition": "label"}
DATA = classification(600, features=30, classes=3)
LINEAR = classification(300, features=70)


def fit(data=DATA, callback=None, **options):
    return train(*data, Options(**NETWORK | {"hidden": 8} | options), callback=callback)


def all_bytes(summary):
    return summary["bytes_sent"] + summary["setup_bytes_sent"]


@pytest.mark.parametrize("options", [{"max_rounds": 60}, {"max_rounds": 400}, {"max_gradients": 3000}], ids=str)
def test_a_network_needs_few_rounds_besides_its_own_and_few_global_sums(options):
    summary = fit(tune=True, **options).summary
    assert summary["setup_rounds"] <= 10 and summary["monitor_rounds"] == 0
    assert summary["global_sums"] <= summary["rounds"] / 4
    assert summary["estimates"] == ["grad_norm_sq"]


def test_a_quasi_newton_step_makes_two_global_sums_also_where_it_fails():
    X, y = LINEAR
    run = fit((X, y), model="logistic", l2=1e-3, tune=True, outer_loops=30, step_size=4.0)
    assert run.summary["guard_setbacks"] > 0 and run.summary["global_sums"] <= 2 * 30
    assert np.isfinite(run.metrics["grad_norm_sq"]).all()


def test_the_gradient_norm_is_exact_with_tol_and_else_says_that_it_is_an_estimate():
    def true_norm_sq(x):
        gradient = reference.Logistic([LINEAR], 0.0).global_gradient(x) + 0.01 * x
        return gradient @ gradient

    exact = fit(LINEAR, model="logistic", l2=0.01, tune=True, tol=1e-12)
    assert (exact.status, exact.summary["estimates"]) == ("converged", [])
    assert exact.summary["grad_norm_sq"] == pytest.approx(true_norm_sq(exact.x), rel=1e-6)
    rough = fit(LINEAR, model="logistic", l2=0.01, tune=True, max_rounds=150)
    assert rough.summary["estimates"] == ["grad_norm_sq"]
    assert 1 / 3 < rough.summary["grad_norm_sq"] / true_norm_sq(rough.x) < 3


def test_the_consensus_error_from_global_sums_is_near_the_true_one():
    local, exact = (fit(tune=True, max_rounds=60, monitor=kind).metrics for kind in ("local", "exact"))
    assert 0.5 < np.median(local["consensus_error"][1:] / exact["consensus_error"][1:]) < 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tune": True},
        {"tune": True, "model": "softmax"},
        {"tune": True, "model": "softmax", "tol": 1e-40},
        {"tune": True, "topology": "base:1"},
        {"tune": True, "link_failure": 0.2},
        {"tune": True, "algorithm": "dsgt", "compress": "top:0.3"},
        {"tune": True, "algorithm": "push-pull", "topology": "directed-exponential"},
        {"algorithm": "dearest", "step_size": 300.0, "guard": True},
    ],
    ids=str,
)
def test_the_budget_in_bytes_holds_with_set_up_and_is_mostly_used(options):
    most = 3_000_000
    assert 0.75 * most < all_bytes(fit(max_bytes=most, **options).summary) <= most


def test_the_fewer_the_bytes_the_fewer_bits_tune_takes_and_its_options_repeat_the_run():
    runs = [fit(tune=True, max_bytes=most, dtype="float32") for most in (150_000, 350_000, 700_000, 4_000_000)]
    assert [run.summary["options"]["compress"] for run in runs] == [2, 4, 8, None]
    assert runs[0].summary["loss"] < 0.5 * runs[0].metrics["loss"][0]
    again = fit(dtype="float32", **_parse(shlex.split(runs[0].summary["tuning"]["repeat"])))
    np.testing.assert_array_equal(again.x, runs[0].x)


@pytest.mark.parametrize("options", [{"max_bytes": 1000}, {"max_bytes": 1000, "tune": True}], ids=str)
def test_too_few_bytes_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(InputError, match="--max-bytes is less than"):
        fit(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_auto_refuses_a_budget_that_it_cannot_keep():
    with pytest.raises(InputError, match="Leave out --max-bytes"):
        fit(model="auto", tune=True, max_bytes=10**9)


@pytest.mark.parametrize(
    "options",
    [
        {"tune": True, "max_bytes": 150_000},
        {"tune": True, "max_rounds": 60, "topology": "grid"},
        {"tune": True, "max_gradients": 1000},
        {"tune": True, "model": "softmax", "step_size": 4.0, "outer_loops": 12},
        {"compress": 4, "repeats": 2, "averaging": "close", "outer_loops": 5},
        {"step_rule": "orthogonal", "block_size": 3, "root_damping": 0.01, "outer_loops": 5},
    ],
    ids=str,
)
def test_it_resumes_to_the_same_bits_and_counts(tmp_path, options):
    whole = fit(out=tmp_path / "whole", **options)
    assert fit(out=tmp_path / "parts", callback=lambda at: at.outer == 3, **options).status == "interrupted"
    parts = fit(out=tmp_path / "parts", resume=True, **options)
    np.testing.assert_array_equal(parts.x, whole.x)
    assert jobs.metric_rows(tmp_path / "parts") == jobs.metric_rows(tmp_path / "whole")
    assert all_bytes(parts.summary) == all_bytes(whole.summary)


def test_one_agent_sends_no_bytes_and_still_ends():
    summary = train(*DATA, Options(hidden=2, tune=True, max_bytes=1000)).summary
    assert summary["bytes_sent"] == 0 and summary["options"]["outer_loops"] == summary["outer_loops"]


def test_the_refusal_of_too_few_bytes_names_a_budget_that_works():
    with pytest.raises(InputError) as refusal:
        fit(tune=True, max_bytes=1000)
    least = int(re.search(r"the ([\d,]+) of", str(refusal.value))[1].replace(",", ""))
    assert fit(tune=True, max_bytes=least + 1).summary["outer_loops"] == 1


def test_lean_loops_keep_up_with_usual_ones_on_very_unlike_shards():
    X, _ = classification(600, features=12)
    values = np.tanh(X @ np.random.default_rng(0).standard_normal((12, 16)) / 2).sum(axis=1)
    options = {"model": "mlp", "tune": True, "agents": 12, "topology": "star", "max_rounds": 125}

    def mean_loss(**more):
        return np.mean([fit((X, values), **options, **more, seed=seed).summary["loss"] for seed in range(3)])

    assert mean_loss() < 1.1 * mean_loss(inner_steps=4)
