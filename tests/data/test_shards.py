"""Scaling, splitting, partitions and reading one's own rows."""

import h5py
import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

from destress_mpi import InputError, Options
from destress_mpi.data import scaling, store
from destress_mpi.data.labels import LabelSet
from destress_mpi.data.partition import share_out
from destress_mpi.data.shard import load_shard
from tests.support.problems import classification, write_plain


@pytest.fixture(params=["dense", "sparse"])
def source(request, tmp_path, monkeypatch):
    """50 rows in several blocks, with columns of unlike sizes, one of zeros and one whose mean dwarfs its spread."""
    monkeypatch.setattr(store, "BLOCK_CELLS", 30)
    X, y = classification(50)
    X = (X * (X > -0.5) * [1, 100, 1e-3, 0, 1] + [0, 0, 0, 0, 1e6]).round(6)
    if request.param == "dense":
        return write_plain(tmp_path / "rows", X, y)
    dump_svmlight_file(X, y, str(tmp_path / "rows"), zero_based=False)
    return tmp_path / "rows"


def dense(rows):
    return rows.toarray() if hasattr(rows, "toarray") else rows


@pytest.mark.parametrize("scale", ["standard", "max"])
def test_scaling_is_fitted_to_the_training_rows_alone(convert, source, scale):
    raw = convert(source, scale="none", test_fraction=0.2)
    scaled = convert(source, scale=scale, test_fraction=0.2)
    assert (len(scaled.labels), len(scaled.test_labels)) == (40, 10)
    scaler = MaxAbsScaler() if scale == "max" else StandardScaler(with_mean=raw.schema.kind != "sparse")
    np.testing.assert_allclose(dense(scaled.rows), scaler.fit_transform(dense(raw.rows)), atol=1e-8)
    np.testing.assert_allclose(dense(scaled.test_rows), scaler.transform(dense(raw.test_rows)), atol=1e-8)


@pytest.mark.parametrize("gram_columns", [1, 100])
def test_smooth_scaling_makes_the_logistic_loss_1_smooth(convert, source, monkeypatch, gram_columns):
    monkeypatch.setattr(scaling, "GRAM_COLUMNS", gram_columns)
    rows = dense(convert(source, scale="smooth").rows)
    assert np.linalg.norm(rows, 2) ** 2 / (4 * 50) == pytest.approx(1)


@pytest.mark.parametrize("partition", ["random", "contiguous", "label", "dirichlet:0.1"])
def test_shards_hold_exactly_their_rows(convert, source, tmp_path, partition):
    whole = convert(source)
    shares = share_out(partition, 50, lambda: whole.labels, range(7), 7, 0)
    for own in ([0], [6], [1, 4, 5], range(7)):
        shard = load_shard(str(tmp_path / "out.h5"), Options(partition=partition), own, 7).train
        mine = np.concatenate([shares[agent] for agent in own])
        np.testing.assert_array_equal(dense(shard.rows), dense(whole.rows)[mine])
        np.testing.assert_array_equal(shard.labels, whole.labels[mine])


def test_a_rank_reads_no_other_rows(tmp_path, monkeypatch):
    path = write_plain(tmp_path / "a.h5", *classification(1000))
    read = []
    original = h5py.Dataset.__getitem__

    def recording(dataset, selection):
        piece = original(dataset, selection)
        read.append(piece)
        return piece

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recording)
    load_shard(path, Options(), [3], 10)
    assert sum(piece.size for piece in read) == 100 * (5 + 1)


@pytest.mark.parametrize("seed", range(20))
def test_partitions_lose_no_row_and_leave_no_agent_empty(seed):
    rng = np.random.default_rng(seed)
    agents = int(rng.integers(1, 12))
    labels = rng.integers(3, size=agents + rng.integers(40))
    for partition in ("random", "label", "dirichlet:0.01", "contiguous"):
        shares = share_out(partition, len(labels), lambda: labels, range(agents), agents, seed)
        parts = [share.tolist() for share in shares]
        assert all(parts)
        assert sorted(np.concatenate(parts)) == list(range(len(labels)))
        if partition == "label":
            assert np.concatenate([np.sort(labels[part]) for part in parts]).tolist() == sorted(labels)
        if partition == "contiguous":
            assert parts == [part.tolist() for part in np.array_split(np.arange(len(labels)), agents)]


def test_a_small_concentration_makes_unlike_shards():
    labels = np.arange(5000) % 10
    purity = {}
    for value in (0.05, 100):
        shares = share_out(f"dirichlet:{value}", 5000, lambda: labels, range(10), 10, 0)
        purity[value] = np.mean([np.bincount(labels[share]).max() / len(share) for share in shares])
    assert purity[0.05] > 0.45
    assert purity[100] < 0.15


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ([10, 9, 10.0], ["9", "10"]),
        ([0.5, 1.5], ["0.5", "1.5"]),
        ([0.5, 1, 2], None),
        (range(100), None),
        (list(range(30)) * 20, [*map(str, range(30))]),
    ],
)
def test_classes_or_values(labels, classes):
    assert LabelSet().add(np.array(labels, float)).classes(None) == classes


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"train/X": np.ones((3, 2))}, "/train/y is missing"),
        ({"train/X": np.ones(3), "train/y": [1, 2, 3]}, "matrix of numbers"),
        ({"train/X": np.ones((3, 2)), "train/y": [1, 2]}, "one label for each"),
        ({"train/X": [[1e300]], "train/y": [1]}, "infinite in float32"),
    ],
)
def test_bad_data_files(tmp_path, members, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(members)
    with pytest.raises(InputError, match=message):
        load_shard(str(tmp_path / "a.h5"), Options(dtype="float32"))
