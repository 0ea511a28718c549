"""`show`, and `plot --coefficients`."""

import csv

import numpy as np
import pytest

from destress_mpi import Options, load_run, train
from destress_mpi.cli.main import main
from tests.support import jobs
from tests.support.problems import classification, write_table

STORED = sorted(path.parent for path in (jobs.ROOT / "tests/fixtures").rglob("summary.json"))


@pytest.fixture
def folder(tmp_path):
    rows, labels = classification(80, 2)
    columns = {"=1+1": rows[:, 0], "$a_{\x1b[2J": rows[:, 1], "y": labels}
    data = write_table(tmp_path / "rows.csv", **columns)
    train(options=Options(data=data, model="logistic", tune=True, agents=2, out=tmp_path / "run"))
    (tmp_path / "rows.csv").unlink()
    return tmp_path / "run"


def test_it_needs_no_data_and_names_stay_text(folder, tmp_path, capsys):
    assert main(["show", str(folder), "-o", str(tmp_path / "table.csv")]) == 0
    output = capsys.readouterr().out
    assert output.startswith(load_run(folder).describe()) and "\x1b" not in output
    assert all(words in output for words in ("80 training", "newton steps", "rounds", "train accuracy", "odds ratio"))
    with open(tmp_path / "table.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:5] == ["name", "estimate", "standard_error", "low", "high"]
    assert (rows[0]["odds_ratio"], rows[1]["name"]) == ("", "'=1+1")
    assert [float(row["low"]) for row in rows] == load_run(folder).coefficients["low"].tolist()


def test_it_does_not_write_over_the_run(folder, capsys):
    before = (folder / "metrics.csv").read_bytes()
    assert main(["show", str(folder), "-o", str(folder / "metrics.csv")]) == 2
    assert "also an input" in capsys.readouterr().err and (folder / "metrics.csv").read_bytes() == before


def test_nor_over_a_sites_rows(tmp_path, cli):
    rows, labels = classification(40, 1)
    for site in range(2):
        write_table(tmp_path / f"{site}.csv", a=rows[site::2, 0], y=labels[site::2])
    train(options=Options(data=tmp_path / "{rank}.csv", model="logistic", tune=True, agents=2, out=tmp_path / "run"))
    assert "also an input" in cli("show", tmp_path / "run", "-o", tmp_path / "1.csv", code=2)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plot_draws_the_table(folder, tmp_path):
    assert main(["plot", str(folder), "--coefficients", "-o", str(tmp_path / "table.png")]) == 0
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("stored", STORED, ids=lambda path: "/".join(path.parts[-2:]))
def test_older_runs_show_their_coefficients_without_errors(stored):
    run = load_run(stored)
    description = run.describe()
    assert f"{run.summary['outer_loops']:,} outer loops" in description
    if run.summary["options"]["model"] in ("logistic", "softmax", "least-squares"):
        assert "from an earlier release" in description
        assert np.isfinite(run.coefficients["estimate"]).all() and np.isnan(run.coefficients["standard_error"]).all()


def test_a_finished_run_gets_its_errors_from_a_resume(tmp_path):
    data = classification(80, 2)
    first = train(*data, Options(model="logistic", agents=2, tol=1e-16, out=tmp_path / "run"))
    assert "--resume --standard-errors" in first.describe()
    second = train(*data, Options(out=tmp_path / "run", resume=True, standard_errors=True))
    tuned = train(*data, Options(model="logistic", tune=True))
    np.testing.assert_array_equal(second.x, first.x)
    np.testing.assert_allclose(second.coefficients["standard_error"], tuned.coefficients["standard_error"], rtol=1e-6)
