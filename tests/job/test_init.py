"""Going on from a saved model when sites grow or join, or write their rows otherwise."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from destress_mpi import InputError, Options, load_run, train
from tests.support.problems import Squares, visits

STANDING_STILL = {"step_size": 1e-300, "outer_loops": 1}
SEEN = "may have trained the model"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def site(seed, rows=80, wards=("north", "south"), classes=("ill", "well"), age=50):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"age": rng.normal(age, 10, rows), "ward": rng.choice(wards, rows), "bmi": rng.normal(25, 4, rows)}
    )
    scores = np.outer((table.age - 50) / 15, np.arange(len(classes))) + rng.gumbel(size=(rows, len(classes)))
    return table.assign(label=np.array(classes)[scores.argmax(axis=1)])


def fit(*tables, **options):
    for number, table in enumerate(tables):
        table.to_csv(f"site-{number}.csv", index=False)
    return train(options=Options(data="site-{rank}.csv", agents=len(tables), label="label", **options))


def notes(run):
    return " ".join(run.summary["notes"])


@pytest.mark.filterwarnings("ignore:.*the training data lacks")
@pytest.mark.parametrize("scale", ["standard", "max", "none"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"model": "logistic"}, {"model": "softmax"}),
        ({"model": "softmax"}, {"model": "logistic"}),
        ({"model": "logistic", "intercept": False}, {}),
        ({"model": "mlp", "hidden": 3}, {}),
        ({"model": "mlp", "hidden": 3, "intercept": False}, {"intercept": True}),
    ],
)
def test_a_run_starts_from_the_saved_function(before, after, scale):
    first = fit(site(0), site(1, wards=["south", "old"]), out="a", outer_loops=3, **before)
    joiner = site(2, wards=["east", "south"], age=65).assign(height=np.arange(80.0))
    tables = [joiner[joiner.columns[::-1]], site(0).assign(height=7.0)]
    second = fit(*tables, init="a", scale=scale, **before | after, **STANDING_STILL)
    np.testing.assert_allclose(second.probabilities(joiner), first.probabilities(joiner), atol=1e-12)
    assert "'east' in column 'ward'" in notes(second) and "lacks 'old'" in notes(second)


@pytest.mark.parametrize("model", ["least-squares", "poisson", "mlp"])
def test_so_does_a_regression(model):
    tables = [table.assign(label=table.age * 3.3) for table in (site(0), site(1, age=80))]
    first = fit(tables[0], model=model, outer_loops=3, out="a")
    second = fit(*tables, model=model, init="a", scale_labels=model == "mlp", **STANDING_STILL)
    np.testing.assert_allclose(second.predict(tables[1]), first.predict(tables[1]), rtol=1e-12)


def test_so_does_a_users_model_which_keeps_its_scaling_through_a_resume():
    def run(table, **options):
        return train(table, table.age / 7, Options(scale="standard", **options), model=Squares(2))

    old, new = site(0)[["age", "bmi"]], site(1, age=70)[["bmi", "age"]]
    expected = run(old, outer_loops=3, out="a").predict(new)
    np.testing.assert_allclose(run(new, init="a", out="b", **STANDING_STILL).predict(new), expected)
    shutil.rmtree("a")
    np.testing.assert_allclose(run(new, out="b", resume=True, outer_loops=2).predict(new), expected)


def test_sparse_rows_may_gain_features():
    rows = np.random.default_rng(0).random((40, 5))
    labels = rows[:, 0] > 0.5
    first = train(csr_array(rows[:, :3]), labels, Options(model="logistic", scale="max", outer_loops=3, out="a"))
    second = train(csr_array(2 * rows), labels, Options(model="logistic", scale="max", init="a", **STANDING_STILL))
    np.testing.assert_allclose(second.probabilities(rows), first.probabilities(rows[:, :3]))
    with pytest.raises(InputError, match="3 features against 5"):
        train(rows, labels, Options(model="logistic", init="a"))


@pytest.mark.parametrize("model", ["softmax", "auto"])
@pytest.mark.lengthy
def test_a_site_joins_with_a_new_category_and_class(model):
    tables = [site(0), site(1, rows=100), site(2, wards=["north", "west"], classes=["dead", "ill", "well"])]
    common = {"model": model, "tune": True, "l2": 0.01, "penalise_intercept": False}
    first = fit(tables[0], tables[1][:60], out="a", **common)
    start = fit(*tables, init="a", **common | STANDING_STILL | {"model": "softmax", "tune": False})
    np.testing.assert_allclose(start.probabilities(tables[0])[:, 1:], first.probabilities(tables[0]), atol=1e-3)

    second = fit(*tables, init="a", out="b", **common | {"l2": 0.01 if model == "softmax" else 0})
    pooled = pd.concat(tables)
    numbers = pooled[["age", "bmi"]]
    features = np.column_stack([(numbers - numbers.mean()) / numbers.std(ddof=0), pd.get_dummies(pooled.ward)])
    rival = LogisticRegression(C=1 / (0.01 * len(pooled)), tol=1e-12, solver="newton-cg").fit(features, pooled.label)
    assert second.status == "converged"
    np.testing.assert_allclose(second.probabilities(pooled), rival.predict_proba(features), atol=1e-6)
    resumed = train(options=Options(out="b", resume=True))
    assert log_loss(pooled.label, resumed.probabilities(pooled)) == pytest.approx(
        log_loss(pooled.label, rival.predict_proba(features))
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (site(0).drop(columns="bmi"), {}, "needs column 'bmi' as numbers"),
        (site(0, classes=["x", "y"]), {}, "other classes"),
        (site(0), {"hidden": 4}, "Use --hidden 64 --nonlinearity sigmoid"),
        (site(0), {"model": "logistic"}, "is a mlp model"),
        (site(0), {"intercept": False}, "has intercepts"),
    ],
)
def test_a_model_that_cannot_go_on_is_refused(table, options, message):
    fit(site(0), outer_loops=1, out="a")
    with pytest.raises(InputError, match=message):
        fit(table, init="a", **options)


def test_auto_goes_on_from_counts_only_as_a_regression():
    table = site(0).assign(label=np.arange(80) % 5)
    fit(table, model="poisson", outer_loops=1, out="a")
    with pytest.raises(InputError, match="Add --task regression"):
        fit(table, model="auto", tune=True, init="a")
    assert fit(table, model="auto", tune=True, init="a", task="regression").summary["options"]["model"] == "poisson"


def test_what_cannot_start_as_it_was_is_said():
    fit(site(0), model="softmax", intercept=False, missing="mean", outer_loops=1, out="a")
    joiner = site(1, classes=["ill", "dead", "well"])
    found = notes(fit(joiner, model="softmax", intercept=False, missing="mean", outer_loops=1, init="a"))
    assert "filled with this data's means" in found and "at the mean of the others' weights" in found


def test_test_rows_that_may_have_trained_the_saved_model_are_noted():
    def is_noted(*tables, init, out=None):
        return SEEN in notes(fit(*tables, init=init, out=out, test_fraction=0.25, outer_loops=1))

    old = site(0)
    grown = pd.concat([old, site(1, rows=10)])
    is_noted(old, init=None, out="a")
    assert not is_noted(old, init="a") and not is_noted(old, site(2), init="a")
    assert is_noted(old[::-1], init="a") and is_noted(grown, init="a", out="b")
    assert is_noted(grown, init="b")  # whose model has still seen them
    assert SEEN in notes(train(options=Options(out="b", resume=True, outer_loops=2)))
    assert is_noted(old.assign(age=old.age[::-1].to_numpy()), init="a")  # other rows under the same labels
    fit(old, outer_loops=1, out="whole")
    assert is_noted(old, init="whole")


def test_subjects_keep_their_side_as_the_data_grows(cli):
    table = visits(patients=60).assign(number=np.arange(300) // 5)

    def test_patients(rows, name):
        rows.to_csv("t.csv", index=False)
        cli(
            "prepare",
            "t.csv",
            "-o",
            name,
            "--label",
            "label",
            "--subject",
            "patient",
            "--test-fraction",
            0.3,
            "--scale",
            "none",
        )
        with h5py.File(name) as file:
            return set(file["test/X"][:, -1])

    before = test_patients(table[:200], "old.h5")
    after = test_patients(table.sample(frac=1, random_state=0), "grown.h5")
    assert before and before == {number for number in after if number < 40}
    train(options=Options(data="old.h5", outer_loops=1, out="a"))
    assert SEEN not in notes(train(options=Options(data="grown.h5", outer_loops=1, init="a")))


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (pd.concat([site(2), site(3, rows=20)]), r"agent 2 has other rows in site-2\.csv than before.*--init a"),
        (site(2, classes=["ill", "dead"]), r"the data changed: site-2\.csv has the label 'dead'.*--init a"),
    ],
)
def test_a_resume_names_the_site_that_changed(later, message):
    fit(site(0), site(1), site(2), model="softmax", outer_loops=2, out="a")
    train(options=Options(out="a", resume=True, absent="2", outer_loops=3))
    later.to_csv("site-2.csv", index=False)
    with pytest.raises(InputError, match=message):
        train(options=Options(out="a", resume=True, absent="none"))
    assert load_run("a").summary["outer_loops"] == 3
