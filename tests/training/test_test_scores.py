"""ROC AUC, balanced accuracy and each agent's test score, against scikit-learn on the pooled rows."""

import json
import math

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import balanced_accuracy_score, log_loss, roc_auc_score, root_mean_squared_error

from destress_mpi import Options, train
from destress_mpi.training.measuring.roc import roc_auc
from tests.support import jobs
from tests.support.problems import as_lists, classification, shards
from tests.training.test_neighbour_rule import spied

SHAPES = {
    "spread": expit,
    "saturated": lambda z: expit(400 * z),
    "saturated in float32": lambda z: expit(30 * z).astype(np.float32),
    "crowded": lambda z: 0.5 + 1e-13 * z,
    "tiny": lambda z: expit(z - 700),
    "few ties": lambda z: expit(np.round(z)),
    "many ties": lambda z: expit(np.round(z * 500) / 500),
    "constant": lambda z: np.full(len(z), 0.3),
    "zeros of both signs": lambda z: np.where(z > 1, 1.0, 0.0 * z),
}


@pytest.mark.parametrize("rows", [30, 100_000])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_area_is_that_of_scikit_learn(shape, rows):
    rng = np.random.default_rng(0)
    positive = rng.random(rows) < 0.2
    probabilities = SHAPES[shape](rng.standard_normal(rows) + 0.5 * positive)
    messages = []

    def pool(counts):
        messages.append(counts)
        return counts.astype(float)

    assert roc_auc(probabilities, positive, pool) == pytest.approx(roc_auc_score(positive, probabilities), abs=1e-4)
    assert all(counts.dtype.kind == "i" and counts.nbytes < 8000 for counts in messages)
    assert len(messages) < 250


def test_a_row_without_a_probability_leaves_no_area():
    assert math.isnan(roc_auc(np.array([0.1, np.nan, 0.9]), np.array([False, True, True]), lambda counts: counts))


def sites(test_sizes, **more):
    """Each site's training rows, and each site's test rows."""
    data = shards([40] * len(test_sizes) + test_sizes, **more)
    return data[: len(test_sizes)], data[len(test_sizes) :]


def pooled(data):
    return [np.concatenate(part) for part in as_lists(data)]


def train_sites(training, tests, model=None, **options):
    options = Options(agents=len(training), topology="ring", outer_loops=3, **options)
    return train(*as_lists(training), options, test=as_lists(tests), model=model)


def check_classifier(run, tests):
    X, y = pooled(tests)
    assert run.summary["test_balanced_accuracy"] == pytest.approx(balanced_accuracy_score(y, run.predict(X)))
    assert run.summary["test_roc_auc"] == pytest.approx(roc_auc_score(y, run.probabilities(X)[:, 1]), abs=1e-4)
    for scores, (X, y) in zip(run.summary["agent_test_scores"], tests, strict=True):
        if not len(y):
            assert scores is None
            continue
        assert scores == {
            "test_rows": len(y),
            "test_loss": pytest.approx(log_loss(y, run.probabilities(X), labels=[0, 1]), rel=1e-4),
            "test_accuracy": np.mean(run.predict(X) == y),
            "test_rmse": None,
        }


@pytest.mark.parametrize("model", ["logistic", "softmax", "mlp"])
def test_two_classes(model):
    training, tests = sites([1500, 0, 1, 30])
    run = train(*as_lists(training), Options(agents=4, outer_loops=3, model=model), test=as_lists(tests))
    check_classifier(run, tests)


def test_a_torch_module_is_scored_with_its_final_statistics():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 2))
    training, tests = sites([300, 0, 30])
    check_classifier(train_sites(training, tests, module, step_size=0.1, inner_steps=3), tests)


