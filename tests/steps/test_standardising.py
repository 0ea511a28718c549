"""Quasi-Newton's coordinates for badly scaled columns."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from destress_mpi import Options, train
from destress_mpi.steps.standardising import Standardising
from tests.support.problems import classification

SCALE = np.array([1e-3, 2.0, 500.0])
SHIFT = np.array([0.0, 2000.0, -40.0])


def test_the_coordinates_are_the_weights_of_the_standardised_features():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((6, 3))
    z = rng.standard_normal((1, 8))
    x = Standardising(SCALE, SHIFT, intercept=True, outputs=2, penalty=0.0).move(z)

    def scores(features, parameters):
        return features @ parameters[0, :6].reshape(3, 2) + parameters[0, 6:]

    np.testing.assert_allclose(scores(rows, x), scores((rows - SHIFT) / SCALE, z))


@pytest.mark.parametrize("intercept", [True, False])
def test_points_and_gradients_change_by_the_inverse_and_the_transpose(intercept):
    coordinates = Standardising(SCALE, SHIFT * intercept, intercept, outputs=2, penalty=0.1)
    identity = np.eye(6 + 2 * intercept)
    transposed = coordinates.move(identity)
    np.testing.assert_allclose(coordinates.point(transposed), identity, atol=1e-9)
    np.testing.assert_allclose(coordinates.gradient(identity), transposed.T, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_the_units_of_the_columns_do_not_matter(form):
    rows, labels = classification(300, 3)
    options = Options(model="logistic", agents=5, tune=True)
    plain = train(rows, labels, options).summary
    odd = train(form(rows * SCALE + SHIFT), labels, options).summary
    assert odd["loss"] == pytest.approx(plain["loss"], abs=1e-8)
    assert odd["outer_loops"] < 2 * plain["outer_loops"]


def test_one_hot_and_small_penalised_columns_are_left_as_they_are(monkeypatch):
    rows, labels = classification(300, 3)
    nearly_always = np.arange(300) > 5
    rows = np.column_stack([rows * [1, 1, 0.01], nearly_always])
    options = Options(model="logistic", agents=5, l2=1e-3, tune=True)
    found = train(rows, labels, options)
    monkeypatch.setattr("destress_mpi.job.planning.standardising", lambda *_: None)
    np.testing.assert_array_equal(found.x, train(rows, labels, options).x)
