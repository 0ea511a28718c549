"""--model auto."""

import os
import shlex
import signal

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import KFold

from destress_mpi import DestressRegressor, InputError, Options, train
from destress_mpi.cli.train import _parse
from destress_mpi.errors import Interrupted
from destress_mpi.job.auto.race import Race
from destress_mpi.network.exchange import Traffic
from tests.support import jobs
from tests.support.problems import classification


def auto(rows, labels, test=None, callback=None, **options):
    return train(
        rows, labels, Options(**{"agents": 3} | options, model="auto", tune=True), test=test, callback=callback
    )


def crossed(rows, seed=0):
    """No linear model does better than chance on these."""
    features = np.random.default_rng(seed).standard_normal((rows, 3))
    return features, (features[:, 0] * features[:, 1] > 0).astype(int)


def test_noisy_linear_classes_get_a_linear_model_that_holds_up():
    rows, labels = classification(1200, 15)
    run = auto(rows[:200], labels[:200], test=(rows[200:], labels[200:]))
    assert run.summary["options"]["model"] == "logistic"
    assert run.summary["rows"] == 200
    assert run.summary["test_loss"] < 0.33


def test_crossed_classes_get_a_network_and_the_printed_options_repeat_it():
    rows, labels = crossed(300)
    run = auto(rows, labels)
    test_rows, test_labels = crossed(500, seed=1)
    assert run.summary["auto"]["chosen"]["model"] == "mlp"
    assert log_loss(test_labels, run.probabilities(test_rows)) < 0.15
    repeated = train(rows, labels, Options(agents=3, **_parse(shlex.split(run.summary["tuning"]["repeat"]))))
    np.testing.assert_array_equal(repeated.x, run.x)


def test_a_wide_regression_matches_cross_validated_ridge_in_any_unit():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((460, 80))
    labels = 3e6 + 1e4 * (rows @ rng.standard_normal(80) + 6 * rng.standard_normal(460))
    run = auto(rows[:60], labels[:60], test=(rows[60:], labels[60:]))
    pooled = RidgeCV(np.logspace(-2, 4, 13)).fit(rows[:60], labels[:60])
    assert run.summary["test_rmse"] < 1.05 * root_mean_squared_error(labels[60:], pooled.predict(rows[60:]))


def test_it_never_looks_at_the_test_rows():
    data = classification(40, 30)
    np.testing.assert_array_equal(auto(*data).x, auto(*data, test=classification(30, 30, seed=1)).x)


def test_tiny_sites_and_a_class_of_one_row():
    rows, labels = classification(24, 14)
    labels[5] = 2
    cuts = [1, 3, 6]
    run = auto(np.split(rows, cuts), np.split(labels, cuts), agents=4)
    assert run.summary["options"]["model"] == "softmax"
    assert max(run.summary["auto"]["held_out_losses"].values()) < 1


def test_sites_of_one_row_get_a_note():
    rows, labels = classification(6)
    run = auto(np.split(rows, 6), np.split(labels, 6), agents=6)
    assert any("too few rows can be held out" in note for note in run.summary["notes"])


def test_it_keeps_the_users_ridge_and_method():
    summary = auto(*classification(40, 30), l2=0.123, algorithm="extra", max_rounds=100).summary
    assert summary["options"]["l2"] == 0.123
    assert summary["options"]["algorithm"] == "extra"


def test_every_round_of_every_trial_is_counted(monkeypatch):
    counted = []

    def count(traffic, message_bytes, rounds=1, phase=0, original=Traffic.count):
        counted.append(rounds)
        original(traffic, message_bytes, rounds, phase)

    monkeypatch.setattr(Traffic, "count", count)
    summary = auto(*classification(40, 30)).summary
    assert sum(counted) == summary["rounds"] + summary["setup_rounds"] + summary["monitor_rounds"]
    assert summary["rounds"] < summary["auto"]["rounds"] < summary["setup_rounds"]


def test_it_resumes_to_the_same_bits_from_the_search_and_from_training(tmp_path, monkeypatch):
    data = classification(40, 30)
    whole = auto(*data, topology="path")
    steps = []

    def step(self, trials, original=Race._step):
        steps.append(None)
        if len(steps) == 7:
            os.kill(os.getpid(), signal.SIGUSR1)
        return original(self, trials)

    monkeypatch.setattr(Race, "_step", step)
    with pytest.raises(Interrupted):
        auto(*data, out=tmp_path, topology="path")
    resuming = Options(out=tmp_path, resume=True)
    with pytest.raises(InputError, match="the data changed"):
        train(data[0] ** 2, data[1], resuming)
    assert train(*data, resuming, callback=lambda progress: progress.outer == 2).status == "interrupted"
    resumed = train(*data, resuming)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert 2 * (len(steps) - 7) == whole.summary["auto"]["rounds"]  # it searched once more, on a path of 3 agents
    assert resumed.summary["auto"]["rounds"] == whole.summary["auto"]["rounds"]


