"""A file of arrays whose test rows come without labels."""

import h5py
import numpy as np
import pytest

from tests.support.problems import classification


@pytest.fixture
def arrays(tmp_path):
    X, y = classification(30)
    np.savez(tmp_path / "rows.npz", x_train=X[:20], y_train=y[:20], x_test=X[20:])
    return tmp_path / "rows.npz"


def test_they_are_left_out_with_a_note(tmp_path, cli, arrays):
    assert f"the test rows in {arrays} have no labels; not used" in cli("prepare", arrays, "-o", tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["train/X"].shape == (20, 5)
        assert "test" not in file


def test_as_the_test_file_they_need_test_labels(tmp_path, cli, arrays):
    command = ["prepare", arrays, "-o", tmp_path / "out.h5", "--test", arrays]
    assert "holds no labels. Name their file with --test-labels" in cli(*command, code=2)
    np.save(tmp_path / "labels.npy", np.arange(10) % 2)
    assert "20 train, 10 test" in cli(*command, "--test-labels", tmp_path / "labels.npy")
