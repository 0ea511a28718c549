from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.sparse import csr_array
from sklearn.metrics import log_loss

from destress_mpi import InputError, check_gradient
from destress_mpi.building.models import build
from destress_mpi.models.base import Objective
from destress_mpi.models.catalogue import Blueprint
from destress_mpi.models.curvature import curvature
from destress_mpi.models.local_loss import LocalLoss
from tests.support.models import Quadratic
from tests.support.problems import classification

MODELS = [("logistic", 2), ("softmax", 3), ("least-squares", 0), ("mlp", 3), ("mlp", 0)]


class Case(NamedTuple):
    """A small model, its data, and two random points."""

    model: Objective
    X: np.ndarray
    y: np.ndarray
    x: np.ndarray
    other: np.ndarray


def case(name, classes, intercept=True):
    X, y = classification(23, 4, classes or 3)
    with_zeros = X * (np.abs(X) > 0.5)
    model = Blueprint(name, 4, classes, hidden=3, intercept=intercept).built_in()
    x, other = np.random.default_rng(1).standard_normal((2, model.size))
    return Case(model, with_zeros, y, x, other)


@pytest.mark.parametrize(("name", "classes"), MODELS)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("storage", [np.asarray, csr_array])
def test_gradients_match_finite_differences(name, classes, intercept, storage):
    model, X, y, x, other = case(name, classes, intercept)
    model.chunk_rows = 10
    loss = LocalLoss(model, storage(X), y, weight=1.7, reg=0.2, l2=0.1)
    numeric = approx_fprime(x, lambda point: loss.loss_and_gradient(point)[0], 1e-7)
    np.testing.assert_allclose(loss.loss_and_gradient(x)[1], numeric, atol=5e-6)
    for batch in (None, np.array([3, 20, 7]), np.arange(22, 2, -1)):
        expected = loss.loss_and_gradient(x, batch)[1] - loss.loss_and_gradient(other, batch)[1]
        np.testing.assert_allclose(loss.gradient_difference(x, other, batch), expected, atol=1e-13)


def test_relu_units_class_weights_and_free_intercepts_match_finite_differences():
    X, y = classification(23, 4, 3)
    model = (
        Blueprint("mlp", 4, 3, hidden=3, nonlinearity="relu").built_in().with_class_weights(np.array([0.5, 1.0, 4.0]))
    )
    assert np.flatnonzero(model.intercepts()).tolist() == [12, 13, 14, 24, 25, 26]
    x = np.random.default_rng(1).standard_normal(model.size)
    loss = LocalLoss(model, X, y, reg=0.2, l2=0.1, penalised=~model.intercepts())
    numeric = approx_fprime(x, lambda point: loss.loss_and_gradient(point)[0], 1e-7)
    np.testing.assert_allclose(loss.loss_and_gradient(x)[1], numeric, atol=5e-6)


@pytest.mark.parametrize(("name", "classes"), [(name, classes) for name, classes in MODELS if classes])
def test_the_loss_is_the_cross_entropy_of_the_probabilities(name, classes):
    model, X, y, x, _ = case(name, classes)
    assert model.loss_and_gradient(x, X, y)[0] == pytest.approx(log_loss(y, model.probabilities(x, X)))
    np.testing.assert_array_equal(model.predict(x, X), model.probabilities(x, X).argmax(axis=1))


def test_a_linear_model_is_its_weights_then_its_intercept():
    model, X, _, x, _ = case("least-squares", 0)
    np.testing.assert_allclose(model.predict(x, X), X @ x[:-1] + x[-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "classes"), MODELS)
@pytest.mark.parametrize("size", [1, 1e5])
def test_float32_follows_float64_even_at_large_logits(name, classes, size):
    model, X, y, x, _ = case(name, classes)
    loss, gradient = model.loss_and_gradient(size * x, X, y)
    loss32, gradient32 = model.loss_and_gradient((size * x).astype("f4"), X.astype("f4"), y)
    assert gradient32.dtype == np.float32
    assert loss32 == pytest.approx(loss, rel=1e-4)
    np.testing.assert_allclose(gradient32, gradient, atol=1e-4 * np.abs(gradient).max())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_the_measured_smoothness_is_the_top_eigenvalue(dtype, size):
    X, y = classification(200)
    X = (size * X * [3, 1, 1, 1, 1]).astype(dtype)
    loss = LocalLoss(Blueprint("logistic", 5, 2).built_in(), X, y)
    found, _ = curvature(loss, np.zeros(6, dtype), np.arange(200), np.random.default_rng(0))
    # At zero, the Hessian is A^T A / 4m, where A holds the m rows and a column of ones.
    A = np.column_stack([X, np.ones(200)])
    assert found == pytest.approx(np.linalg.norm(A, 2) ** 2 / (4 * 200), rel=0.1)


def altered(change):
    """A quadratic model whose results go through change(loss, gradient, number of rows)."""

    class Altered(Quadratic):
        def loss_and_gradient(self, x, rows, labels):
            loss, gradient = super().loss_and_gradient(x, rows, labels)
            return change(loss, gradient, len(labels))

    return Altered(5)


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_the_checker_accepts_a_right_gradient(size):
    X, y = classification(30)
    assert check_gradient(Quadratic(5), size * X, y) < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda loss, gradient, m: (loss, gradient * [1, 1, 1.01, 1, 1]), r"wrong along x\[2\]"),
        (lambda loss, gradient, m: (loss * m, gradient * m), "not the sum"),
        (lambda loss, gradient, m: (loss, gradient[:-1]), r"gradient of shape \(5,\)"),
        (lambda loss, gradient, m: (loss, gradient * np.nan), "not finite"),
    ],
)
def test_the_checker_names_the_fault(change, message):
    with pytest.raises(InputError, match=message):
        check_gradient(altered(change), *classification(30))


@pytest.mark.parametrize(
    ("name", "features", "classes", "message"),
    [
        ("logistic", 3, 3, "softmax"),
        ("softmax", 3, 0, "continuous"),
        ("mlp", 3, 1, "one class"),
        ("forest", 3, 2, "unknown"),
        ("no.such:thing", 3, 2, "ModuleNotFoundError"),
        ("mlp", 10**7, 2, "limit"),
    ],
)
def test_unfit_models_are_refused(name, features, classes, message):
    with pytest.raises(InputError, match=message):
        build(Blueprint(name, features, classes))
