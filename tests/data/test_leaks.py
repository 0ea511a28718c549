"""Notes on held-out rows that are not new to the model."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from destress_mpi import Options, train
from tests.support.problems import classification, visits

ID_NOTE = "looks like an ID that repeats"


def notes(*data, test=None, **options):
    return " ".join(
        train(*data, options=Options(outer_loops=1, model="softmax", **options), test=test).summary["notes"]
    )


@pytest.mark.parametrize(
    ("name", "values", "drop", "is_noted"),
    [
        ("key", lambda number: f"P{1000 + number}", True, True),
        ("key", lambda number: f"P{1000 + number}", False, True),
        ("patientNo", lambda number: number, False, True),
        ("subject", lambda number: number, True, True),
        ("age", lambda number: number, False, False),
        ("age", lambda number: number, True, False),
        ("ward_id", lambda number: number % 4, False, False),
        ("day", lambda number: f"2020-01-{number + 1:02}", True, False),
    ],
)
def test_a_repeating_id_is_noted_in_files_and_frames(tmp_path, name, values, drop, is_noted):
    table = visits(patients=30).drop(columns="patient")
    table.insert(0, name, [values(row // 5) for row in range(150)])
    table = table.sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "t.csv", index=False)
    options = {"drop": name} if drop else {}
    assert (f"'{name}' {ID_NOTE}" in notes(data=tmp_path / "t.csv", **options)) == is_noted
    assert (ID_NOTE in notes(table.drop(columns="label"), table.label, **options)) == is_noted
    assert ID_NOTE not in notes(data=tmp_path / "t.csv", subject=name)


def test_an_id_that_does_not_repeat_is_not(tmp_path):
    visits(patients=200)[::5].to_csv(tmp_path / "t.csv", index=False)
    assert notes(data=tmp_path / "t.csv", drop="patient", test_fraction=0.3) == ""


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_copies_of_training_rows_are_counted(form):
    X, y = classification(100)
    words = np.array(["no", "yes"])[y]
    assert "10 of 30 test rows are copies" in notes(form(X[:80]), words[:80], test=(form(X[70:]), words[70:]))
    assert notes(form(X[:70]), y[:70], test=(form(X[70:]), y[70:])) == ""
    twice = np.arange(130) % 100
    assert "30 of 130 training rows are copies" in notes(form(X[twice]), y[twice], validation_fraction=0.2)


def test_copies_are_found_before_a_file_is_dealt_out(tmp_path):
    X, y = classification(100)
    X[::3, 0] = np.nan
    pd.DataFrame(X).add_prefix("m").assign(label=y).iloc[np.arange(500) // 5].to_csv(tmp_path / "t.csv", index=False)
    found = notes(data=tmp_path / "t.csv", test_fraction=0.2, agents=20, missing="mean")
    assert "t.csv: 100 of 100 test rows are copies of training rows, so the test scores are too good" in found


def test_rows_that_are_equal_by_chance_are_no_copies():
    X, y = classification(2000)
    X = np.sign(X)
    assert notes(X[:1500], y[:1500], test=(X[1500:], y[1500:])) == ""


def test_subjects_of_a_test_file_that_also_train_are_counted(tmp_path):
    table = visits(patients=30)
    table[:102].to_csv(tmp_path / "train.csv", index=False)
    table[102:].to_csv(tmp_path / "test.csv", index=False)
    options = Options(data=tmp_path / "train.csv", test=tmp_path / "test.csv", subject="patient", outer_loops=1)
    assert "1 test subjects have training rows too" in " ".join(train(options=options).summary["notes"])
