"""Parquet, JSON Lines and ARFF: parts, lists, mixed types and loose syntax."""

import json
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support import jobs

X = np.arange(24.0).reshape(12, 2)
y = (np.arange(12) >= 6).astype(int)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def parquet(tmp_path):
    def call(name, **columns):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(columns), tmp_path / name)
        return name

    return call


def json_lines(**columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in rows)


@pytest.mark.parametrize("path", ["parts", "parts/", "parts/*.parquet", "parts/**"])
def test_parts_are_one_table(tmp_path, parquet, convert, path):
    parquet("parts/part-2.parquet", a=X[:5, 0], b=X[:5, 1], y=y[:5])
    parquet("parts/part-10.parquet", y=y[5:], b=X[5:, 1].astype(int), a=X[5:, 0])
    parquet("parts/empty.parquet", other=[])
    parquet("parts/_temporary/part-3.parquet", a=[1], b=[1], y=[1])
    (tmp_path / "parts/_SUCCESS").touch()
    (tmp_path / "parts/.part-2.parquet.crc").write_text("crc")
    shard = convert(path)
    np.testing.assert_array_equal(shard.rows, X)
    np.testing.assert_array_equal(shard.labels, y)
    assert not shard.notes


def test_hive_folders_are_columns_and_not_the_default_label(convert):
    table = pa.table({"a": X[:, 0], "outcome": y, "year": 2020 + y, "town": ["Le Mans"] * 6 + ["a/b"] * 6})
    pq.write_to_dataset(table, "parts", partition_cols=["year", "town"])
    shard = convert("parts")
    assert shard.schema.label == "outcome"
    assert shard.schema.categories == {"town": ["Le Mans", "a/b"]}
    np.testing.assert_array_equal(shard.rows, np.column_stack([X[:, 0], 2020 + y, 1 - y, y]))
    assert convert("parts", label="town").schema.classes == ["Le Mans", "a/b"]


def test_parts_whose_columns_differ(parquet, convert):
    parquet("parts/0.parquet", a=[1, 2], y=[0, 1])
    parquet("parts/1.parquet", a=[3], b=[4], y=[0])
    with pytest.raises(InputError, match=r"parts/0\.parquet, row 1, column 'b'.* is not in parts/0\.parquet"):
        convert("parts")
    shard = convert("parts", missing="zero")
    assert shard.rows.tolist() == [[1, 0], [2, 0], [3, 4]]
    assert "is not in" in shard.notes
    parquet("parts/2.parquet", a=[3], b=["four"], y=[0])
    with pytest.raises(InputError, match=r"'b' holds int64 in parts/1\.parquet, string in parts/2"):
        convert("parts")
    assert convert("parts", drop="b").rows.ravel().tolist() == [1, 2, 3, 3]


@pytest.mark.parametrize(("name", "message"), [("1.parquet", r"1\.parquet"), ("_delta_log/0.json", "Delta")])
def test_a_folder_that_may_not_be_the_whole_table(tmp_path, parquet, convert, name, message):
    parquet("parts/0.parquet", a=[1, 2], y=[0, 1])
    (tmp_path / "parts" / name).parent.mkdir(exist_ok=True)
    (tmp_path / "parts" / name).touch()
    with pytest.raises(InputError, match=message):
        convert("parts")


def test_other_folders_and_patterns(tmp_path, write, convert):
    write("1,2\n", "a.csv")
    for path, message in [(tmp_path, r"only a\.csv\. Name one file"), ("*.parquet", "matches no files")]:
        with pytest.raises(InputError, match=message):
            convert(path)


@pytest.mark.parametrize("data", ["parts", "parts/site={rank}/*.parquet"])
@pytest.mark.lengthy
def test_parts_on_two_ranks_and_in_predict(tmp_path, parquet, cli, data):
    for site in range(2):
        parquet(f"parts/site={site}/0.parquet", x=X[site::2].tolist(), y=y[site::2])
    jobs.run(2, "--data", data, "--model", "logistic", "--outer-loops", 20, "--out", "run", cwd=tmp_path)
    assert load_run("run").summary["rows"] == 12
    cli("predict", "run", "parts", "-o", "out.csv")
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [*y[::2], *y[1::2]]


LISTS = {
    "list": pa.array(X.tolist()),
    "large": pa.array(X.astype(int).tolist(), pa.large_list(pa.int16())),
    "fixed": pa.array(X.tolist(), pa.list_(pa.float32(), 2)),
    "nested": pa.array(X[:, :, None].tolist()),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(12, 1, 2)),
}


@pytest.mark.parametrize("kind", LISTS)
def test_lists_of_numbers_are_features(parquet, convert, kind):
    shard = convert(parquet("a.parquet", outcome=y, x=LISTS[kind]))
    np.testing.assert_array_equal(shard.rows, X)
    assert shard.schema.numeric == ["x[0]", "x[1]"]
    assert shard.schema.label == "outcome"


