"""Newton steps: the Hessians, the iterates, their costs, and when --tune takes them."""

import shlex

import numpy as np
import pytest
from scipy.sparse import csr_array, csr_matrix
from scipy.special import expit

from destress_mpi import InputError, Options, train
from destress_mpi.cli.train import _parse
from destress_mpi.method_names import METHODS
from destress_mpi.models.catalogue import Blueprint
from destress_mpi.models.local_loss import LocalLoss
from destress_mpi.network.layout import build_layout
from destress_mpi.tuning.methods import built_in
from tests.support import reference
from tests.support.problems import as_lists, classification, shards

DATA = classification(300, 8)
COMMON = {"model": "logistic", "l2": 1e-3, "agents": 12, "partition": "label", "tune": True}


def fit(data=DATA, callback=None, **options):
    return train(*data, Options(**COMMON | options), callback=callback)


@pytest.mark.parametrize("form", [np.asarray, csr_array, csr_matrix])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("name", "classes", "outputs"), [("logistic", 2, 1), ("softmax", 3, 1), ("least-squares", 0, 2), ("poisson", 0, 1)]
)
def test_the_hessian_is_the_gradients_derivative(monkeypatch, name, classes, outputs, intercept, form):
    monkeypatch.setattr("destress_mpi.models.linear.GRAM_ROWS", 7)
    rng = np.random.default_rng(0)
    model = Blueprint(name, 4, classes, intercept=intercept, outputs=outputs).built_in()
    if classes:
        model = model.with_class_weights(rng.uniform(1, 2, classes))
    labels = rng.integers(classes or 5, size=(30, outputs)).squeeze()
    rows = form(rng.standard_normal((30, 4)))
    loss = LocalLoss(model, rows, labels, 0.7, 0.1, 0.2, rng.random(model.size) < 0.7, rng.random(30))
    x = rng.standard_normal(model.size) / 2
    differences = [loss.gradient_difference(x + move, x - move, None) / 2e-6 for move in 1e-6 * np.eye(model.size)]
    np.testing.assert_allclose(loss.hessian(x), differences, atol=1e-7)


def test_destress_takes_the_steps_of_the_dense_form():
    data = shards([13, 12, 21, 30, 17])
    f = reference.Logistic(data, 0.0)
    mix = reference.chebyshev(build_layout("ring", "fdla", 5).matrix, 3)

    def derivatives(points):
        hessians = []
        for (rows, _), point in zip(data, points, strict=True):
            design = np.column_stack([rows, np.ones(len(rows))])
            chances = expit(design @ point)
            hessians.append(design.T * (chances * (1 - chances)) @ design * 5 / 93)
        return np.array([f.gradient(agent, point) for agent, point in enumerate(points)]), np.array(hessians)

    expected = [np.zeros((5, 6))]
    gradients, hessians = derivatives(expected[0])
    trackers = np.tile(gradients.mean(axis=0), (5, 1))
    hessians = hessians.mean(axis=0)
    for _ in range(3):
        points = expected[-1] - np.linalg.solve(hessians, trackers[..., None])[..., 0]
        new, hessians = derivatives(points)
        trackers = mix @ (trackers + new - gradients)
        gradients = new
        hessians = np.tensordot(mix, hessians, 1)
        expected.append(mix @ points)

    seen = []
    options = {"step_rule": "newton", "k_in": 3, "one_message": True, "guard": False, "outer_loops": 3}
    options = Options(**options, model="logistic", agents=5, topology="ring")
    summary = train(*as_lists(data), options, callback=lambda at: seen.append(at.x.copy())).summary
    np.testing.assert_allclose(seen, expected, atol=1e-10)
    assert summary["bytes_sent"] == 3 * 3 * 2 * 8 * (6 + 6 + 21)  # loops, rounds, neighbours, bytes and numbers
    assert summary["gradients"] == pytest.approx(4 * 93 / 5 * (1 + 2))  # a Hessian of 6 parameters counts as 2


@pytest.mark.parametrize("name", [name for name in METHODS if built_in(name).tracks_gradient])
def test_tune_offers_them_to_every_method_with_a_tracker(name):
    summary = fit(algorithm=name, tol=1e-12, max_rounds=1500).summary
    assert (summary["status"], summary["options"]["step_rule"]) == ("converged", "newton")


@pytest.mark.parametrize("algorithm", ["destress", "dsgt"])
@pytest.mark.parametrize(("budget", "most"), [("max_rounds", 50), ("max_gradients", 1100), ("max_bytes", 250_000)])
def test_the_budgets_hold(algorithm, budget, most):
    summary = fit(algorithm=algorithm, step_rule="newton", **{budget: most}).summary
    used = summary | {"bytes": summary["bytes_sent"] + summary["setup_bytes_sent"]}
    assert most / 2 < used[budget.removeprefix("max_")] <= most


@pytest.mark.parametrize(
    "options",
    [{"dtype": "float32"}, {"compress": 16}, {"max_bytes": 100_000}, {"max_gradients": 500}, {"pairs": 20}],
    ids=str,
)
def test_tune_keeps_quasi_newton_steps_where_these_are_unsafe_or_too_dear(options):
    assert fit(**options, outer_loops=2).summary["options"]["step_rule"] == "quasi-newton"


@pytest.mark.parametrize(("rows", "features"), [(40, 50), (1000, 600)])
def test_wide_rows_keep_quasi_newton_steps_and_send_no_matrix(rows, features):
    options = fit(classification(rows, features), outer_loops=1).summary["options"]
    assert (options["step_rule"], options["standard_errors"]) == ("quasi-newton", False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mlp"}, "linear models"),
        ({"compress": 8}, "--compress"),
        ({"inner_steps": 2}, "inner"),
        ({"dtype": "float32"}, "float32"),
    ],
)
def test_what_they_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(step_rule="newton", **options)


def test_collinear_columns_end_at_the_shortest_optimum():
    rows = np.column_stack([DATA[0], 2 * DATA[0][:, 0]])
    labels = rows[:, 0] + DATA[1]
    shortest, *_ = np.linalg.lstsq(np.column_stack([rows, np.ones(300)]), labels)
    np.testing.assert_allclose(fit((rows, labels), model="least-squares", l2=0.0).x, shortest, atol=1e-6)


def test_a_step_that_overshoots_is_taken_back():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.random(400) < 0.02, rng.standard_normal(400)])
    counts = rng.poisson(np.exp(rows @ [7, 0.3]))
    summary = fit((rows, counts), model="poisson", l2=0.0).summary
    assert summary["guard_setbacks"] > 0 and summary["status"] == "converged" and summary["grad_norm_sq"] < 1e-10


@pytest.mark.parametrize("algorithm", ["destress", "gt-sarah"])
def test_a_resume_and_the_printed_options_give_the_same_bits(tmp_path, algorithm):
    whole = fit(algorithm=algorithm)
    fit(algorithm=algorithm, out=tmp_path, callback=lambda at: at.outer == 2)
    resumed = fit(algorithm=algorithm, out=tmp_path, resume=True)
    repeated = fit(tune=False, **_parse(shlex.split(whole.summary["tuning"]["repeat"])))
    for other in (resumed, repeated):
        np.testing.assert_array_equal(other.x, whole.x)
        np.testing.assert_array_equal(other.coefficients["standard_error"], whole.coefficients["standard_error"])
