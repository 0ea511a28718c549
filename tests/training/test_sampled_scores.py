"""A run that is only a few passes long scores its training rows by a sample, and says so."""

import numpy as np
import pytest
from scipy.special import expit, log_softmax

from destress_mpi import Options, train
from tests.support.problems import classification

ROWS = 30_000
X, Y = classification(ROWS, classes=3)
L2 = 1e-3
COMMON = {"hidden": 40, "l2": L2, "tune": True, "agents": 3, "partition": "dirichlet:0.5", "monitor": "off"}


def true_scores(x, weights):
    first, first_bias, second, second_bias = np.split(x, np.cumsum([40 * X.shape[1], 40, 120]))
    scores = expit(X @ first.reshape(40, -1).T + first_bias) @ second.reshape(3, 40).T + second_bias
    losses = -log_softmax(scores, axis=1)[np.arange(ROWS), Y]
    return np.average(losses, weights=weights) + L2 / 2 * x @ x, np.average(scores.argmax(1) == Y, weights=weights)


@pytest.mark.parametrize("weights", [None, 1.0 + 4 * (Y == 0)], ids=["plain", "weighted"])
@pytest.mark.parametrize(("loops", "is_short"), [(5, True), (50, False)])
def test_scores_are_exact_or_marked(loops, is_short, weights):
    summary = (run := train(X, Y, Options(**COMMON, outer_loops=loops), sample_weight=weights)).summary
    is_short = is_short and weights is None
    found = (summary["loss"], summary["train_accuracy"])
    assert ({"loss", "train_accuracy"} <= set(summary["estimates"])) == is_short
    assert found == pytest.approx(true_scores(run.x, weights), rel=0.03 if is_short else 1e-12)
    assert summary["setup_gradients"] < 0.1 * max(summary["gradients"], ROWS)


def test_the_test_scores_are_never_sampled():
    run = train(X, Y, Options(**COMMON, outer_loops=2), test=(X, Y))
    assert run.summary["test_accuracy"] == pytest.approx(true_scores(run.x, None)[1], rel=1e-12)


def test_a_score_that_there_is_not_is_no_estimate():
    options = Options(model="mlp", tune=True, agents=3, task="regression", step_rule="orthogonal", outer_loops=2)
    assert train(X, X[:, 0], options).summary["estimates"] == ["loss", "grad_norm_sq"]