def test_gaps_and_other_lengths_in_lists(write, convert):
    path = write(json_lines(x=[None, [1, 2], [3, "NA"], []], b=[5, 6, 7, 8], y=[0, 1, 0, 1]))
    assert convert(path, missing="zero").rows.tolist() == [[0, 0, 5], [1, 2, 6], [3, 0, 7], [0, 0, 8]]
    assert convert(write(json_lines(x=[[None, 2], [3, 4]], y=[0, 1]), "b"), missing="mean").rows[0].tolist() == [3, 2]
    assert convert(path, drop="x").rows.ravel().tolist() == [5, 6, 7, 8]
    with pytest.raises(InputError, match="row 2, column 'x': the list has 3 numbers, but the first has 2"):
        convert(write(json_lines(x=[[1, 2], [1, 2, 3]], y=[0, 1])))
    with pytest.raises(InputError, match="'y' holds list"):
        convert(write(json_lines(a=[1, 2], y=[[0, 1], [1, 0]])))


def test_a_model_of_lists_predicts(write, cli):
    path = write(json_lines(colour=["red", "blue"] * 6, x=X.tolist(), y=y.tolist()))
    run = train(options=Options(data=path, model="logistic", outer_loops=20, out="run"))
    assert run.predict([["red", 0, 1], ["red", 22, 23]]).tolist() == [0, 1]
    longer = write(json_lines(colour=["red"], x=[[1, 2, 3]]), "longer")
    assert "lists of 3 numbers, but the training data has 2" in cli("predict", "run", longer, "-o", "o.csv", code=2)


@pytest.mark.parametrize("piece", [40, 2**22])
def test_json_numbers_among_words_for_gaps(monkeypatch, write, convert, piece):
    monkeypatch.setattr("destress_mpi.data.readers.arrow.json_lines.PIECE", piece)
    path = write(json_lines(a=[1.5, "NA", "NA", "", "?", 2, "3"], y=[0, 1, 0, 1, 0, 1, 0]))
    assert convert(path, missing="zero").rows.ravel().tolist() == [1.5, 0, 0, 0, 0, 2, 3]


ARFF = "@relation r\n@attribute a numeric % in cm\n@attribute b {'5% up', 'x\ty'} % two\n@attribute c {n,p}\n@data\n"


@pytest.mark.parametrize(
    "rows",
    [
        "1\t'5% up'\tn\n2 \t'x\ty' p\n",
        "1,'5% up',n % it's one\n2, 'x\ty', p\t% 100%\n",
        "1,'5% up',n,{2}\n2,'x\ty',p, {0.5} % half\n",
        "{0 1}, {3}\n{0 2, 1 'x\ty', 2 p} % sparse\n",
    ],
)
def test_arff_as_weka_takes_it(write, convert, rows):
    shard = convert(write(ARFF + rows))
    assert shard.rows.tolist() == [[1, 1, 0], [2, 0, 1]]
    assert shard.labels.tolist() == [0, 1]
    assert ("row weights" in shard.notes) == ("{" in rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ARFF.replace("{n,p}", "{ }") + "1,'5% up',n\n", "column 'c' is declared with no values"),
        ('{"a": 1}\n{"a": "NA"}\n{"a": 2,}\n', "line 3 as JSON Lines"),
        (ARFF + "1,'7% down',n\n", "line 6 as ARFF"),
        ("%%MatrixMarket matrix coordinate real general\n2000000000 4 1\n1 1 1\n", "The limit is"),
        ("p7 1 1:0.2 3:1\np8 0 2:0.7 3:2\n", "LIBSVM rows with a leading ID"),
        ("7\t-1\n8\t+1 qid:3 2:0.7 # one\n", "LIBSVM rows with a leading ID"),
    ],
)
def test_one_error_names_the_cause(write, convert, content, message):
    with pytest.raises(InputError, match=message):
        convert(write(content))


def test_times_of_day_are_no_libsvm_pairs(write, convert):
    assert convert(write("1 2 10:30\n3 4 11:45\n")).rows.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("value", [uuid.UUID(int=200), b"\xff\xfe", {"b": 1}, ["b"]])
def test_a_column_that_is_neither_numbers_nor_text(parquet, convert, value):
    path = parquet("a.parquet", a=[1, 2], c=[getattr(value, "bytes", value)] * 2, y=[0, 1])
    if isinstance(value, uuid.UUID) and hasattr(pa, "uuid"):
        parquet(path, a=[1, 2], c=pa.array([value.bytes] * 2, pa.uuid()), y=[0, 1])
    with pytest.raises(InputError, match=r"column 'c' holds .*--drop it"):
        convert(path)
    assert convert(path, drop="c").rows.tolist() == [[1], [2]]
