import pytest
from sklearn.datasets import load_digits

from destress_mpi import Options, train
from tests.support import jobs
from tests.support.problems import classification, write_plain


@pytest.mark.parametrize("scale", [0.001, 1000])
def test_the_network_learns_from_features_of_any_size(scale):
    X, y = load_digits(return_X_y=True)
    assert train(X / 16 * scale, y, Options()).summary["train_accuracy"] > 0.9


def test_tiny_features_get_a_note_whose_advice_works(tmp_path):
    X, y = classification(200)
    words = ["--data", write_plain(tmp_path / "tiny.h5", X / 1000, y), "--model", "logistic", "--outer-loops", 10]
    assert "--scale standard" in jobs.run(None, *words, "--out", tmp_path / "plain").output
    assert "note " not in jobs.run(None, *words, "--scale", "standard", "--out", tmp_path / "scaled").output
    assert jobs.summary(tmp_path / "scaled")["loss"] < 0.8 * jobs.summary(tmp_path / "plain")["loss"]
