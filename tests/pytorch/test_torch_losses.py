"""Each of torch's usual losses gets its own kind of target, and its outputs become the right predictions."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from destress_mpi import InputError, Options, train
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
functional = torch.nn.functional
X, Y = classification(80, 4)
EXACT = Options(step_rule="quasi-newton", tol=1e-13, outer_loops=80)


def fit(module, loss, labels, **more):
    from destress_mpi import TorchModel

    return train(X, labels, EXACT, model=TorchModel(module, loss, **more), test=(X, labels))


@pytest.mark.parametrize("names", [[0, 1], [-1, 1], ["no", "yes"]])
@pytest.mark.parametrize(
    ("loss", "outputs", "last"),
    [
        (nn.BCEWithLogitsLoss(), 1, nn.Identity()),
        (functional.binary_cross_entropy_with_logits, 1, nn.Flatten(0)),
        (nn.BCEWithLogitsLoss(reduction="sum"), 2, nn.Identity()),
        (nn.BCELoss(), 1, nn.Sigmoid()),
        (nn.SoftMarginLoss(), 1, nn.Identity()),
        (nn.CrossEntropyLoss(), 2, nn.Identity()),
        (nn.NLLLoss(), 2, nn.LogSoftmax(1)),
    ],
)
def test_all_of_these_are_logistic_regression(names, loss, outputs, last):
    labels = np.array(names)[Y]
    run = fit(nn.Sequential(nn.Linear(4, outputs), last), loss, labels)
    rival = LogisticRegression(C=1e12, tol=1e-10).fit(X, labels)
    np.testing.assert_allclose(run.probabilities(X), rival.predict_proba(X), atol=1e-4)
    np.testing.assert_array_equal(run.predict(X), rival.predict(X))
    assert run.summary["test_accuracy"] == rival.score(X, labels)


def test_class_weights_weigh_rows():
    run = fit(nn.Linear(4, 2), nn.CrossEntropyLoss(torch.tensor([1.0, 4.0])), Y)
    rival = LogisticRegression(C=1e12, tol=1e-10, class_weight={0: 1, 1: 4}).fit(X, Y)
    np.testing.assert_allclose(run.probabilities(X), rival.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("loss", "labels", "rival"),
    [
        (nn.MSELoss(), 3 * Y, LinearRegression()),
        (nn.MSELoss(), np.column_stack([Y, X[:, 0] ** 2, X[:, 1]]), LinearRegression()),
        (nn.PoissonNLLLoss(), 3 * Y, PoissonRegressor(alpha=0, tol=1e-10)),
        (lambda outputs, labels: ((outputs - labels) ** 2).mean(), X[:, 0] ** 2, LinearRegression()),
    ],
)
def test_regression(loss, labels, rival):
    run = fit(nn.Linear(4, labels[0].size), loss, labels)
    expected = rival.fit(X, labels).predict(X)
    np.testing.assert_allclose(run.predict(X), expected, atol=1e-4)
    assert run.summary["test_accuracy"] is None
    assert run.summary["test_rmse"] == pytest.approx(np.sqrt(np.mean((expected - labels) ** 2)), rel=1e-5)


def own(outputs, labels):
    return functional.softplus((1 - 2 * labels) * outputs[:, 0]).mean()


def test_an_unknown_loss_is_asked_about():
    with pytest.raises(InputError, match=r"what the loss own expects.*classifies=True"):
        fit(nn.Linear(4, 1), own, Y)
    assert fit(nn.Linear(4, 1), own, 2 * Y - 1, classifies=True).summary["test_accuracy"] > 0.7


@pytest.mark.parametrize(
    ("module", "loss", "labels", "message"),
    [
        (nn.Linear(4, 1), nn.CrossEntropyLoss(), Y, "1 outputs for a row, but there are 2 classes"),
        (nn.Linear(4, 1), nn.BCEWithLogitsLoss(), np.arange(80) % 3, "there are 3 classes"),
        (nn.Linear(4, 1), nn.BCEWithLogitsLoss(), X[:, 0] + 9, "labels from 0 to 1"),
        (nn.Linear(4, 2), nn.MSELoss(), X[:, 0], "a row has 1 labels"),
        (nn.Linear(4, 1), nn.MSELoss(), np.array(["a", "b"])[Y], "needs numbers"),
        (nn.Linear(5, 2), None, Y, "cannot take these rows of 4 features"),
    ],
)
def test_a_mismatch_is_named(module, loss, labels, message):
    with pytest.raises(InputError, match=message):
        fit(module, loss, labels)
