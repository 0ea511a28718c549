import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from tests.support import reference
from tests.support.models import Quadratic
from tests.support.problems import classification, shards, traced

pytestmark = pytest.mark.mpi(min_size=4)


@pytest.fixture
def data(comm):
    return shards([40] * comm.size)


def fit(comm, data, **options):
    return train(*data[comm.rank], Options(**{"model": "logistic", "topology": "ring"} | options))


def test_the_monitors_report_what_they_say(comm, data):
    f = reference.Logistic(data, 0.0)
    options = {"model": "logistic", "topology": "ring", "k_in": 1, "outer_loops": 2}
    exact, x = traced(comm, data[comm.rank], **options, monitor="exact")
    mean = x[-1].mean(axis=0)
    assert exact.metrics["loss"][-1] == pytest.approx(f.loss(mean))
    assert exact.metrics["grad_norm_sq"][-1] == pytest.approx(np.sum(f.global_gradient(mean) ** 2))
    assert exact.metrics["consensus_error"][-1] == pytest.approx(np.sum((x[-1] - mean) ** 2) / comm.size)
    local = fit(comm, data, **options).metrics
    own = [reference.Logistic([shard], 0.0).loss(point) for shard, point in zip(data, x[-1], strict=True)]
    assert local["loss"][-1] == pytest.approx(np.mean(own))
    assert local["consensus_error"][-1] == pytest.approx(np.sum((x[-1] - np.roll(x[-1], 1, 0)) ** 2) / comm.size / 2)


def test_the_counters(comm, data):
    summary = fit(comm, data, batch_size=7, inner_steps=4, k_in=2, k_out=3, outer_loops=5).summary
    assert summary["rounds"] == 5 * (7 * 2 + 3)
    assert summary["gradients"] == 40 + 5 * (40 + 3 * 2 * 7)
    assert summary["bytes_sent"] == summary["rounds"] * 2 * 6 * 8


@pytest.mark.parametrize("algorithm", ["destress", "dsgd"])
@pytest.mark.parametrize(
    ("budget", "column", "most"), [("max_rounds", "rounds", 130), ("max_gradients", "gradients", 1000)]
)
def test_a_run_stops_within_one_loop_of_its_budget(comm, data, algorithm, budget, column, most):
    spent = fit(comm, data, algorithm=algorithm, **{budget: most}).metrics[column]
    assert most - (spent[-1] - spent[-2]) < spent[-1] <= most


def test_a_budget_below_one_loop_is_refused(comm, data):
    with pytest.raises(InputError, match="one outer loop"):
        fit(comm, data, max_rounds=3)


@pytest.mark.parametrize("monitor", ["local", "exact", "off"])
def test_tol_holds_for_the_result(comm, data, monitor):
    run = fit(comm, data, tol=1e-12, reg=0.01, monitor=monitor)
    assert run.status == "converged"
    assert 1e-16 < np.sum(reference.Logistic(data, 0.01).global_gradient(run.x) ** 2) < 1e-12


@pytest.mark.parametrize("algorithm", ["destress", "gt-sarah"])
@pytest.mark.lengthy
def test_the_tracker_does_not_drift_in_float32(comm, algorithm):
    X, y = classification(60 * comm.size, 20)
    order = np.argsort(y, kind="stable")  # unlike shards keep the local gradients large
    data = list(zip(np.split(X[order], comm.size), np.split(y[order], comm.size), strict=True))
    options = {"dtype": "float32", "reg": 0.01, "inner_steps": 2, "k_in": 1, "monitor": "off", "lazy": True}
    run = fit(comm, data, algorithm=algorithm, outer_loops=20, repeats=100, **options)
    assert run.x.dtype == np.float32
    assert np.sum(reference.Logistic(data, 0.01).global_gradient(run.x.astype(float)) ** 2) < 1e-9


