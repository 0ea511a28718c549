"""--columns in a run that is not private."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from destress_mpi import InputError, Options, train
from destress_mpi.data.partition import Pool
from destress_mpi.rows.declared.declaration import Declaration, skeleton
from destress_mpi.rows.declared.reading import DeclaredReader
from tests.support.private import TABLE, declared, patients
from tests.support.problems import classification


def read(tmp_path, table, text=TABLE, pool=None, header=True, **options):
    table.to_csv(tmp_path / "rows.csv", index=False, header=header)
    reader = DeclaredReader(Declaration.read(declared(tmp_path, text)), Options(data=tmp_path / "rows.csv", **options))
    return reader.from_files(pool or Pool.all_here(1), has_own_files=False), reader.notes


def by_hand(table):
    numbers = [((table.age - 55) / 35).clip(-1, 1), (table.dose - 1).clip(-1, 1)]
    return np.column_stack([*numbers, *(table.ward == name for name in ("east", "west", "north"))])


def test_ranges_become_minus_one_to_one_and_what_is_outside_is_clipped_or_left_out(tmp_path):
    table = patients(20)
    table.loc[0, ["age", "ward"]] = [150, "attic"]
    table.loc[1, "sick"] = "perhaps"
    table.loc[2, "sick"] = "YES"
    shard, notes = read(tmp_path, table[["sick", "dose", "ward", "age"]].assign(name="Mr X"))
    kept = table.drop(1)
    np.testing.assert_allclose(shard.train.rows, by_hand(kept), atol=1e-15)
    assert shard.train.labels.tolist() == (kept.sick != "no").tolist()
    for words in ("clipped 1 values of column 'age'", "'attic'", "'perhaps'", "not used: name"):
        assert any(words in note for note in notes)


def test_a_file_without_a_header_has_the_declared_order(tmp_path):
    shard, _ = read(tmp_path, patients(20), header=False)
    np.testing.assert_allclose(shard.train.rows, by_hand(patients(20)), atol=1e-15)


def test_the_fit_is_that_of_the_declared_features_and_predictions_are_clipped_too(tmp_path):
    for rank in range(3):
        patients(100, rank).to_csv(tmp_path / f"{rank}.csv", index=False)
    options = {"model": "logistic", "tune": True, "l2": 0.01, "penalise_intercept": False, "agents": 3}
    run = train(options=Options(data=tmp_path / "{rank}.csv", columns=declared(tmp_path, TABLE), **options))
    pooled = pd.concat([patients(100, rank) for rank in range(3)])
    expected = LogisticRegression(C=1 / 3, tol=1e-12).fit(by_hand(pooled), pooled.sick)
    new = patients(9, 5).assign(age=200.0)
    np.testing.assert_allclose(run.probabilities(new), expected.predict_proba(by_hand(new)), atol=1e-6)
    assert "sick was taken as the label; --label chooses another" in run.summary["notes"]


def test_a_rows_side_of_the_split_depends_on_no_other_row(tmp_path):
    table = patients(400)
    whole, part = (read(tmp_path, rows, test_fraction=0.25)[0] for rows in (table, table[:150][::-1]))
    assert 70 < len(whole.test.labels) < 130
    for side in ("train", "test"):
        assert set(map(tuple, getattr(part, side).rows)) <= set(map(tuple, getattr(whole, side).rows))


def test_a_rank_with_some_of_the_agents_reads_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("destress_mpi.rows.declared.reading.dense_rows_at_once", lambda schema: 7)
    options = {"test_fraction": 0.3, "partition": "label"}
    whole, _ = read(tmp_path, patients(60), pool=Pool.all_here(3), **options)
    some, _ = read(tmp_path, patients(60), pool=Pool([0, 2], 3), **options)
    for side in ("train", "test"):
        first, _, last = (rows for rows, _ in getattr(whole, side).each())
        np.testing.assert_array_equal(getattr(some, side).rows, np.vstack([first, last]))


def test_rows_without_names_are_taken_as_they_are_and_stay_unchanged(tmp_path):
    rows, labels = classification(80)
    before = rows.copy()
    options = {"model": "logistic", "outer_loops": 2, "agents": 2}
    found = train(rows, 2 * labels - 1, Options(columns=declared(tmp_path, "[columns]\nclasses = 2"), **options))
    np.testing.assert_array_equal(found.x, train(rows, labels, Options(**options)).x)
    train(rows, labels, Options(columns=declared(tmp_path, "classes = 2\nrange = [-2, 2]"), **options))
    np.testing.assert_array_equal(rows, before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (skeleton(["age", 'a "b"']), "give either range"),
        (TABLE.replace("[20, 90]", "[90, 20]"), "the lower first"),
        (TABLE.replace("[20, 90]", "[20, inf]"), "two finite numbers"),
        (TABLE.replace("range = [0", "rnge = [0"), "unknown field `rnge`"),
        (TABLE.replace('"west"', '"east"'), "must all differ"),
        (TABLE + "AGE = { range = [0, 1] }", "names a column twice"),
        (TABLE.replace("dose", "weight"), "lacks column 'weight'"),
        ("", "does not describe the labels"),
        ("classes = 1", ">= 2"),
        ("classes = 2", "columns with names or texts"),
        ("columns = 3", "must have a table"),
    ],
)
def test_a_declaration_that_does_not_fit_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, patients(20), text)


def test_a_sparse_file_needs_its_width(tmp_path):
    (tmp_path / "rows.svm").write_text("1 1:1 3:2\n0 2:1\n")
    with pytest.raises(InputError, match="features = "):
        train(options=Options(data=tmp_path / "rows.svm", columns=declared(tmp_path)))
