"""Row weights mean what they do in scikit-learn, by every route."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit

from destress_mpi import DestressClassifier, DestressRegressor, InputError, Options, train
from tests.support.problems import Squares, classification, write_table

X, Y = classification(120, features=3, classes=3)
W = np.random.default_rng(1).exponential(size=120) * (np.arange(120) % 10 > 0)
EXACT = {"tune": True, "penalise_intercept": False, "l2": 0.02, "agents": 3}
RIVALS = {
    "logistic": (Y % 2, LogisticRegression(C=1 / (0.02 * W.sum()), tol=1e-12, solver="newton-cg")),
    "softmax": (Y, LogisticRegression(C=1 / (0.02 * W.sum()), tol=1e-12, solver="newton-cg")),
    "least-squares": (Y + X[:, 0], Ridge(alpha=0.02 * W.sum())),
    "poisson": (Y, PoissonRegressor(alpha=0.02, tol=1e-12, solver="newton-cholesky")),
}


def table(path, rows=slice(None), **more):
    columns = {"a": X[:, 0], "w": W, "b": X[:, 1], "c": X[:, 2], "y": Y % 2} | more
    return write_table(path, **{name: np.asarray(values)[rows] for name, values in columns.items()})


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("model", RIVALS)
def test_a_weighted_fit_equals_scikit_learns(model, form):
    labels, rival = RIVALS[model]
    rival.fit(X, labels, sample_weight=W)
    run = train(form(X), labels, Options(model=model, **EXACT), sample_weight=W)
    np.testing.assert_allclose(run.x[: rival.coef_.size], rival.coef_.T.ravel(), atol=1e-6)
    np.testing.assert_allclose(run.x[rival.coef_.size :], rival.intercept_, atol=1e-6)


@pytest.mark.parametrize("route", ["file", "prepared", "sites", "prepared sites", "frame", "lists", "npy"])
def test_every_route_gives_the_fit_of_repeated_rows(tmp_path, cli, route):
    counts = np.rint(3 * W).astype(int)
    common = {"model": "logistic", "scale": "standard", **EXACT}
    expected = train(X.repeat(counts, axis=0), (Y % 2).repeat(counts), Options(**common)).x
    thirds = [slice(0, 20), slice(20, 70), slice(70, None)]
    whole = table(tmp_path / "whole.csv", w=counts)
    for site, rows in enumerate(thirds):
        table(tmp_path / f"{site}.csv", rows, w=counts)
    if route == "frame":
        run = train(pd.read_csv(whole).drop(columns="y"), Y % 2, Options(row_weight="w", **common))
    elif route == "lists":
        rows, labels, weights = ([values[part] for part in thirds] for values in (X, Y % 2, counts))
        run = train(rows, labels, Options(**common), sample_weight=weights)
    elif route == "npy":
        np.save(tmp_path / "rows.npy", np.column_stack([counts, X, Y % 2]))
        run = train(options=Options(data=tmp_path / "rows.npy", row_weight=1, **common))
    elif route.startswith("prepared"):
        for name in ("whole", 0, 1, 2):
            cli("prepare", tmp_path / f"{name}.csv", "-o", tmp_path / f"{name}.h5", "--row-weight", "w")
        data = tmp_path / ("{rank}.h5" if "sites" in route else "whole.h5")
        run = train(options=Options(data=data, **common | {"scale": None}))
    else:
        run = train(
            options=Options(data=whole if route == "file" else tmp_path / "{rank}.csv", row_weight="w", **common)
        )
    np.testing.assert_allclose(run.x, expected, atol=1e-6)


def test_balanced_classes_go_by_their_weight():
    labels, rival = RIVALS["logistic"]
    balance = W.sum() / 2 / np.bincount(labels, W)
    rival.fit(X, labels, sample_weight=W * balance[labels])
    run = train(X, labels, Options(model="logistic", class_weight="balanced", **EXACT), sample_weight=W)
    np.testing.assert_allclose(run.x, [*rival.coef_[0], *rival.intercept_], atol=1e-6)


def test_mini_batches_and_a_users_model_heed_the_weights():
    labels = X[:, 0] * np.where(W > 1, 3, -3)
    weights = np.where(W > 1, 9.5, 0.5)
    expected = LinearRegression(fit_intercept=False).fit(X, labels, weights).coef_
    common = {"agents": 4, "batch_size": 5, "tol": 1e-16}
    built_in = train(X, labels, Options(intercept=False, **common), sample_weight=weights)
    own = train(X, labels, Options(**common), model=Squares(3), sample_weight=weights)
    np.testing.assert_allclose([built_in.x, own.x], [expected, expected], atol=1e-6)


def test_scores_are_weighted_where_the_test_rows_have_weights(tmp_path):
    files = {"data": table(tmp_path / "train.csv", slice(60)), "row_weight": "w", "agents": 2, "outer_loops": 5}
    test = table(tmp_path / "test.csv", slice(60, None))
    labels = Y[60:] % 2
    run = train(options=Options(**files, test=test, model="logistic"))
    predicted = run.predict(X[60:])
    chances = run.probabilities(X[60:])[:, 1]
    for name, score, answers in [
        ("accuracy", metrics.accuracy_score, predicted),
        ("balanced_accuracy", metrics.balanced_accuracy_score, predicted),
        ("roc_auc", metrics.roc_auc_score, chances),
        ("loss", metrics.log_loss, chances),
    ]:
        assert run.summary[f"test_{name}"] == pytest.approx(score(labels, answers, sample_weight=W[60:]), abs=1e-4)
    first = run.summary["agent_test_scores"][0]
    assert first["test_loss"] == pytest.approx(metrics.log_loss(labels[:30], chances[:30], sample_weight=W[60:90]))

    run = train(options=Options(**files, test=test, model="least-squares"))
    assert run.summary["test_r2"] == pytest.approx(metrics.r2_score(labels, run.predict(X[60:]), sample_weight=W[60:]))

    pd.read_csv(test).drop(columns="w").to_csv(test, index=False)
    summary = train(options=Options(**files, test=test, model="logistic")).summary
    assert summary["test_accuracy"] == pytest.approx(np.mean(predicted == labels))
    assert "test.csv lacks column 'w', so its rows weigh alike" in " ".join(summary["notes"])


@pytest.mark.parametrize(("bad", "word"), [(-1, "negative"), (np.inf, "infinite"), (np.nan, "missing")])
def test_a_bad_weight_is_named(tmp_path, bad, word):
    weights = W.copy()
    weights[12] = bad
    with pytest.raises(InputError, match=f"line 14, column 'w': the weight is {word}"):
        train(options=Options(data=table(tmp_path / "t.csv", w=weights), row_weight="w", missing="mean"))
    with pytest.raises(InputError, match=f"row 13: the weight is {word}"):
        train(X, Y, sample_weight=weights)
    with pytest.raises(InputError, match=f"row 13: the weight is {word}"):
        DestressClassifier().fit(X, Y, sample_weight=weights)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, W[1:], "one value for each of 120 rows"),
        ({}, 0 * W, "whose weight is above zero"),
        ({}, ["heavy"] * 120, "must hold numbers"),
        ({"row_weight": "w"}, None, "Pass sample_weight="),
        ({"row_weight": "w"}, W, "both give the weights"),
    ],
)
def test_weights_that_do_not_fit(options, weights, message):
    with pytest.raises(InputError, match=message):
        train(X, Y, Options(**options), sample_weight=weights)


def test_a_resumed_run_knows_its_weights(tmp_path):
    options = Options(model="softmax", outer_loops=2, out=tmp_path, resume=True)
    train(X, Y, options, sample_weight=W + 1)
    with pytest.raises(InputError, match="the data changed"):
        train(X, Y, options, sample_weight=W + 2)


def test_weights_in_the_place_of_groups_get_a_warning():
    regressor = DestressRegressor("least-squares")
    weights = np.where(W > 1, 9.5, 0.5)
    with pytest.warns(UserWarning, match="look like weights"):
        regressor.fit(X, Y, weights)
    regressor.fit(X, Y, np.arange(120) % 2, sample_weight=weights)
    np.testing.assert_allclose(regressor.predict(X), LinearRegression().fit(X, Y, weights).predict(X), atol=1e-6)


def test_auto_takes_the_folds_of_cv():
    def trials(cv, **more):
        regressor = DestressRegressor(l2=0.1, cv=cv, options={"outer_loops": 2})
        return regressor.fit(X, X[:, 0], **more).run_.summary["auto"]["trials"]

    assert trials(KFold(3)) == 2 * 3  # a linear model and a network
    with pytest.raises(InputError, match="as KFold does"):
        trials(TimeSeriesSplit())
    with pytest.raises(InputError, match="several folds"), pytest.warns(UserWarning, match="groups"):
        trials(3, subjects=np.arange(120) % 7)
