"""How sure a test score is."""

import numpy as np
import pytest
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score

from destress_mpi import Options, train
from destress_mpi.training.measuring.margins import Mean, accuracy_margin, area_margin, rmse_margin
from tests.support import jobs
from tests.support.problems import visits


def mean(values, rows_each=1, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    return Mean.of(values, weights, np.arange(len(values)) // rows_each, pool=lambda sums: sums)


@pytest.mark.parametrize(("right", "rows"), [(169, 222), (30, 30), (0, 50), (9800, 10_000)])
def test_an_accuracys_margin_is_wilsons(right, rows):
    low, high = binomtest(right, rows).proportion_ci(method="wilson")
    expected = max(right / rows - low, high - right / rows)
    hits = np.arange(rows) < right
    assert accuracy_margin(mean(hits)) == pytest.approx(expected, rel=0.01)
    assert accuracy_margin(mean(hits.repeat(5), rows_each=5)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.lengthy
def test_the_margins_hold_the_truth_19_times_in_20(weighted):
    rng = np.random.default_rng(0)
    held = []
    for _ in range(300):
        weights = rng.exponential(size=80).repeat(4) if weighted else None
        labels = (rng.random(80) < 0.5).repeat(4)
        noise = 0.9 * rng.standard_normal(80).repeat(4) + 0.19**0.5 * rng.standard_normal(320)
        scores = labels - 0.5 + noise
        hits = mean((scores > 0) == labels, 4, weights)
        squares = mean(noise**2, 4, weights)
        area = roc_auc_score(labels, scores, sample_weight=weights)
        errors = np.abs([hits.value - 0.6915, squares.value**0.5 - 1, area - 0.7602])  # by the normal distribution
        held.append(
            errors <= [accuracy_margin(hits), rmse_margin(squares), area_margin(area, mean(labels, 4, weights))]
        )
    assert (np.mean(held, axis=0) > 0.91).all() and (np.mean(held, axis=0) < 0.995).all()


@pytest.mark.lengthy
def test_the_closing_lines_count_subjects(tmp_path):
    visits(patients=40).to_csv(tmp_path / "train.csv", index=False)
    visits(patients=20, seed=1).to_csv(tmp_path / "test.csv", index=False)
    words = ["--data", "train.csv", "--test", "test.csv", "--subject", "patient", "--agents", 3, "--outer-loops", 2]
    output = jobs.run(None, *words, "--out", "run", cwd=tmp_path).output
    summary = jobs.summary(tmp_path / "run")
    margin = summary["test_margins"]["test_accuracy"]
    assert f"100 test rows of 20 subjects: accuracy {summary['test_accuracy']:.1%} ± {100 * margin:.0f}," in output
    assert 0.17 < margin < 0.27


def test_the_margin_of_an_rmse_is_in_the_labels_unit():
    rows = np.random.default_rng(0).standard_normal((100, 2))

    def margin(unit):
        labels = unit * rows[:, 0] ** 2
        options = Options(model="mlp", outer_loops=2)
        return train(rows[:50], labels[:50], options, test=(rows[50:], labels[50:])).summary["test_margins"][
            "test_rmse"
        ]

    assert margin(1000) == pytest.approx(1000 * margin(1))
