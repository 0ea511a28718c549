import csv

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from destress_mpi import Options, load_run, train
from tests.support.problems import classification


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def trained(tmp_path, monkeypatch):
    """A run in the folder `run`, whose labels are awkward in a CSV file: a formula, and a text with a comma."""
    monkeypatch.chdir(tmp_path)
    rows = [(i, 1000 + 10 * i, "red" if i % 2 else "blue", "=cmd()" if i < 15 else "Größe, L") for i in range(30)]
    with open("rows.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("id", "size", "colour", "kind"), *rows])
    return train(options=Options(data="rows.csv", drop="id", model="logistic", outer_loops=20, out="run"))


@pytest.mark.parametrize(
    "text",
    [
        "id,size,colour,kind\n1,1010,red,x\n2,1280,blue,\n",
        "COLOUR;extra;Size\nred;a;1010\nblue;b;1280\n",
        "7,1010,red\n8,1280,blue\n",
        "1010 red\n1280 blue\n",
    ],
)
def test_raw_rows_get_their_original_labels(cli, trained, tmp_path, text):
    (tmp_path / "new.csv").write_text(text)
    cli("predict", "run", "new.csv", "-o", "out.csv")
    rows = table("out.csv")
    assert [row["prediction"] for row in rows] == ["'=cmd()", "Größe, L"]  # the quote keeps a formula text
    probabilities = [[float(row[f"probability_{name}"]) for name in trained.classes] for row in rows]
    np.testing.assert_allclose(probabilities, load_run("run").probabilities([[1010, "red"], [1280, "blue"]]))


def test_a_prepared_file_is_not_scaled_twice(cli, trained):
    cli("prepare", "rows.csv", "--drop", "id", "--scale", "max", "-o", "rows.h5")
    for name in ("csv", "h5"):
        cli("predict", "run/model.h5", f"rows.{name}", "-o", f"{name}.csv")
    probabilities = [[float(row["probability_=cmd()"]) for row in table(f"{name}.csv")] for name in ("csv", "h5")]
    np.testing.assert_allclose(*probabilities)


def test_gaps_and_new_values(cli, trained, tmp_path):
    (tmp_path / "new.csv").write_text("size,colour\n1010,green\n,red\n")
    assert "line 3, column 'size'" in cli("predict", "run", "new.csv", "-o", "out.csv", code=2)
    assert not (tmp_path / "out.csv").exists()
    assert "training data lacks" in cli("predict", "run", "new.csv", "-o", "out.csv", "--missing", "drop")
    assert [row["prediction"] for row in table("out.csv")] == ["'=cmd()", ""]
    cli("predict", "run", "new.csv", "-o", "out.csv", "--missing", "mean")
    at_the_mean_size = trained.probabilities([[1145, "red"]])[0, 0]
    assert float(table("out.csv")[1]["probability_=cmd()"]) == pytest.approx(at_the_mean_size)


def test_refusals(cli, trained, tmp_path):
    (tmp_path / "new.csv").write_text("size,shade\n1010,red\n")
    assert "lacks column 'colour'" in cli("predict", "run", "new.csv", "-o", "out.csv", code=2)
    assert "also an input" in cli("predict", "run", "rows.csv", "-o", "rows.csv", code=2)
    assert "no run folder" in cli("predict", "nowhere", "rows.csv", "-o", "out.csv", code=2)


@pytest.mark.parametrize("model", ["logistic", "least-squares", "tests.support.models:Quadratic"])
def test_sparse_rows_and_numeric_labels(cli, tmp_path, model):
    X, y = classification(40)
    dump_svmlight_file(X, 2 * y - 1, str(tmp_path / "rows.svm"), zero_based=False)
    run = train(options=Options(data=tmp_path / "rows.svm", model=model, outer_loops=5, out=tmp_path / "run"))
    cli("predict", tmp_path / "run", tmp_path / "rows.svm", "-o", tmp_path / "out.csv")
    predictions = [float(row["prediction"]) for row in table(tmp_path / "out.csv")]
    np.testing.assert_allclose(predictions, run.predict(X))
    assert np.mean(np.sign(predictions) == 2 * y - 1) > 0.7


@pytest.mark.parametrize("agents", [1, 4])
def test_several_outputs(cli, tmp_path, agents):
    X = classification(40)[0]
    y = X @ np.arange(10.0).reshape(5, 2) + [1, -1]
    np.savez(tmp_path / "rows.npz", X=X, y=y)
    assert "--task regression" in cli("prepare", tmp_path / "rows.npz", "-o", tmp_path / "a.h5", code=2)
    options = {"task": "regression", "tune": True, "tol": 1e-20, "agents": agents, "test_fraction": 0.2}
    run = train(options=Options(data=tmp_path / "rows.npz", partition="label", out=tmp_path / "run", **options))
    cli("predict", tmp_path / "run", tmp_path / "rows.npz", "-o", tmp_path / "out.csv")
    found = [[row["prediction_1"], row["prediction_2"]] for row in table(tmp_path / "out.csv")]
    np.testing.assert_allclose(np.array(found, float), y, atol=1e-7)
    assert run.summary["test_r2"] == pytest.approx(1)
