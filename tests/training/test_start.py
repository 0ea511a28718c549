import pytest
from sklearn.datasets import load_digits

from destress_mpi import Options, train


@pytest.mark.parametrize("scale", [0.001, 1000])
def test_the_network_learns_from_features_of_any_size(scale):
    X, y = load_digits(return_X_y=True)
    assert train(X / 16 * scale, y, Options()).summary["train_accuracy"] > 0.9
