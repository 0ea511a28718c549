"""Many ranks, and a real network."""

import json

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from tests.support import reference
from tests.support.problems import classification, write_plain

pytestmark = pytest.mark.slow


def test_64_ranks_equal_the_serial_transcription(fit, tmp_path):
    X, y = classification(700)
    method = {"step-size": 0.5, "batch-size": 3, "inner-steps": 4, "outer-loops": 5, "k-in": 3, "k-out": 4}
    words = ["--model=logistic", "--reg=0.01", "--topology=grid", "--partition=contiguous"]
    run = fit(64, "--data", write_plain(tmp_path / "a.h5", X, y), *words, *(f"--{k}={v}" for k, v in method.items()))
    network = json.loads((run.folder / "network.json").read_text())
    W = np.zeros((64, 64))
    for (i, j), weights in zip(network["edges"], network["weights"], strict=True):
        W[i, j], W[j, i] = weights
    W += np.diag(1 - W.sum(axis=1))
    f = reference.Logistic(list(zip(np.array_split(X, 64), np.array_split(y, 64), strict=True)), 0.01)
    np.testing.assert_allclose(run.x, reference.destress(f, W, *method.values())[0][-1].mean(axis=0), atol=1e-10)


def test_abilene_reaches_the_pooled_optimum(fit, public_data, tmp_path):
    X, y = classification(1000)
    words = ["--model=logistic", "--l2=0.01", "--no-intercept", "--partition=label", "--tol=1e-16"]
    graph = public_data / "graphs/Abilene.graphml"
    run = fit(11, "--data", write_plain(tmp_path / "a.h5", X, y), "--topology", graph, *words)
    optimum = LogisticRegression(C=1 / (0.01 * len(y)), fit_intercept=False, tol=1e-12).fit(X, y).coef_[0]
    np.testing.assert_allclose(run.x, optimum, atol=1e-5)
    assert "Denver" in json.loads((run.folder / "network.json").read_text())["nodes"]
