"""What all built-in methods must do alike."""

from itertools import islice

import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from destress_mpi.method_names import METHODS
from destress_mpi.network.layout import build_layout
from tests.support import reference, reference_methods
from tests.support.jobs import metric_rows
from tests.support.problems import as_lists, classification, shards

DATA = shards([3, 12, 21, 30, 17])
ARCS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3), (3, 1)]
INEXACT = {"dsgd", "qg-dsgdm", "choco", "sgp", "diloco"}
COMMON = {"model": "logistic", "reg": 0.05, "batch_size": 4, "inner_steps": 5, "outer_loops": 4, "step_size": 0.1}
COARSE = {"compress": "top:0.5", "set": "gamma=0.4"}
OWN = {"dearest": {"set": "chance=0.3", "k_in": 3}, "network-svrg": {"k_in": 2}, "choco": COARSE, "beer": COARSE}


def iterates(data, **options):
    """The run, and all agents' x after each outer loop."""
    seen = []
    options = Options(**COMMON | {"schedule": "constant", "k_in": 1} | options, agents=len(data))
    run = train(*as_lists(data), options, callback=lambda at: seen.append(at.x.copy()))
    return run, np.array(seen[1:])


@pytest.mark.parametrize("name", list(METHODS)[4:])  # the first four are in test_transcriptions.py
def test_it_equals_its_dense_form(tmp_path, name):
    options = {"topology": "ring"} | OWN.get(name, {})
    W = reference.chebyshev(build_layout("ring", "fdla", 5).matrix, options.get("k_in", 1))
    if name in ("sgp", "push-pull"):
        np.savetxt(tmp_path / "arcs", ARCS, "%d")
        options = {"topology": tmp_path / "arcs", "directed": True}
        W = np.eye(5)
        for sender, receiver in ARCS:
            W[receiver, sender] = 1
    dense_form = getattr(reference_methods, name.replace("-", "_"))
    steps = dense_form(reference.Logistic(DATA, 0.05), W, 0.1, 4, 5)
    expected = np.array(list(islice(steps, 4, 20, 5)))  # the last step of each outer loop
    run, found = iterates(DATA, algorithm=name, **options)
    assert np.abs(expected[-1]).max() > 0.05
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(run.x, expected[-1].mean(axis=0), rtol=0, atol=1e-10)


def test_on_one_agent_gt_svrg_is_svrg():
    data = shards([40])
    f = reference.Logistic(data, 0.05)
    x = np.zeros(6)
    for _ in range(4):
        anchor = x
        x = x - 0.1 * f.gradient(0, x)
        for _ in range(4):
            batch = f.sample(0, 4)
            x = x - 0.1 * (f.gradient(0, x, batch) - f.gradient(0, anchor, batch) + f.gradient(0, anchor))
    np.testing.assert_allclose(iterates(data, algorithm="gt-svrg")[0].x, x, rtol=0, atol=1e-12)


def test_on_one_agent_dearest_is_page():
    data = shards([40])
    f = reference.Logistic(data, 0.05)
    x = np.zeros(6)
    g = f.gradient(0, x)
    for t in range(1, 21):
        old = x
        x = x - 0.1 * g
        g = f.gradient(0, x) if reference_methods.coin(t, 0.3) else g + f.difference(4, [x], [old])[0]
    np.testing.assert_allclose(iterates(data, algorithm="dearest", set="chance=0.3")[0].x, x, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name} for name in METHODS if name not in INEXACT),
        {"topology": "base:1"},
        {"topology": "one-peer"},
        {"link_failure": 0.2},
        {"agent_failure": 0.2},
        {"compress": 4},
        {"compress": 2},
        {"compress": "top:0.4"},
        {"compress": "random:0.4"},
        {"algorithm": "beer", "compress": "top:0.2"},
        {"algorithm": "push-pull", "topology": "directed-ring"},
        {"algorithm": "dsgt", "topology": "base:2"},
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_exact_methods_solve_a_ridge_problem_on_label_sorted_shards(options):
    common = {"model": "logistic", "l2": 0.05, "agents": 10, "partition": "label", "batch_size": 20, "tol": 1e-16}
    common["max_rounds"] = 20_000
    X, y = classification(200)
    run = train(X, y, Options(**common, **options))
    gradient = reference.Logistic([(X, y)], 0.0).global_gradient(run.x) + 0.05 * run.x
    assert run.status == "converged" and gradient @ gradient < 1e-16


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.lengthy
def test_its_defaults_train_a_network_and_it_resumes(tmp_path, name):
    def fit(folder, stop=None):
        options = Options(algorithm=name, agents=6, hidden=8, max_rounds=200, out=tmp_path / folder, resume=True)
        return train(*classification(300, classes=3), options, callback=lambda progress: progress.outer == stop)

    whole = fit("whole")
    assert fit("parts", stop=1).status == "interrupted"
    np.testing.assert_array_equal(fit("parts").x, whole.x)
    assert metric_rows(tmp_path / "parts") == metric_rows(tmp_path / "whole")
    assert whole.summary["loss"] < 0.8 * whole.metrics["loss"][0] and 140 < whole.summary["rounds"] <= 200


@pytest.mark.parametrize("name", METHODS)
def test_its_counters_are_the_rows_that_the_model_saw(name):
    class Counting:
        """A quadratic that counts the rows it is given."""

        rows = 0

        def initial(self, rng):
            return np.zeros(5)

        def loss_and_gradient(self, x, rows, labels):
            Counting.rows += len(labels)
            return x @ x / 2 - x.sum(), x - 1

    seen = []
    options = Options(algorithm=name, step_size=0.1, monitor="off", topology="ring", agents=5, max_gradients=2500)
    run = train(*as_lists(DATA), options, model=Counting(), callback=lambda _: seen.append(Counting.rows))
    assert np.diff(seen) == pytest.approx(5 * np.diff(run.metrics["gradients"]))
    assert 1800 < run.summary["gradients"] <= 2500
    numbers = run.summary["bytes_sent"] / run.summary["rounds"] / 2 / 8  # two neighbours, and 8 bytes a number
    assert numbers in (5, 6, 10)


@pytest.mark.parametrize("name", METHODS)
def test_tune_serves_it(name):
    options = Options(algorithm=name, agents=6, hidden=8, max_rounds=150, tune=True, dtype="float32")
    run = train(*classification(300, classes=3), options)
    assert run.x.dtype == np.float32 and run.summary["loss"] < 0.8 * run.metrics["loss"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "extra", "topology": "base:1"}, "needs one fixed, symmetric W.*can use it: destress, dsgd"),
        ({"algorithm": "d2", "link_failure": 0.1}, "with failures"),
        ({"topology": "arcs", "directed": True}, "can use it: sgp, push-pull.$"),
        ({"topology": "directed-ring", "link_failure": 0.1}, "cannot fail"),
    ],
)
def test_a_network_that_it_cannot_use(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    np.savetxt("arcs", ARCS, "%d")
    with pytest.raises(InputError, match=message):
        train(*classification(50), Options(agents=5, **options))
