"""Public data sets load as they are published, and train as well as under scikit-learn."""

import pytest
from sklearn.linear_model import LogisticRegression

from tests.support import jobs
from tests.support.sampling import FULL


@pytest.mark.parametrize(
    ("name", "options", "shape", "classes"),
    [
        ("tables/iris.csv", {}, (150, 4), 3),
        ("tables/sonar.csv", {}, (208, 60), 2),
        ("tables/spambase.data", {}, (4601, 57), 2),
        ("tables/wdbc.data", {"label": "diagnosis", "drop": "ID number"}, (569, 30), 2),
        ("tables/winequality-red.csv", {}, (1599, 11), 6),
        ("tables/breast-cancer-wisconsin.data", {"drop": "1", "missing": "drop"}, (683, 9), 2),
        ("libsvm/a9a_01labels", {}, (32_560, 122), 2),
        ("libsvm/a9a.t", {}, (16_281, 122), 2),
        ("libsvm/agaricus.txt.train", {}, (6513, 126), 2),
        ("libsvm/agaricus.txt.test", {}, (1611, 126), 2),
        ("libsvm/heart_scale", {}, (270, 13), 2),
        ("libsvm/w8a", {}, (49_749, 300), 2),
    ],
)
def test_every_file_loads(public_data, convert, name, options, shape, classes):
    shard = convert(public_data / name, **options)
    assert (shard.rows.shape, len(shard.schema.classes)) == (shape, classes)


PROBLEMS = {
    "libsvm/a9a_01labels": {"test": "libsvm/a9a.t"},
    "libsvm/heart_scale": {},
    "tables/spambase.data": {"test_fraction": 0.25},
    "tables/wdbc.data": {"label": "diagnosis", "drop": "ID number", "test_fraction": 0.25},
}


@pytest.mark.parametrize(
    ("agents", "more"),
    [(2, []), pytest.param(20, [], marks=pytest.mark.slow), pytest.param(20, ["--tune"], marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.lengthy
def test_logistic_regression_is_within_a_point_of_scikit_learn(public_data, convert, tmp_path, name, agents, more):
    options = dict(PROBLEMS[name])
    if "test" in options:
        options["test"] = public_data / options["test"]
    shard = convert(public_data / name, **options, scale=None)
    rival = LogisticRegression(max_iter=1000).fit(shard.rows, shard.labels)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    flags += ["--model", "logistic", "--agents", agents, *more]
    if "--tune" in more:  # it reaches the optimum, so it needs the rival's ridge too: wdbc's classes are separable
        flags += ["--l2", 1 / len(shard.labels)]
    jobs.run(agents if FULL else 2, "--data", public_data / name, *flags, "--out", tmp_path / "run")
    summary = jobs.summary(tmp_path / "run")
    if len(shard.test_labels):
        ours = summary["test_accuracy"]
        theirs = rival.score(shard.test_rows, shard.test_labels)
    else:
        ours = summary["train_accuracy"]
        theirs = rival.score(shard.rows, shard.labels)
    print(f"{name} {more}: {ours:.4f}, scikit-learn {theirs:.4f}")
    assert ours >= theirs - 0.01
