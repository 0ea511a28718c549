"""Labels keep all their digits, and stay what their file or the user declared them to be."""

import json

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from destress_mpi import InputError, Options, train
from tests.support.problems import write_plain

LARGE = [2**53, 2**53 + 1, 2**53 + 2]
CLASS = np.arange(30) % 3
X = np.eye(3, dtype=int)[CLASS]
y = np.array(LARGE)[CLASS]
ROWS = np.column_stack([X, y]).tolist()


def lines(pattern, rows=ROWS):
    return "".join(pattern.format(*row) + "\n" for row in rows)


def arff(kind, rows=ROWS):
    declared = "".join(f"@attribute {name} real\n" for name in "abc")
    return f"@relation r\n{declared}@attribute y {kind}\n@data\n" + lines("{},{},{},{}", rows)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({"X": X, "y": y})


WRITERS = {
    "a.csv": lambda path: path.write_text(lines("{},{},{},{}")),
    "b.csv": lambda path: path.write_text(lines('{},{},{},"{:,}.00"')),
    "a.svm": lambda path: path.write_text(lines("{3} 1:{0} 2:{1} 3:{2}")),
    "a.jsonl": lambda path: path.write_text(lines('{{"a": {}, "b": {}, "c": {}, "y": {}}}')),
    "a.arff": lambda path: path.write_text(arff("integer")),
    "a.parquet": lambda path: pq.write_table(pa.table({"a": X[:, 0], "y": y}), path),
    "a.npy": lambda path: np.save(path, ROWS),
    "a.npz": lambda path: np.savez(path, X=X, y=y),
    "a.h5": hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_large_labels_stay_apart(tmp_path, convert, name):
    WRITERS[name](tmp_path / name)
    shard = convert(tmp_path / name, test=tmp_path / name)
    assert shard.schema.classes == list(map(str, LARGE))
    assert shard.labels.tolist() == shard.test_labels.tolist() == CLASS.tolist()


def test_large_labels_in_a_file_of_their_own(write, convert):
    shard = convert(write(lines("{},{},{}")), labels=write(lines("{3}"), "labels"))
    assert shard.labels.tolist() == CLASS.tolist()


def test_labels_beyond_64_bits_and_missing_ones(write, convert):
    labels = [2**64 + 1, 2**64 + 2, 7, None] * 3
    shard = convert(write("".join(json.dumps({"a": 1, "y": label}) + "\n" for label in labels)), missing="drop")
    assert shard.schema.classes == ["7", str(2**64 + 1), str(2**64 + 2)]
    assert shard.labels.tolist() == [1, 2, 0] * 3


@pytest.mark.parametrize("given", ["arrays", "raw", "plain"])
def test_large_labels_are_predicted_as_they_came(tmp_path, write, given):
    options = {"model": "softmax", "outer_loops": 10}
    if given == "arrays":
        run = train(X, y, options=Options(**options))
    elif given == "raw":
        run = train(options=Options(data=write(lines("{},{},{},{}")), **options))
    else:
        run = train(options=Options(data=write_plain(tmp_path / "a.h5", X, y), **options))
    assert run.predict(X).tolist() == y.tolist()


def test_large_values_are_still_regressed_on(write, convert):
    values = [10**18 + 10**15 * step**2 + 1 for step in range(40)]
    shard = convert(write(lines("{},{}", enumerate(values))), header=False)
    assert shard.schema.classes is None
    assert shard.labels.tolist() == list(map(float, values))


def test_digits_that_the_file_has_lost_are_noted(tmp_path, convert):
    np.savez(tmp_path / "a.npz", X=X, y=y.astype(float))
    assert "may have merged" in convert(tmp_path / "a.npz").notes


@pytest.mark.parametrize(
    ("kind", "values", "classes"), [("real", 3, None), ("NUMERIC", 3, None), ("integer", 3, 3), ("real", 2, 2)]
)
def test_the_type_that_arff_declares(write, convert, kind, values, classes):
    path = write(arff(kind, np.column_stack([X, CLASS % values]).tolist()))
    shard = convert(path)
    if classes is None:
        assert shard.schema.classes is None
    else:
        assert len(shard.schema.classes) == classes
    assert f"declares the label {kind.lower()}" in shard.notes
    assert len(convert(path, task="classification").schema.classes) == values
    run = train(options=Options(data=path, outer_loops=1))
    assert run.summary["options"]["task"] == ("classification" if classes else "regression")


def test_a_file_prepared_for_regression_is_trained_so(tmp_path, write, convert):
    convert(write(lines("{},{},{},{}", np.column_stack([X, CLASS]))), task="regression")
    assert train(options=Options(data=tmp_path / "out.h5", outer_loops=1)).classes is None
    assert len(train(options=Options(data=tmp_path / "out.h5", model="softmax", outer_loops=1)).classes) == 3


def test_an_unknown_earlier_reading_is_refused():
    with pytest.raises(InputError, match="rounded-labels"):
        Options(earlier_reading="rounded")
