"""Scaling and gaps in the arrays that `train` is passed."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

from destress_mpi import InputError, Options, load_run, train

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 3)) * [1, 100, 0.01] + [0, 500, 0]
Y = (X[:, 0] + RNG.normal(size=90) > 0).astype(int)
SITES = [slice(0, 20), slice(20, 90)]


def fit(rows, test=None, labels=Y, **options):
    options = Options(model="logistic", agents=2, outer_loops=3, step_size=0.1, **options)
    return train([rows[site] for site in SITES], [labels[site] for site in SITES], options, test=test)


@pytest.mark.parametrize(
    ("scale", "form", "scaler"),
    [
        ("standard", np.array, StandardScaler()),
        ("standard", csr_array, StandardScaler(with_mean=False)),
        ("max", np.array, MaxAbsScaler()),
        ("max", csr_array, MaxAbsScaler()),
    ],
)
def test_scaling_pools_the_sites_and_reaches_test_rows_and_predictions(tmp_path, scale, form, scaler):
    rows = form(X)
    scaled = scaler.fit_transform(X)
    run = fit(rows, (csr_array(X[:9]), Y[:9]), scale=scale, out=tmp_path / "run")
    expected = fit(scaled, (scaled[:9], Y[:9]))
    np.testing.assert_allclose(run.x, expected.x, atol=1e-12)
    assert run.summary["test_loss"] == pytest.approx(expected.summary["test_loss"])
    np.testing.assert_allclose(load_run(run.folder).probabilities(rows), expected.probabilities(scaled))
    assert abs(rows - X).max() == 0


def test_smooth_scaling_divides_by_the_sites_norms():
    norm_squared = sum(np.linalg.norm(X[site], 2) ** 2 for site in SITES)
    expected = fit(X / (np.sqrt(norm_squared / len(X)) / 2))
    np.testing.assert_allclose(fit(X, scale="smooth").x, expected.x, atol=1e-12)


def test_float32_rows_are_scaled_before_they_are_rounded():
    run = fit(X + 1e9, scale="standard", dtype="float32")
    np.testing.assert_allclose(run.x, fit(X, scale="standard").x, atol=1e-4)


@pytest.mark.parametrize("missing", ["mean", "zero"])
def test_gaps_are_filled_in_a_copy(missing):
    rows = X.copy()
    rows[3, 0] = np.nan
    filled = np.nan_to_num(rows, nan=np.nanmean(rows[:, 0]) if missing == "mean" else 0)
    run = fit(rows, missing=missing, scale="max")
    expected = fit(filled, scale="max")
    np.testing.assert_allclose(run.probabilities(rows), expected.probabilities(filled))
    assert np.isnan(rows[3, 0])


def test_a_model_without_means_does_not_pretend_to_fill_gaps(tmp_path, cli):
    fit(X / 500, out=tmp_path / "run")
    np.save(tmp_path / "gaps.npy", [[1, np.nan, 2]])
    words = ["predict", tmp_path / "run", tmp_path / "gaps.npy", "--missing", "mean", "-o", tmp_path / "out.csv"]
    assert "no means" in cli(*words, code=2)


def test_options_for_columns_are_refused_for_arrays():
    with pytest.raises(InputError, match=r"--drop .* does not apply to arrays"):
        fit(X, drop="a")
