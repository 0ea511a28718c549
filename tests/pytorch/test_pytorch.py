from dataclasses import replace

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, check_gradient, load_run, train
from tests.support.problems import classification, shards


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
    x = model.initial(None)
    X, y = classification(20)
    assert not model.gradient_difference(x, x, X, y, noise=7).any()
    assert np.abs(model.loss_and_gradient(x, X, y, 7)[1] - model.loss_and_gradient(x, X, y, 8)[1]).max() > 1e-3


def test_unfit_layers_are_refused_by_name(nn):
    for layer, name in [
        (nn.BatchNorm1d(4, track_running_stats=False), "BatchNorm1d"),
        (nn.LazyLinear(4), "LazyLinear"),
        (nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)), "SpectralNorm"),
    ]:
        with pytest.raises(InputError, match=name):
            train(*classification(20), Options(outer_loops=1), model=nn.Sequential(nn.Linear(5, 4), layer))


def test_training_with_dropout_repeats_and_loads_back(nn):
    import torch

    X, y = classification(200)
    model = destress_mpi.TorchModel(nn.Sequential(nn.Linear(5, 16), nn.Dropout(0.1), nn.Tanh(), nn.Linear(16, 2)))
    first = train(X, y, Options(outer_loops=6, dtype="float32", monitor="local"), model=model)
    second = train(X, y, Options(outer_loops=6, dtype="float32", monitor="exact"), model=model)
    np.testing.assert_array_equal(first.x, second.x)
    assert first.summary["train_accuracy"] > 0.75
    scores = model.load(first.x).eval()(torch.tensor(X, dtype=torch.float32))
    np.testing.assert_array_equal(scores.argmax(axis=1), first.predict(X))


BATCH_COUNT = 10  # In the statistics of `normalised`, this follows the first layer's 5 means and 5 mean squares.


def normalised(nn):
    """A module with batch normalisation, always with the same starting weights."""
    import torch

    torch.manual_seed(1)
    return nn.Sequential(
        nn.BatchNorm1d(5, momentum=None), nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 2)
    )


def test_running_statistics_describe_all_agents_rows_and_are_kept(nn, tmp_path):
    import torch

    def fit(name, loops, **more):
        options = Options(agents=3, batch_size=500, inner_steps=2, outer_loops=loops, step_size=0.1, **more)
        return train(each_X, each_y, replace(options, out=tmp_path / name, resume=True), model=model)

    data = [(X * (1 + at) + 3 * at, y) for at, (X, y) in enumerate(shards([100, 150, 250]))]
    each_X = [X for X, _ in data]
    each_y = [y for _, y in data]
    X = np.concatenate(each_X)
    model = destress_mpi.TorchModel(normalised(nn))
    fit("parts", 3)
    parts = fit("parts", 8)
    whole = fit("whole", 8)
    np.testing.assert_array_equal([*parts.x, *parts.statistics], [*whole.x, *whole.statistics])
    np.testing.assert_allclose(
        fit("again", 1, init=tmp_path / "whole").statistics[BATCH_COUNT], whole.statistics[BATCH_COUNT] + 3
    )
    loaded = load_run(whole.folder, model=normalised(nn))
    np.testing.assert_array_equal(loaded.probabilities(X), whole.probabilities(X))
    with pytest.raises(InputError, match="Pass the run"):
        destress_mpi.TorchModel(normalised(nn)).load(loaded.x)
    module = destress_mpi.TorchModel(normalised(nn).double()).load(loaded).eval()
    np.testing.assert_allclose(module(torch.tensor(X)).softmax(1).detach(), whole.probabilities(X), atol=1e-12)
    np.testing.assert_allclose(module[0].running_mean, X.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(module[0].running_var, X.var(axis=0), rtol=0.01)


def test_a_difference_sees_one_batch_and_counts_it_once(nn):
    model = destress_mpi.TorchModel(normalised(nn))
    X, y = classification(20)
    x = model.initial(None)
    assert not model.gradient_difference(x, x, X, y, noise=1).any()
    assert model.statistics[BATCH_COUNT] == 1


def test_embeddings_get_whole_numbers(nn):
    X = np.random.default_rng(0).integers(50, size=(300, 3))
    y = X[:, 1] % 2
    module = nn.Sequential(nn.Embedding(50, 4), nn.Flatten(), nn.Linear(12, 2))
    run = train(X, y, Options(tune=True, outer_loops=20, dtype="float32"), model=module)
    assert (run.predict(X) == y).all()
    assert not run.summary["notes"]
    for rows, message in ((X / 2 + 0.25, "--scale none"), (X + 50, "50 entries got the index")):
        with pytest.raises(InputError, match=message):
            train(rows, y, model=module)


@pytest.mark.mpi(min_size=4)
def test_a_module_trains_alike_on_any_ranks(nn, comm):
    from mpi4py import MPI

    data = shards([10 + rank for rank in range(comm.size)])
    options = Options(agents=comm.size, outer_loops=2)
    apart = train(*data[comm.rank], options, model=normalised(nn).append(nn.Dropout(0.1)))
    if comm.rank == 0:
        each_X = [X for X, _ in data]
        each_y = [y for _, y in data]
        together = train(each_X, each_y, options, model=normalised(nn).append(nn.Dropout(0.1)), comm=MPI.COMM_SELF)
        np.testing.assert_allclose([*apart.x, *apart.statistics], [*together.x, *together.statistics], atol=1e-10)
