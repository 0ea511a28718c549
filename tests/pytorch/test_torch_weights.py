"""Row weights and subjects for a module."""

import numpy as np
import pytest

from destress_mpi import InputError, Options, train
from tests.support.problems import classification

torch = pytest.importorskip("torch")

X, Y = classification(60, features=3, classes=3)
COUNTS = np.arange(60) % 4
FULL_BATCHES = {"step_size": 0.5, "batch_size": 1000, "inner_steps": 2, "outer_loops": 3}


def module():
    torch.manual_seed(0)
    return torch.nn.Linear(3, 3).double()


def dataset(rows=slice(None)):
    return torch.utils.data.TensorDataset(torch.tensor(X[rows]), torch.tensor(Y[rows]))


@pytest.mark.parametrize("data", [(X, Y), (dataset(), None)], ids=["arrays", "Dataset"])
def test_weights_are_as_good_as_repeated_rows(data):
    repeated = train(X.repeat(COUNTS, axis=0), Y.repeat(COUNTS), Options(**FULL_BATCHES), model=module())
    weighted = train(*data, Options(**FULL_BATCHES), model=module(), sample_weight=COUNTS)
    np.testing.assert_allclose(weighted.x, repeated.x, atol=1e-12)
    assert weighted.summary["train_accuracy"] == pytest.approx(repeated.summary["train_accuracy"])


def test_a_datasets_subjects_are_held_out_as_those_of_arrays_are():
    options = Options(agents=2, validation_fraction=0.3, **FULL_BATCHES)
    subjects = np.arange(60) // 4
    of_arrays = train(X, Y, options, model=module(), subjects=subjects).summary
    of_items = train(dataset(), options=options, model=module(), subjects=subjects, test=dataset(slice(9))).summary
    assert of_items["validation_rows"] % 4 == 0
    assert of_items["validation_loss"] == pytest.approx(of_arrays["validation_loss"])


def test_a_loss_that_gives_only_a_mean_is_refused():
    from destress_mpi import TorchModel

    model = TorchModel(module(), lambda scores, labels: torch.nn.functional.cross_entropy(scores, labels), True)
    with pytest.raises(InputError, match="row weights need one of torch's usual losses"):
        train(X, Y, model=model, sample_weight=COUNTS)
