"""One small data set in the formats of other tools, and the formats that are refused."""

import json
import pickle
import sqlite3
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import mmwrite, savemat
from scipy.sparse import csc_array

from destress_mpi import InputError, Options, train
from tests.support.problems import classification, write_plain

X, y = classification(12, 3)
X = X.round(3) * (X > -0.5)
ROWS = [[*row, int(label)] for row, label in zip(X.tolist(), y, strict=True)]
ARFF = """% made up
@RELATION r
@ATTRIBUTE 'a a'\tREAL
@attribute b integer
@attribute c numeric
@attribute y {0,1}
@DATA
"""


def workbook(path):
    book = openpyxl.Workbook()
    for row in [["Results"], [], ["a", "b", "c", "label"], *ROWS]:
        book.active.append(row)
    book.create_sheet("other").append([1, 2])
    book.save(path)


def hdf5(path, members, block=b"", **attributes):
    """`block` is a user block, which comes before the HDF5 data. The attributes go on X."""
    with h5py.File(path, "w", userblock_size=512 if block else 0) as file:
        file.update(members)
        file.get("X", file).attrs.update(attributes)
    with open(path, "r+b") as file:
        file.write(block)


def saver(save, **arrays):
    """A function that saves these arrays to a path, without the suffix that `save` would add to its name."""

    def write(path):
        with open(path, "wb") as file:
            save(file, **arrays)

    return write


def by_columns(path):
    parts = {f"X/{name}": getattr(csc_array(X), name) for name in ("data", "indices", "indptr")}
    hdf5(path, parts | {"y": y}, shape=X.shape)


def parquet_with_index(path):
    table = pa.table({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "kind": y, "who": range(12)})
    pq.write_table(table.replace_schema_metadata({"pandas": json.dumps({"index_columns": ["who"]})}), path)


def json_lines(path, spell=lambda value: value):
    records = (dict(zip("abcy", map(spell, row), strict=True)) for row in ROWS)
    path.write_text("\n".join(map(json.dumps, records)))


def dense_arff(path):
    lines = (",".join(map(str, row)) for row in ROWS)
    path.write_text(ARFF + "\n".join(lines))


def sparse_arff(path):
    lines = (",".join(f"{at} {value}" for at, value in enumerate(row) if value) for row in ROWS)
    path.write_text(ARFF + "\n".join("{" + line + "}" for line in lines))


# For each form: a function that writes it, and words that the notes on it must have.
WRITERS = {
    "json lines": (json_lines, ""),
    "arff": (dense_arff, ""),
    "sparse arff": (sparse_arff, ""),
    "quoted json": (lambda path: json_lines(path, spell=str), ""),
    "workbook": (workbook, "and not 'other'"),
    "matlab 5": (saver(savemat, mdict={"fea": X, "gnd": y, "about": {"a": 1}}), "also holds about"),
    "sparse matlab 5": (saver(savemat, mdict={"A": csc_array(X), "b": y}), "A, was taken for the rows"),
    "matlab 7.3": (lambda path: hdf5(path, {"X": X.T, "y": y[None]}, b"MATLAB 7.3 MAT-file"), ""),
    "user block": (lambda path: hdf5(path, {"X": X, "y": y, "w": y}, b"made by a tool"), "also holds w"),
    "other hdf5 names": (lambda path: hdf5(path, {"data": X, "labels": y}), ""),
    "csc": (by_columns, ""),
    "matrix market": (saver(mmwrite, a=np.array(ROWS)), "last column"),
    "npz names": (saver(np.savez, data=X, outcomes=y), "outcomes, with a value for each row"),
    "npz bytes": (saver(np.savez, X=X, y=np.char.encode(np.array(["a", "é"])[y]), z=X), "also holds z"),
    "parquet index": (parquet_with_index, "'who' is an index"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_it_is_read_and_nothing_is_passed_over_in_silence(tmp_path, convert, form):
    save, note = WRITERS[form]
    save(tmp_path / "file")
    shard = convert(tmp_path / "file")
    np.testing.assert_array_equal(shard.rows.toarray() if shard.schema.kind == "sparse" else shard.rows, X)
    np.testing.assert_array_equal(shard.labels, y)
    assert note in shard.notes


def test_long_codes_stay_apart(tmp_path, convert):
    pq.write_table(pa.table({"site": [2**60 + i % 3 for i in range(12)], "y": y}), tmp_path / "file")
    assert convert(tmp_path / "file", categorical="site").rows.sum(axis=0).tolist() == [4, 4, 4]


def database(path):
    with sqlite3.connect(path) as connection:
        connection.execute("create table t (a)")


def archive(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("a.csv", "1,2\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n", "Git LFS pointer"),
        ("<!DOCTYPE html>\n<html></html>", "web page"),
        ('[{"a": 1, "y": 0},\n {"a": 2, "y": 1}]', "is JSON. Save it as"),
        ('{"a": 1, "y": 0}\n\n{"a": b, "y": 1}\n', "line 3 as JSON Lines"),
        ('{"a": ["b", "c"], "y": 0}\n', "'a' holds list"),
        (ARFF + "1,2,3,0\n1,2,3,7\n", "line 9 as ARFF"),
        ("1;2:0.5;7:1\n0;1:2\n", "index:value pairs"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "Matrix Market.*--labels"),
        (pickle.dumps(ROWS), "pickle"),
        (database, "SQLite"),
        (archive, "Unpack it"),
        (saver(np.savez, first=X, second=X), r"first \(12, 3\), second"),
        (saver(np.savez, X=X, p=y, q=y), r"p \(12,\), q"),
    ],
    ids=range(13),
)
def test_the_rest_is_refused_by_name(tmp_path, write, convert, content, message):
    if callable(content):
        content(tmp_path / "rows")
    else:
        write(content)
    with pytest.raises(InputError, match=message):
        convert(tmp_path / "rows")


def test_a_data_file_that_the_caller_has_open(tmp_path):
    with h5py.File(write_plain(tmp_path / "a.h5", X, y), "r+") as file:
        file["train/weights"] = y
        summary = train(options=Options(data=tmp_path / "a.h5", outer_loops=1)).summary
    assert summary["rows"] == 12
    assert "also holds train/weights" in summary["notes"][0]
