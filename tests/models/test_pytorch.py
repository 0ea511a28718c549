import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, check_gradient, train
from tests.support.problems import classification


@pytest.fixture
def nn():
    torch = pytest.importorskip("torch", reason="the torch extra is not installed")
    torch.manual_seed(0)
    return torch.nn


def test_the_gradient_is_right_and_frozen_parameters_stay_out(nn):
    module = nn.Sequential(nn.Linear(5, 4), nn.LayerNorm(4), nn.Tanh(), nn.Linear(4, 3))
    module[0].bias.requires_grad_(False)
    assert check_gradient(module, *classification(20, classes=3)) < 1e-6
    assert len(destress_mpi.TorchModel(module).initial(None)) == 20 + 8 + 15


def test_both_gradients_of_a_step_see_one_dropout_mask(nn):
    model = destress_mpi.TorchModel(nn.Sequential(nn.Linear(5, 16), nn.Dropout(0.5), nn.Linear(16, 2)))
    x, (X, y) = model.initial(None), classification(20)
    assert not model.gradient_difference(x, x, X, y, noise=7).any()
    assert np.abs(model.loss_and_gradient(x, X, y, 7)[1] - model.loss_and_gradient(x, X, y, 8)[1]).max() > 1e-3


def test_unfit_layers_are_refused_by_name(nn):
    for layer, name in [
        (nn.BatchNorm1d(4), "BatchNorm1d"), (nn.LazyLinear(4), "LazyLinear"),
        (nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)), "SpectralNorm"),
    ]:  # fmt: skip
        with pytest.raises(InputError, match=name):
            train(*classification(20), Options(outer_loops=1), model=nn.Sequential(nn.Linear(5, 4), layer))


def test_training_with_dropout_repeats_and_loads_back(nn):
    import torch

    X, y = classification(200)
    model = destress_mpi.TorchModel(nn.Sequential(nn.Linear(5, 16), nn.Dropout(0.1), nn.Tanh(), nn.Linear(16, 2)))
    first, second = (
        train(X, y, Options(outer_loops=6, dtype="float32", monitor=m), model=model) for m in ("local", "exact")
    )
    np.testing.assert_array_equal(first.x, second.x)
    assert first.summary["train_accuracy"] > 0.75
    scores = model.load(first.x).eval()(torch.tensor(X, dtype=torch.float32))
    np.testing.assert_array_equal(scores.argmax(axis=1), first.predict(X))
