"""DataFrames and Series in the Python API."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support.jobs import ROOT

RNG = np.random.default_rng(0)
NUMBERS = pd.DataFrame(RNG.normal(size=(60, 3)), columns=["a", "b", "c"])
TABLE = NUMBERS.assign(colour=RNG.choice(["red", "green", "blue"], 60), size=RNG.choice(["S", "L"], 60))
LABELS = pd.Series(np.where(NUMBERS.a + (TABLE.colour == "red") > 0.3, "yes", "no"))


def fit(rows=None, labels=LABELS, test=None, **options):
    options = {"model": "logistic", "outer_loops": 3, "step_size": 0.5, "partition": "contiguous"} | options
    if rows is None:
        return train(options=Options(**options))
    return train(rows, labels, Options(**options), test=test)


@pytest.mark.parametrize("kind", ["Int128", "UInt128", "Object"])
def test_the_types_that_only_polars_has_are_read_by_their_values(kind):
    polars = pytest.importorskip("polars")
    counts = list(range(60))
    labels = (LABELS == "yes").astype(int).tolist()
    frame = polars.DataFrame({"a": NUMBERS.a.to_numpy(), "count": polars.Series(counts, dtype=getattr(polars, kind))})
    run = fit(frame, polars.Series(labels, dtype=getattr(polars, kind)), scale="standard")
    rows = np.column_stack([NUMBERS.a, counts])
    np.testing.assert_array_equal(run.x, fit(rows, labels, scale="standard").x)
    np.testing.assert_array_equal(run.predict(frame), run.predict(rows))


@pytest.mark.parametrize("form", [pd.Series, pd.Categorical, pd.DataFrame, list])
def test_intervals_are_classes_by_their_texts(form):
    bands = pd.cut(NUMBERS.a, [-9, 0, 9])
    run = fit(NUMBERS, form(bands))
    assert run.classes.tolist() == ["(-9, 0]", "(0, 9]"]
    np.testing.assert_array_equal(run.x, fit(NUMBERS, NUMBERS.a > 0).x)


def test_a_value_outside_the_intervals_is_a_gap_and_renames_no_class():
    run = fit(NUMBERS, pd.cut(NUMBERS.a, [-1, 0, 9]), missing="drop")
    assert run.classes.tolist() == ["(-1, 0]", "(0, 9]"]
    assert run.summary["rows"] == (NUMBERS.a > -1).sum() < 60


def backwards(frame):
    return frame[frame.columns[::-1]]


def halves(data):
    return [data[:30], data[30:]]


def notes(run):
    return "\n".join(run.summary["notes"])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_numeric_frames_give_the_bits_of_their_arrays(dtype):
    frame = NUMBERS.assign(
        flag=NUMBERS.a > 0,
        count=pd.array(range(60), "Int64") % 7,
        maybe=(NUMBERS.b > 0).astype("boolean"),
        boxed=NUMBERS.c.astype(object),
        spelt=NUMBERS.c.map(repr),
        code=pd.Categorical([1, 2, 5] * 20),
        rare=pd.arrays.SparseArray([0.0, 0.0, 2.0] * 20),
    )
    run = fit(frame, dtype=dtype, agents=2)
    assert run.x.tobytes() == fit(frame.to_numpy(float), LABELS.tolist(), dtype=dtype, agents=2).x.tobytes()
    assert "'code' was read as numbers" in notes(run)
    assert "'spelt' was read as numbers" in notes(run)


def test_columns_go_by_name_at_sites_in_test_rows_and_in_predictions():
    expected = fit(halves(TABLE), halves(LABELS), (TABLE, LABELS), agents=2)
    other = backwards(TABLE).assign(extra=pd.Timestamp("2020-01-01"))
    run = fit([TABLE[:30], backwards(TABLE[30:])], halves(LABELS), (other, LABELS), agents=2)
    np.testing.assert_array_equal(run.x, expected.x)
    assert run.summary["test_loss"] == expected.summary["test_loss"]
    np.testing.assert_array_equal(run.probabilities(other), expected.probabilities(TABLE))
    np.testing.assert_array_equal(run.probabilities(TABLE.to_numpy()), expected.probabilities(TABLE))
    assert run.predict(TABLE[:0]).shape == (0,)


@pytest.mark.parametrize("missing", ["mean", "zero", "drop"])
def test_frames_train_as_the_files_of_sites_do(tmp_path, missing):
    table = TABLE.assign(zip=[10, 20, 30] * 20, id=range(60), age=pd.array([None, 30, 40, -999] * 15, "Int64"))
    table.loc[:29, "colour"] = table.colour[:30].replace("blue", None)
    labels = pd.concat([LABELS[:30], LABELS[30:].str.title()]).mask(table.id == 5)
    for site, part in enumerate(halves(table.assign(label=labels))):
        part.to_csv(tmp_path / f"{site}.csv", index=False)
    options = {"agents": 2, "missing": missing, "drop": "id", "categorical": "zip", "missing_value": "-999"}
    expected = fit(data=tmp_path / "{rank}.csv", **options)
    run = fit(halves(table), halves(labels), scale="standard", **options)
    np.testing.assert_allclose(run.x, expected.x, atol=1e-12)
    assert run.classes.tolist() == ["no", "yes"]
    complete = backwards(table.dropna().query("age > 0"))
    np.testing.assert_allclose(run.probabilities(complete), expected.probabilities(complete))


def test_a_column_that_is_empty_at_one_site_is_what_it_is_at_the_others():
    run = fit([TABLE[:30].assign(colour=np.nan), TABLE[30:]], halves(LABELS), agents=2, missing="zero")
    assert len(run.x) == 3 + 3 + 2 + 1


def test_the_command_line_predicts_by_name_from_a_run_on_a_frame(tmp_path, cli):
    run = fit(TABLE, out=tmp_path / "run")
    backwards(TABLE.assign(outcome=LABELS)).to_csv(tmp_path / "new.csv", index=False)
    cli("predict", run.folder, tmp_path / "new.csv", "-o", tmp_path / "out.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").probability_yes, run.probabilities(TABLE)[:, 1])


def test_an_unseen_category_counts_as_none_with_a_warning():
    run = fit(TABLE)
    with pytest.warns(UserWarning, match="'pink', which the training data lacks"):
        found = run.probabilities(TABLE[:1].assign(colour="pink", size="L"))
    score = NUMBERS.iloc[0] @ run.x[:3] + run.x[6] + run.x[-1]
    assert found[0, 1] == pytest.approx(1 / (1 + np.exp(-score)))


def test_arrow_tables_and_categorical_columns_are_read_alike():
    expected = fit(TABLE)
    table = pa.Table.from_pandas(TABLE.astype({"colour": "category"}).set_axis(RNG.permutation(60)))
    run = fit(table, pa.array(LABELS))
    np.testing.assert_array_equal(run.x, expected.x)
    np.testing.assert_array_equal(fit(TABLE.astype({"size": "category"}), LABELS.astype("category")).x, expected.x)
    np.testing.assert_array_equal(expected.predict(table), expected.predict(TABLE))


def test_intervals_and_mixed_cells_are_categories():
    run = fit(pd.DataFrame({"band": pd.cut(NUMBERS.a, [-9, 0, 9]), "mixed": [1, "x", 2.5] * 20}))
    assert len(run.x) == 2 + 3 + 1


def test_whole_numbers_are_names_unless_only_one_side_has_them():
    unnamed = pd.DataFrame(NUMBERS.to_numpy())
    run = fit(unnamed)
    expected = run.probabilities(NUMBERS.to_numpy())
    np.testing.assert_array_equal(run.probabilities(backwards(unnamed)), expected)
    np.testing.assert_array_equal(run.probabilities(NUMBERS), expected)
    np.testing.assert_array_equal(fit(NUMBERS).probabilities(unnamed), expected)


def test_an_array_among_frames_goes_by_position_with_a_note():
    parts = [NUMBERS[:20].to_numpy(), NUMBERS[20:40], backwards(NUMBERS[40:])]
    run = fit(parts, [LABELS[:20], LABELS[20:40], LABELS[40:]], agents=3)
    np.testing.assert_array_equal(run.x, fit(NUMBERS, agents=3).x)
    assert "agent 0: X has no column names" in notes(run)


def test_labels_with_another_index_are_paired_by_position_with_a_note():
    run = fit(NUMBERS, LABELS.set_axis(range(100, 160)))
    np.testing.assert_array_equal(run.x, fit(NUMBERS).x)
    assert "paired by position" in notes(run)


def test_sites_with_their_own_classes_get_one_note():
    for labels in (pd.Series(["a", "b"] * 15 + ["b", "c"] * 15), pd.Series([1, 2] * 15 + [2, 3] * 15)):
        assert notes(fit(halves(NUMBERS), halves(labels), agents=2, model="softmax")).count("no site has all") == 1


FIRST_ROW = NUMBERS.index == 0
TARGETS = NUMBERS[["a", "b"]]


@pytest.mark.parametrize(
    ("rows", "labels", "test", "message"),
    [
        (NUMBERS, LABELS, (NUMBERS[["a", "b"]], LABELS), "test X lacks column 'c'"),
        ([NUMBERS[:30], TABLE[30:]], halves(LABELS), None, "agent 0: X lacks the columns colour, size"),
        (NUMBERS.set_axis(["a", "b", "a"], axis=1), LABELS, None, "count as one name"),
        (NUMBERS.set_axis(["a", "b", "A"], axis=1), LABELS, None, "count as one name"),
        (NUMBERS, LABELS[::-1], None, "index in another order"),
        (NUMBERS, LABELS[:50], None, "have shapes"),
        (NUMBERS.assign(day=pd.Timestamp("2020-01-01")), LABELS, None, "'day' holds dates or times.*--drop"),
        (NUMBERS, pd.Series(pd.date_range("2020", periods=60)), None, "y holds dates"),
        (NUMBERS.assign(b=NUMBERS.b.mask(FIRST_ROW)), LABELS, None, "row 1, column 'b': the value is missing"),
        (NUMBERS.assign(b=np.inf), LABELS, None, "column 'b': the value is infinite"),
        (NUMBERS, LABELS.mask(FIRST_ROW), None, "row 1: the label is missing"),
        (NUMBERS, (NUMBERS.a > 0).astype("boolean").mask(FIRST_ROW), None, "row 1: the label is missing"),
        (NUMBERS.to_numpy(), [np.nan, *LABELS[1:]], None, "row 1: the label is missing"),
        (TABLE, LABELS, (TABLE.to_numpy(), LABELS), "must be a frame"),
        (NUMBERS, TARGETS, (NUMBERS, backwards(TARGETS)), "Give all one order"),
        (NUMBERS[:0], LABELS[:0], None, "has no rows"),
    ],
)
def test_bad_frames_are_refused(rows, labels, test, message):
    with pytest.raises(InputError, match=message):
        fit(rows, labels, test, agents=2)


def test_a_run_that_began_by_position_goes_on_so():
    parts = [NUMBERS[:30], backwards(NUMBERS[30:])]
    run = fit(parts, halves(LABELS), agents=2, earlier_reading="frames-by-position")
    np.testing.assert_array_equal(run.x, fit([part.to_numpy() for part in parts], halves(LABELS), agents=2).x)
    assert "by position" in notes(run)


def test_rounded_labels_alone_leave_frames_matched_by_name():
    parts = [NUMBERS[:30], backwards(NUMBERS[30:])]
    run = fit(parts, halves(LABELS), agents=2, earlier_reading="rounded-labels")
    np.testing.assert_array_equal(run.x, fit(parts, halves(LABELS), agents=2).x)


def starting_loss(run):
    return run.metrics["loss"][0]


@pytest.mark.parametrize("model", ["logistic", "softmax", "mlp"])
def test_init_rearranges_a_model_for_other_orders_of_columns_and_categories(tmp_path, model):
    first = fit(TABLE, model=model, scale="standard", out=tmp_path / "first")
    other = TABLE[["size", "b", "c", "colour", "a"]].replace({"red": "Red"})  # Red sorts first, and red last.
    other.assign(label=LABELS).to_csv(tmp_path / "other.csv", index=False)
    from_frame = fit(other, model=model, scale="standard", init=first.folder)
    from_file = fit(data=tmp_path / "other.csv", model=model, init=first.folder)
    assert starting_loss(from_frame) == pytest.approx(first.summary["loss"], rel=1e-12)
    assert starting_loss(from_file) == pytest.approx(first.summary["loss"], rel=1e-12)


def test_init_refuses_other_columns_and_notes_other_categories_and_unnamed_columns(tmp_path):
    folder = fit(TABLE, out=tmp_path / "first").folder
    with pytest.raises(InputError, match="needs column 'a'"):
        fit(TABLE.rename(columns={"a": "z"}), init=folder)
    assert "'pink' in column 'colour'" in notes(fit(TABLE.replace({"red": "pink"}), init=folder))
    assert "matched by position" in notes(fit(RNG.normal(size=(60, 8)), init=folder))


def test_a_run_on_frames_resumes_exactly(tmp_path):
    options = {"scale": "standard", "agents": 2}
    fit(TABLE, outer_loops=2, out=tmp_path / "run", **options)
    fit(TABLE, outer_loops=4, out=tmp_path / "run", resume=True, **options)
    np.testing.assert_array_equal(load_run(tmp_path / "run").x, fit(TABLE, outer_loops=4, **options).x)


def test_arrays_load_neither_pandas_nor_pyarrow():
    script = (
        "import sys; from destress_mpi import Options, train;"
        "train([[0.0], [1.0]], ['a', 'b'], Options(outer_loops=1, scale='standard')).predict([[1.0]]);"
        "assert not {'pandas', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=100)


@pytest.mark.parametrize("spoilt", ["X", "y"])
def test_nan_in_arrays_is_refused_with_a_remedy_that_train_has(spoilt):
    arrays = {"X": np.ones((4, 2)), "y": np.arange(4.0)}
    arrays[spoilt][2] = np.nan
    with pytest.raises(InputError, match=rf"{spoilt}\[2.*\] is NaN. Correct it; Options.missing drops"):
        train(arrays["X"], arrays["y"])
