"""LIBSVM and the binary formats."""

import gzip
import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.sparse import csr_array, issparse, save_npz

from destress_mpi import InputError
from tests.support.problems import classification, write_plain

SPARSE = [[0.5, 0, 2], [0, 0, 0], [0, -1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:0.5 3:2\n-1\n1 2:-1\n",
        "1 0:0.5 2:2\n-1 \n1 1:-1",
        "# top\n1 qid:4 1:.5 3:2 # é\r\n\r\n-1 qid:4\r\n1.0 qid:5 2:-1e0\r\n",
        "1\t3:2\t1:0.5\n-1\n1 2:-1\n",
    ],
)
def test_libsvm(write, convert, text):
    shard = convert(write(text))
    assert issparse(shard.rows)
    assert shard.rows.toarray().tolist() == SPARSE
    assert shard.labels.tolist() == [1, 0, 1]
    assert shard.schema.classes == ["-1", "1"]


@pytest.mark.parametrize(
    ("test", "train_row", "test_row"),
    [("-1 1:7\n", [1, 2], [7, 0]), ("-1 4:7\n", [1, 2, 0, 0], [0, 0, 0, 7]), ("-1 0:7\n", [0, 1, 2], [7, 0, 0])],
)
def test_a_libsvm_test_file_with_another_width_base_and_labels(write, convert, test, train_row, test_row):
    shard = convert(write("0 1:1 2:2\n1 1:3\n"), test=write(test, "test"))
    assert shard.rows.toarray()[0].tolist() == train_row
    assert shard.test_rows.toarray()[0].tolist() == test_row
    assert shard.test_labels.tolist() == [0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "line 2 is not"),
        ("1 2:1 2:3", "line 2 is not"),
        ("1,2 1:1", "line 2 is not"),
        ("1 99999999:1", "line 2 .* limit"),
        ("1 99999999999999:1", "limit"),
        ("1 2:nan", "line 2, column 2: the value is missing"),
        ("2:1", "line 2: the label"),
    ],
)
def test_bad_libsvm(write, convert, line, message):
    with pytest.raises(InputError, match=message):
        convert(write(f"0 1:1\n{line}\n1 3:1\n"))


def idx(array):
    """The content of an IDX file of unsigned bytes."""
    return struct.pack(f">2x2B{array.ndim}I", 8, array.ndim, *array.shape) + array.astype("u1").tobytes()


def test_idx_images_share_one_scale(write, convert):
    images = np.arange(24).reshape(4, 2, 3) * 10
    shard = convert(write(gzip.compress(idx(images))), labels=write(idx(np.array([7, 3, 3, 7])), "labels"), scale=None)
    np.testing.assert_allclose(shard.rows, images.reshape(4, 6) / 230)
    assert shard.labels.tolist() == [1, 0, 0, 1]
    assert shard.schema.classes == ["3", "7"]
    for content, message in [
        (idx(images)[:-1], "cut short"),
        (idx(images) + b"0", "longer"),
        (idx(images[:, 0, 0]), "Is it the labels"),
        (idx(images), "--labels"),
    ]:
        with pytest.raises(InputError, match=message):
            convert(write(content), labels=None if message == "--labels" else write(idx(np.arange(4)), "labels"))


def hdf5_without_groups(file, X, y):
    with h5py.File(file, "w") as root:
        root["X"] = X
        root["y"] = y.astype("S1")


def parquet(file, X, y):
    features = {f"x{at}": column for at, column in enumerate(X.T)}
    pq.write_table(pa.table({"label": y} | features), file)


WRITERS = {
    "npy": lambda file, X, y: np.save(file, np.column_stack([X, y])),
    "fortran": lambda file, X, y: np.save(file, np.asfortranarray(np.column_stack([X, y]))),
    "npy pair": lambda file, X, y: np.save(file, X),
    "npz": lambda file, X, y: np.savez_compressed(file, X=X, y=y),
    "sparse npz": lambda file, X, y: save_npz(file, csr_array(X)),
    "parquet": parquet,
    "hdf5": write_plain,
    "root hdf5": hdf5_without_groups,
}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("compressed", [False, True])
def test_binary_formats(tmp_path, write, convert, form, compressed):
    X, y = classification(12)
    path = tmp_path / "file"
    np.save(tmp_path / "y.npy", y)
    with open(path, "w+b") as file:
        WRITERS[form](file, X, y)
    if compressed:
        path = write(gzip.compress(path.read_bytes()))
    shard = convert(path, labels=tmp_path / "y.npy" if form in ("npy pair", "sparse npz") else None)
    np.testing.assert_array_equal(shard.rows.toarray() if form == "sparse npz" else shard.rows, X)
    np.testing.assert_array_equal(shard.labels, y)


def test_parquet_with_text_and_nulls(tmp_path, convert):
    columns = {"n": [1, None, 3], "c": pa.array(["a", "b", "a"]).dictionary_encode(), "Kind": ["p", "q", "q"]}
    pq.write_table(pa.table(columns), tmp_path / "file")
    with pytest.raises(InputError, match="row 2, column 'n'"):
        convert(tmp_path / "file")
    assert convert(tmp_path / "file", missing="mean", label="kind").rows.tolist() == [[1, 1, 0], [2, 0, 1], [3, 1, 0]]


def test_pickles_are_never_loaded(tmp_path, convert):
    np.save(tmp_path / "a.npy", np.array([[{}, 1]], object))
    with pytest.raises(InputError, match="pickled"):
        convert(tmp_path / "a.npy")
