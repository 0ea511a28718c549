"""--model poisson, and labels that are counts."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor

from destress_mpi import DestressRegressor, InputError, Options, train
from tests.support.problems import write_plain, write_table


def counts(rows, rate=3.0, slope=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, 3))
    return X, rng.poisson(rate * np.exp(slope * X @ [1, -0.6, 0]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("rate", "unit", "l2"), [(0.1, 1, 0), (3, 1, 0.1), (3, 100, 0), (2e4, 1, 0), (2e4, 100, 1)])
def test_it_equals_scikit_learns(rate, unit, l2):
    X, y = counts(300, rate)
    X = X * [unit, 1, 1] + [5 * unit, 0, 0]
    theirs = PoissonRegressor(alpha=l2, solver="newton-cholesky", tol=1e-13).fit(X, y)
    run = train(X, y, Options(model="poisson", l2=l2, penalise_intercept=False, agents=3, tune=True))
    assert run.status == "converged"
    np.testing.assert_allclose(run.x, [*theirs.coef_, theirs.intercept_], atol=1e-6)
    np.testing.assert_allclose(run.predict(X), theirs.predict(X), rtol=1e-6)


def test_the_plain_method_converges_on_large_counts():
    X, y = counts(200, rate=500)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-13).fit(X, y)
    run = train(X, y, Options(model="poisson", agents=2, tol=1e-10))
    np.testing.assert_allclose(run.x, [*theirs.coef_, theirs.intercept_], atol=1e-6)


def test_large_counts_need_no_intercept():
    X, y = counts(200, rate=5000)
    X[:, 2] = 1
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(X[:, :2], y)
    run = train(X, y, Options(model="poisson", intercept=False, tune=True))
    np.testing.assert_allclose(run.x, [*theirs.coef_, theirs.intercept_], atol=1e-6)


def test_several_counts_are_fitted_each_by_itself():
    X, y = counts(100)
    both = np.column_stack([y, y[::-1] * 7])
    alone = [PoissonRegressor(alpha=0, tol=1e-12).fit(X, column).predict(X) for column in both.T]
    np.testing.assert_allclose(DestressRegressor("poisson").fit(X, both).predict(X).T, alone, rtol=1e-5)


@pytest.mark.parametrize(
    ("labels", "tried", "chosen"),
    [
        (lambda X, y: y, True, "poisson"),
        (lambda X, y: np.rint(40 + 9 * X[:, 0]), True, "least-squares"),
        (lambda X, y: np.rint(2000 + X[:, 0]), False, "least-squares"),
        (lambda X, y: 40 + 9 * X[:, 0], False, "least-squares"),
    ],
)
def test_auto_tries_it_for_counts_alone(labels, tried, chosen):
    X, y = counts(1200, slope=0.8)
    options = Options(model="auto", tune=True, task="regression", l2=1e-4, hidden=1, outer_loops=15)
    found = train(X, labels(X, y), options).summary["auto"]
    assert ("poisson" in found["held_out_losses"]) == tried
    assert found["chosen"]["model"] == chosen


def test_a_negative_count_is_named(tmp_path):
    X, y = counts(20)
    y[4] = -1
    with pytest.raises(InputError, match="X, row 5: the label is negative"):
        train(X, y, Options(model="poisson"))
    with pytest.raises(InputError, match=r"t\.csv, line 6: the label is negative"):
        train(options=Options(data=write_table(tmp_path / "t.csv", a=X[:, 0], y=y), model="poisson"))
    with pytest.raises(InputError, match="1 labels are negative"):
        train(options=Options(data=write_plain(tmp_path / "t.h5", X, y), model="poisson"))


def test_counts_that_pass_for_classes_point_to_regression(tmp_path):
    X, y = counts(400)
    files = {
        "data": write_table(tmp_path / "train.csv", a=X[:, 0], y=y),
        "test": write_table(tmp_path / "test.csv", a=[0.5, 1], y=[1, y.max() + 1]),
    }
    with pytest.raises(InputError, match="add --task regression"):
        train(options=Options(**files))
    for model in ("poisson", "least-squares"):
        assert train(options=Options(**files, model=model, outer_loops=1)).summary["test_rmse"] > 0

    def is_noted(labels, **options):
        return "--task regression" in " ".join(train(X, labels, Options(outer_loops=1, **options)).summary["notes"])

    assert is_noted(y) and is_noted(np.minimum(counts(400, rate=1.5, slope=0)[1], 6))
    assert not is_noted(np.arange(400) % 10) and not is_noted(y, task="classification")
