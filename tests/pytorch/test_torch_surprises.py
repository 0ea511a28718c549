"""Modules and losses that plain torch takes, and that a run on a copy could silently get wrong."""

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, train
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
TensorDataset = torch.utils.data.TensorDataset
TorchModel = destress_mpi.TorchModel
X, Y = classification(40, classes=3)
ROWS = TensorDataset(torch.tensor(X), torch.tensor(Y))


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3)).double()


def fit(model, rows=ROWS, test=None, **options):
    options = {"agents": 2, "outer_loops": 2, "inner_steps": 2, "step_size": 0.1} | options
    return train(rows, options=Options(**options), model=model, test=test)


def notes(run):
    return " ".join(run.summary["notes"])


def test_a_closure_over_the_original_parameters_is_refused():
    module = network()
    original = module[0].forward
    module[0].forward = lambda inputs: original(inputs)
    with pytest.raises(InputError, match=r"uses the original's 0\.weight"):
        fit(module)


def test_parameters_that_cannot_be_trained_get_a_note():
    module = network()
    module.register_parameter("spare", nn.Parameter(torch.ones(2).double()))
    temperature = nn.Parameter(torch.ones(()))
    run = fit(
        TorchModel(module, lambda scores, labels: nn.functional.cross_entropy(scores / temperature, labels), True)
    )
    assert "spare got no gradient" in notes(run) and "parameters that are not the module's" in notes(run)
    assert not fit(network()).summary["notes"]


def test_a_gradient_hook_masks_its_rows():
    module = network()
    module[0].weight.register_hook(lambda gradient: gradient * torch.tensor([[0], [0], [1], [1]]))
    moves = np.abs(fit(module).x[:20] - module[0].weight.detach().numpy().ravel())
    assert moves[:10].max() < 1e-15 and moves[10:].min() > 0


def test_batch_loss_weighs_tokens_and_skips_batches_without_any():
    """Agent 0 has a few labels 0, and agent 1 has 14 times as many labels 1."""
    labels = torch.ones(40, 7, dtype=torch.long)
    labels[:20] = -100
    labels[:10, 0] = 0
    rows = TensorDataset(torch.zeros(40, 7, dtype=torch.long), labels)

    def batch_loss(module, batch):
        return nn.functional.cross_entropy(module(batch[0]).transpose(1, 2), batch[1])

    model = TorchModel(nn.Embedding(1, 2).double(), batch_loss=batch_loss)
    run = fit(model, rows, partition="contiguous", batch_size=2, step_size=1.0, outer_loops=40)
    assert model.load(run).weight.softmax(1)[0, 1].item() == pytest.approx(14 / 15, abs=1e-3)
    assert run.summary["loss"] == pytest.approx(batch_loss(model.module, rows.tensors).item())


def test_a_run_that_nan_batches_keep_at_its_start_says_so():
    def batch_loss(module, batch):
        loss = nn.functional.cross_entropy(module(batch[0]), batch[1])
        return loss * np.nan if module.training and len(batch[1]) == 3 else loss

    assert "learned next to nothing" in notes(
        fit(TorchModel(network(), batch_loss=batch_loss), batch_size=3, guard=True, outer_loops=8)
    )


def test_whole_number_labels_that_move_get_a_note():
    assert "If -1 marks rows without a label" in notes(
        fit(network(), TensorDataset(torch.tensor(X), torch.tensor(Y - 1)))
    )


def test_a_resumed_run_refuses_another_loss_and_other_frozen_parts(tmp_path):
    fit(network(), out=tmp_path)
    with pytest.raises(InputError, match="the loss was cross_entropy, and is now MultiMarginLoss"):
        fit(TorchModel(network(), nn.MultiMarginLoss()), out=tmp_path, resume=True)
    module = network()
    module[0].requires_grad_(False)
    with pytest.raises(InputError, match="frozen or unfrozen since"):
        fit(module, out=tmp_path, resume=True)


def test_a_random_collate_gets_a_note():
    def noisy(items):
        inputs, labels = torch.utils.data.default_collate(items)
        return inputs + torch.randn(()), labels

    assert "`collate` draws random numbers" in notes(fit(TorchModel(network(), collate=noisy)))


def test_test_rows_that_do_not_fit_are_refused_at_once_and_nan_is_never_a_class():
    with pytest.raises(InputError, match="fails on the test rows"):
        fit(network(), test=TensorDataset(torch.zeros(4, 6), torch.tensor(Y[:4])), monitor="off")
    spoiled = TensorDataset(torch.full((4, 5), np.nan), torch.tensor(Y[:4]))
    run = fit(network(), test=spoiled)
    assert "the test loss is not finite" in notes(run)
    with pytest.raises(InputError, match="gives NaN"):
        run.predict(spoiled)