@pytest.mark.lengthy
def test_per_site_files_on_real_ranks(tmp_path):
    rows, labels = classification(45, 25)
    for site, part in enumerate(np.split(np.column_stack([rows, labels]), [5])):
        np.savetxt(tmp_path / f"{site}.csv", part, delimiter=",", fmt="%.4g")
    words = ["--data", "{rank}.csv", "--model", "auto", "--tune", "--agents", 2]
    output = jobs.run(2, *words, "--out", "two", cwd=tmp_path).output
    jobs.run(None, *words, "--out", "one", cwd=tmp_path)
    assert "auto      chose logistic with --l2" in output
    assert jobs.summary(tmp_path / "two")["loss"] == pytest.approx(jobs.summary(tmp_path / "one")["loss"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Add --tune"),
        ({"tune": True, "validation_fraction": 0.2}, "by itself"),
        ({"tune": True, "init": "x"}, "x does not exist"),
    ],
)
def test_options_that_do_not_go_with_it(options, message):
    with pytest.raises(InputError, match=message):
        train(*classification(20), Options(model="auto", **options))


def test_labels_of_one_class_are_refused():
    with pytest.raises(InputError, match="--model auto has nothing to tell apart"):
        auto(classification(20)[0], np.array(["ill"] * 20))


@pytest.mark.lengthy
def test_sparse_columns_of_little_variance_get_a_ridge_that_is_small_enough():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((150, 2)) * [0.05, 1.0] + [50.0, 2000.0]  # a latitude and a year
    labels = (rows[:, 0] - 50) * 20 + (rows[:, 1] - 2000) + 0.1 * rng.standard_normal(150)
    run = auto(csr_array(rows), labels, test=(csr_array(rows), labels))
    assert run.summary["test_rmse"] < 0.11


def test_one_common_class_is_no_ground_to_choose_on():
    rows, _ = classification(60)
    run = auto(rows, (np.arange(60) < 3).astype(int))
    assert run.summary["auto"]["trials"] == 0
    assert any("untried" in note for note in run.summary["notes"])


def spent(summary):
    search = summary["auto"]
    return {
        "max_rounds": search["rounds"] + summary["rounds"],
        "max_gradients": search["gradients"] + summary["gradients"],
        "max_bytes": summary["bytes_sent"] + summary["setup_bytes_sent"],
    }


@pytest.mark.parametrize(
    ("budget", "most"),
    [
        ("max_rounds", 20),
        ("max_rounds", 90),
        ("max_gradients", 3000),
        ("max_gradients", 60_000),
        ("max_bytes", 20_000),
        ("max_bytes", 3_000_000),
    ],
)
def test_a_budget_bounds_the_search_and_the_run_together(budget, most):
    summary = auto(*crossed(150), topology="path", **{budget: most}).summary
    assert summary["status"] != "diverged" and spent(summary)[budget] <= most
    assert any("budget" in note for note in summary["notes"])


def test_a_new_budget_on_resume_counts_the_search_too(tmp_path):
    data = classification(60, 31)
    longer = auto(*data, topology="path", max_rounds=100, algorithm="extra", out=tmp_path / "longer").summary
    assert longer["auto"]["rounds"] > 0
    summary = train(*data, Options(out=tmp_path / "longer", resume=True, max_rounds=150)).summary
    assert 140 < spent(summary)["max_rounds"] <= 150 and summary["notes"] == longer["notes"]


def test_a_linear_winner_leaves_the_budget_that_it_does_not_need():
    summary = auto(*classification(100, 3), max_rounds=5000, step_rule="newton").summary
    assert summary["status"] == "converged" and summary["rounds"] < 50


def test_each_step_of_all_trials_is_one_mixing_and_one_sum():
    summary = auto(*crossed(150), agents=5, topology="path").summary
    steps = summary["auto"]["rounds"] / 4  # four rounds mix a path of five exactly
    assert summary["auto"]["trials"] == 13 * 5 and steps <= 66
    assert summary["global_sums"] <= steps + 2 * summary["outer_loops"]


def test_the_held_out_loss_is_that_of_pooled_cross_validation():
    rows, labels = classification(60, 31)
    values = rows[:, 0] + labels
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 60)
    estimator = DestressRegressor(l2=0.3, cv=3, agents=4, options={"scale": "none"})
    found = estimator.fit(rows, values, sample_weight=weights).run_.summary["auto"]["held_out_losses"]
    errors = np.empty(60)
    for kept, held_out in KFold(3).split(rows):
        ridge = Ridge(0.3 * weights[kept].sum()).fit(rows[kept], values[kept], weights[kept])
        errors[held_out] = ridge.predict(rows[held_out]) - values[held_out]
    assert found == {"least-squares": pytest.approx(np.average(errors**2 / 2, weights=weights), rel=0.01)}


def test_a_network_with_other_steps_than_its_trials_is_stopped_by_validation():
    summary = auto(*crossed(200), step_rule="adam").summary
    assert summary["options"]["model"] == "mlp" and summary["validation_rows"] > 0
    assert "--validation-fraction 0.2" in summary["tuning"]["repeat"]


def test_trials_that_wait_their_turn_come_to_the_same_choice(monkeypatch):
    data = classification(60, 31)
    together = auto(*data).summary["auto"]
    monkeypatch.setattr("destress_mpi.job.auto.race.MOST_PARAMETERS", 1)
    in_turn = auto(*data).summary["auto"]
    assert in_turn["chosen"] == together["chosen"] and in_turn["trials"] < together["trials"]