@pytest.mark.parametrize("bits", [16, 8])
def test_compression_still_reaches_a_stationary_point(comm, data, bits):
    run = fit(comm, data, compress=bits, tol=1e-16, reg=0.01, outer_loops=100)
    assert np.sum(reference.Logistic(data, 0.01).global_gradient(run.x) ** 2) < 1e-16


@pytest.mark.parametrize("monitor", ["local", "off"])
@pytest.mark.parametrize(
    ("model", "algorithm"),
    [("least-squares", "destress"), ("least-squares", "dsgd"), ("logistic", "dsgd"), ("mlp", "gt-sarah")],
)
def test_divergence_is_reported(comm, data, model, algorithm, monitor):
    run = fit(comm, data, model=model, algorithm=algorithm, step_size=1e4, outer_loops=6, monitor=monitor)
    assert run.status == "diverged" and run.summary["loss"] is None


@pytest.mark.parametrize("compress", [None, 8])
def test_the_guard_recovers_from_a_huge_step(comm, data, compress):
    run = fit(
        comm, data, model="least-squares", step_size=1e4, guard=True, compress=compress, tol=1e-14, outer_loops=200
    )
    X, y = (np.concatenate(part) for part in zip(*data, strict=True))
    np.testing.assert_allclose(run.x, np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y)[0], atol=1e-6)
    assert run.summary["guard_setbacks"] > 10 and np.isfinite(run.metrics["loss"]).all()


def test_the_guard_ends_an_oscillation(comm):
    rng = np.random.default_rng(comm.rank)
    X = rng.standard_normal((200, 1))
    y = (rng.random(200) < 1 / (1 + np.exp(-X[:, 0]))).astype(int)
    options = {"model": "logistic", "step_size": 13.0, "batch_size": 200, "outer_loops": 40, "tol": 1e-12}
    assert train(X, y, Options(**options)).summary["grad_norm_sq"] > 1e-4
    assert train(X, y, Options(**options, guard=True)).status == "converged"


def test_a_callback_on_one_rank_stops_all(comm, data):
    callback = (lambda progress: progress.outer == 3) if comm.rank == 2 else None
    run = train(*data[comm.rank], Options(outer_loops=9), callback=callback)
    assert (run.status, run.metrics["outer"].tolist()) == ("interrupted", [0, 1, 2, 3])


@pytest.mark.parametrize("agents", [1, 2, 3])
def test_groups_of_ranks_train_apart(comm, agents):
    group = comm.Split(comm.rank // agents)
    X, _ = classification(20, seed=comm.rank)
    target = np.full(5, 1.0 + comm.rank // agents)
    run = train(X, X @ target, Options(tol=1e-20), model=Quadratic(5), comm=group)
    np.testing.assert_allclose(run.x, target, atol=1e-8)
    np.testing.assert_allclose(run.predict(X), X @ target, atol=1e-7)
    group.Free()


def test_ranks_with_unlike_starting_points_take_rank_zeros(comm, data):
    model = Quadratic(5)
    model.initial = lambda rng: np.full(5, 0.1 + comm.rank)
    seen = []
    train(*data[comm.rank], Options(outer_loops=1), model=model, callback=lambda progress: seen.append(progress.x[0]))
    assert seen[0] == 0.1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y, options: (X * [1, 1, np.nan, 1, 1], y, options), r"rank 1: X\[0, 2\] is NaN"),
        (lambda X, y, options: (X[:, :3], y, options), "rank 1 has 3 features"),
        (lambda X, y, options: (X[:0], y[:0], options), "rank 1 has no rows"),
        (lambda X, y, options: (X, y[:-1], options), "shapes"),
        (lambda X, y, options: (X, y, Options(seed=5)), "differ in --seed"),
    ],
)
def test_one_ranks_bad_input_raises_on_all(comm, data, spoil, message):
    arguments = (*data[comm.rank], Options())
    with pytest.raises(InputError, match=message):
        train(*(spoil(*arguments) if comm.rank == 1 else arguments))
