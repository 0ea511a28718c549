"""What a tuned run sends, its set-up and global sums included, and the budget in bytes."""

import json
import re
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from destress_mpi import Cost, InputError, Method, Options, train
from destress_mpi.cli.train import _parse
from destress_mpi.method_names import METHODS
from tests.support import jobs, reference
from tests.support.problems import classification

NETWORK = {"agents": 8, "topology": "exponential", "partition": "label"}
DATA = classification(600, features=30, classes=3)
TINY = classification(80, features=11)
LINEAR = classification(300, features=140)


def fit(data=DATA, callback=None, method=None, **options):
    return train(*data, Options(**NETWORK | {"hidden": 8} | options), callback=callback, method=method)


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
    rough = fit(
        LINEAR, model="logistic", l2=0.01, tune=True, max_rounds=150, step_rule="quasi-newton", standard_errors=False
    )
    assert rough.summary["estimates"] == ["grad_norm_sq"]
    assert 1 / 3 < rough.summary["grad_norm_sq"] / true_norm_sq(rough.x) < 3


@pytest.mark.parametrize(
    "options",
    [{"max_rounds": 40}, {"max_bytes": 100_000}, {"averaging": "rough", "compress": 8, "outer_loops": 3}],
    ids=str,
)
def test_a_small_model_gets_its_true_gradient_norm(options):
    run = fit(TINY, model="logistic", tune=True, **options)
    gradient = reference.Logistic([TINY], 0.0).global_gradient(run.x)
    assert run.summary["options"]["averaging"] != "exact" and run.summary["estimates"] == []
    assert run.summary["grad_norm_sq"] == pytest.approx(gradient @ gradient, rel=1e-5)


def test_a_run_that_began_with_an_estimate_keeps_it(tmp_path):
    options = {"model": "logistic", "tune": True, "max_bytes": 100_000, "out": tmp_path}
    fit(TINY, callback=lambda at: at.outer == 1, **options)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["exact_small_norms"], record["closing"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert fit(TINY, resume=True, **options).summary["estimates"] == ["grad_norm_sq"]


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


@pytest.mark.parametrize("algorithm", [name for name in METHODS if name != "sgp"])
def test_every_method_runs_on_just_the_bytes_that_its_refusal_names(tmp_path, algorithm):
    options = {"model": "logistic", "algorithm": algorithm, "step_size": 0.1, "inner_steps": 2}
    with pytest.raises(InputError) as refusal:
        fit(TINY, max_bytes=1, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
    least = int(re.search(r"the ([\d,]+) of", str(refusal.value))[1].replace(",", ""))
    summary = fit(TINY, max_bytes=least, **options).summary
    assert (summary["outer_loops"], all_bytes(summary)) == (1, least)


class Counted(NamedTuple):
    x: np.ndarray
    loops: int = 0


class Spendthrift(Method):
    """Its loops grow dearer and take exact means, and its cost says nothing of either."""

    def init(self, agent, x):
        return Counted(x)

    def step(self, agent, state):
        x = agent.mix(state.x - 0.1 * agent.full_gradient(state.x), rounds=3**state.loops)
        return Counted(agent.average(x), state.loops + 1)

    def cost(self):
        return Cost(rounds=1, passes=1)


def test_a_method_that_understates_its_cost_keeps_the_budget_in_bytes():
    options = {"model": "logistic", "method": Spendthrift, "step_size": 0.1}
    three_loops = fit(TINY, outer_loops=3, **options)
    round_bytes = 12 * 8 * 5
    most = int(all_bytes(three_loops.summary)) + 30 * round_bytes  # the fourth loop's mixing, but not its mean
    run = fit(TINY, max_bytes=most, **options)
    assert (run.status, all_bytes(run.summary)) == ("completed", most - 3 * round_bytes)
    np.testing.assert_array_equal(run.x, three_loops.x)
    with pytest.raises(InputError, match="--max-bytes is less than"):
        fit(TINY, max_bytes=int(all_bytes(fit(TINY, outer_loops=1, **options).summary)) - 1, **options)


def test_an_extended_run_counts_the_gossip_of_each_result(tmp_path):
    def set_up(**options):
        summary = fit(TINY, model="logistic", algorithm="dsgd", step_size=0.1, **options).summary
        return np.array([summary["setup_rounds"], summary["setup_bytes_sent"]])

    one_result = set_up(outer_loops=2)  # this method has no other set-up
    for loops, results in [(2, 1), (2, 1), (4, 2), (4, 2), (5, 3)]:
        np.testing.assert_array_equal(set_up(outer_loops=loops, out=tmp_path, resume=True), results * one_result)


def test_an_extended_run_keeps_its_budget_in_bytes_with_the_earlier_result(tmp_path):
    options = {"model": "logistic", "algorithm": "dsgd", "step_size": 0.1, "inner_steps": 1, "resume": True}
    first = fit(TINY, outer_loops=2, out=tmp_path, **options).summary
    loop = first["bytes_sent"] / 2
    most = int(all_bytes(first) + first["setup_bytes_sent"] + loop)
    assert fit(TINY, max_bytes=most - 1, out=tmp_path, **options).summary["outer_loops"] == 2
    extended = fit(TINY, max_bytes=most, out=tmp_path, **options).summary
    assert (extended["outer_loops"], all_bytes(extended)) == (3, most)


def test_lean_loops_keep_up_with_usual_ones_on_very_unlike_shards():
    X, _ = classification(600, features=12)
    values = np.tanh(X @ np.random.default_rng(0).standard_normal((12, 16)) / 2).sum(axis=1)
    options = {"model": "mlp", "tune": True, "agents": 12, "topology": "star", "max_rounds": 125}

    def mean_loss(**more):
        return np.mean([fit((X, values), **options, **more, seed=seed).summary["loss"] for seed in range(3)])

    assert mean_loss() < 1.1 * mean_loss(inner_steps=4)
