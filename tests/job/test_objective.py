"""Free intercepts, class weights, the labels' unit, and the notes on a finished model."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, root_mean_squared_error

from destress_mpi import InputError, Options, load_run, train
from tests.support.models import Quadratic
from tests.support.problems import classification


def prices(unit=1.0, rows=300):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, 3))
    values = 3 + 0.5 * features[:, 0] + 0.4 * np.abs(features[:, 1]) + 0.05 * rng.standard_normal(rows)
    return features, unit * values


def notes_with(run, words):
    return [note for note in run.summary["notes"] if words in note]


def test_a_free_intercept_gives_scikit_learns_ridge():
    rows, labels = prices(1e6)
    run = train(rows, labels, Options(agents=4, l2=0.1, penalise_intercept=False, tune=True))
    np.testing.assert_allclose(run.predict(rows), Ridge(alpha=30).fit(rows, labels).predict(rows), rtol=1e-6)
    assert not notes_with(run, "intercept")


def test_a_shrunken_intercept_gets_a_note():
    rows, labels = prices(1e6)
    run = train(rows, labels, Options(agents=4, l2=0.1, tune=True))
    bias = np.mean(labels - run.predict(rows))
    (note,) = notes_with(run, "--no-penalise-intercept")
    assert f"{bias:.3g}" in note
    assert not notes_with(train(rows, labels - labels.mean(), Options(l2=0.1, tune=True)), "intercept")


@pytest.mark.parametrize(("model", "classes"), [("logistic", 2), ("softmax", 3)])
def test_balanced_classes_are_scikit_learns(model, classes):
    rows, labels = classification(400, classes=classes)
    labels[(labels == 1) & (np.arange(400) % 5 > 0)] = 0
    options = Options(model=model, agents=5, l2=0.01, penalise_intercept=False, class_weight="balanced", tune=True)
    run = train(rows, labels, options, test=(rows, labels))
    pooled = LogisticRegression(C=1 / 4, class_weight="balanced", tol=1e-10).fit(rows, labels)
    np.testing.assert_allclose(run.probabilities(rows), pooled.predict_proba(rows), atol=1e-4)
    assert run.summary["test_loss"] == pytest.approx(log_loss(labels, run.probabilities(rows)))


def test_given_class_weights_are_scikit_learns():
    rows, labels = classification(400, classes=3)
    options = Options(model="softmax", agents=5, l2=0.01, penalise_intercept=False, class_weight="1,5,0.5", tune=True)
    run = train(rows, labels, options)
    pooled = LogisticRegression(C=1 / 4, class_weight={0: 1, 1: 5, 2: 0.5}, tol=1e-10).fit(rows, labels)
    np.testing.assert_allclose(run.probabilities(rows), pooled.predict_proba(rows), atol=1e-4)


@pytest.mark.parametrize("weights", ["1,2", "1,0,1", "1,nan,1", "1,,1", "even", [1, 2, 3]])
def test_class_weights_that_do_not_suit_three_classes_are_refused(weights):
    with pytest.raises(InputError, match=r"--class-weight (must be|needs a weight for each of the 3)"):
        train(*classification(30, classes=3), Options(class_weight=weights))


@pytest.mark.parametrize(
    ("options", "model", "message"),
    [
        ({"class_weight": "balanced"}, None, "needs classes"),
        ({"penalise_intercept": False, "l2": 0.1}, Quadratic(3), "`shapes`"),
    ],
)
def test_what_cannot_be_weighted_or_freed_is_refused(options, model, message):
    with pytest.raises(InputError, match=message):
        train(*prices(), Options(**options), model=model)


@pytest.mark.parametrize("tune", [False, True])
@pytest.mark.parametrize("unit", [2.0**20, 2.0**-20])
def test_the_labels_unit_does_not_matter_to_a_network(unit, tune):
    def fit(unit):
        rows, labels = prices(unit)
        options = Options(model="mlp", hidden=8, agents=3, l2=1e-4, outer_loops=30, tune=tune)
        return train(rows[:200], labels[:200], options, test=(rows[200:], labels[200:]))

    rows, labels = prices(unit)
    run = fit(unit)
    np.testing.assert_allclose(run.predict(rows), unit * fit(1.0).predict(rows), rtol=1e-9)
    error = root_mean_squared_error(labels[200:], run.predict(rows[200:]))
    assert run.summary["test_rmse"] == pytest.approx(error)
    assert run.summary["test_loss"] == pytest.approx(error**2 / 2)
    assert run.metrics["loss"][-1] == pytest.approx(run.summary["loss"], rel=0.1)
    assert run.summary["test_r2"] > 0.7


def test_a_run_on_scaled_labels_resumes_and_seeds_another(tmp_path):
    rows, labels = prices(1e6)
    common = {"model": "mlp", "hidden": 4, "agents": 3, "outer_loops": 8}
    train(rows, labels, Options(**common, out=tmp_path), callback=lambda progress: progress.outer == 3)
    resumed = train(rows, labels, Options(out=tmp_path, resume=True))
    np.testing.assert_array_equal(resumed.x, train(rows, labels, Options(**common)).x)
    np.testing.assert_array_equal(load_run(tmp_path).predict(rows), resumed.predict(rows))
    next_run = train(rows, labels, Options(**common, init=tmp_path))
    assert next_run.metrics["loss"][0] == pytest.approx(resumed.summary["loss"])


def test_a_step_size_of_ones_own_leaves_the_labels_as_they_are():
    run = train(*prices(1e6), Options(model="mlp", step_size=1e-3, outer_loops=1))
    assert notes_with(run, "--scale-labels")


def test_overfitting_gets_one_line_with_the_remedy():
    rows, labels = classification(200, 10)
    test = (rows[100:], labels[100:])
    (note,) = notes_with(train(rows[:100], labels[:100], Options(tune=True, outer_loops=40), test=test), "overfitted")
    assert "--model auto chooses" in note
    assert not notes_with(train(rows[:100], labels[:100], Options(model="logistic", l2=0.05), test=test), "overfitted")


def test_label_columns_in_unlike_units_get_a_note():
    rows, labels = prices()
    options = Options(model="mlp", outer_loops=1)
    assert notes_with(train(rows, np.column_stack([labels, 1e5 * labels]), options), "1e+05 times as much")
    assert not notes_with(train(rows, np.column_stack([labels, 2 * labels]), options), "label column")