@pytest.mark.filterwarnings("ignore:y_pred contains classes", "ignore:A single label")
@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_without_test_rows_does_not_count(classes):
    training, tests = sites([50, 50, 50], classes=classes)
    tests = [(X[y != 1], y[y != 1]) for X, y in tests]
    run = train_sites(training, tests)
    X, y = pooled(tests)
    assert run.summary["test_balanced_accuracy"] == pytest.approx(balanced_accuracy_score(y, run.predict(X)))
    assert run.summary["test_roc_auc"] is None


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_values_give_each_agent_an_rmse(outputs):
    rng = np.random.default_rng(0)
    data = [(rng.standard_normal((20, 3)), 1000 * rng.standard_normal((20, *outputs))) for _ in range(6)]
    run = train_sites(data[:3], data[3:], task="regression")
    assert run.summary["test_balanced_accuracy"] is run.summary["test_roc_auc"] is None
    for scores, (X, y) in zip(run.summary["agent_test_scores"], data[3:], strict=True):
        assert scores["test_rmse"] == pytest.approx(root_mean_squared_error(y.ravel(), run.predict(X).ravel()))
        assert scores["test_accuracy"] is None
    losses = [scores["test_loss"] for scores in run.summary["agent_test_scores"]]
    assert np.mean(losses) == pytest.approx(run.summary["test_loss"])


class LossAlone:
    """Least squares on labels of -1 and +1."""

    def initial(self, rng):
        return np.zeros(5)

    def loss_and_gradient(self, x, rows, labels):
        errors = rows @ x - labels
        return np.mean(errors**2) / 2, rows.T @ errors / len(labels)


class Signs(LossAlone):
    def predict(self, x, rows):
        return np.where(rows @ x > 0, 1, -1)


def test_models_of_your_own_get_the_figures_that_they_allow():
    training, tests = ([(X, 2 * y - 1) for X, y in part] for part in sites([30, 0, 30]))
    X, y = pooled(tests)
    run = train_sites(training, tests, Signs())
    assert run.summary["test_balanced_accuracy"] == pytest.approx(balanced_accuracy_score(y, run.predict(X)))
    assert run.summary["test_roc_auc"] is None

    run = train_sites(training, tests, LossAlone())
    assert run.summary["test_balanced_accuracy"] is run.summary["test_roc_auc"] is None
    loss, _ = LossAlone().loss_and_gradient(run.x, *tests[0])
    expected = {"test_rows": 30, "test_loss": pytest.approx(loss), "test_accuracy": None, "test_rmse": None}
    assert run.summary["agent_test_scores"][0] == expected


def test_no_test_rows_give_no_figures():
    summary = train(*classification(40), Options(agents=2, outer_loops=1)).summary
    assert summary["test_balanced_accuracy"] is summary["test_roc_auc"] is None
    assert summary["agent_test_scores"] == [None, None]


@pytest.mark.mpi(min_size=4)
def test_ranks_pool_short_counts_and_agree_with_one_rank(comm):
    from mpi4py import MPI

    training, tests = sites([3000, 0] + [500] * (comm.size - 2))
    options = Options(agents=comm.size, model="logistic", topology="ring", outer_loops=3)
    calls = []
    run = train(*training[comm.rank], options, test=tests[comm.rank], comm=spied(comm, calls))
    check_classifier(run, tests)
    assert max(call.size for call in calls) < 8000
    alone = train(*as_lists(training), options, test=as_lists(tests), comm=MPI.COMM_SELF)
    for name in ("test_roc_auc", "test_balanced_accuracy"):
        assert run.summary[name] == alone.summary[name]


def test_the_closing_lines_show_the_figures(tmp_path):
    for site, (X, y) in enumerate(shards([60, 60, 60])):
        np.savetxt(tmp_path / f"{site}.csv", np.column_stack([X, y]), delimiter=",")
    words = ["--data", "{rank}.csv", "--agents", 3, "--test-fraction", 0.3, "--outer-loops", 2, "--out", "run"]
    job = jobs.finish(jobs.Job(jobs.on_ranks(None, "-m", "destress_mpi", *words), cwd=tmp_path))
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert f"test balanced accuracy {summary['test_balanced_accuracy']:.2%}" in job.output
    assert f"test ROC AUC {summary['test_roc_auc']:.4f}" in job.output
    accuracies = [scores["test_accuracy"] for scores in summary["agent_test_scores"]]
    assert f"from test accuracy {min(accuracies):.2%} at agent {np.argmin(accuracies)} to" in job.output
