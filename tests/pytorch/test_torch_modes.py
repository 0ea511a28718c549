"""Modules that restrict how they are run. The reference is a module that computes the same, and does not."""

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, train
from tests.support.problems import classification
from tests.support.ranks import from_all

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from torch.utils.checkpoint import CheckpointFunction  # noqa: E402

pytestmark = [pytest.mark.filterwarnings(f"ignore::{kind}") for kind in ("DeprecationWarning", "FutureWarning")]
nn = torch.nn
TorchModel = destress_mpi.TorchModel
X, Y = classification(12, classes=3)
ROWS = torch.utils.data.TensorDataset(torch.tensor(X), torch.tensor(Y))
SHORT = Options(agents=2, outer_loops=1, inner_steps=2, step_size=0.1)


def fit(model, rows=ROWS):
    return train(rows, options=SHORT, model=model, test=rows)


def assert_alike(run, expected):
    np.testing.assert_allclose(run.x, expected.x, atol=1e-12)
    for name in ("loss", "test_loss", "grad_norm_sq"):
        assert run.summary[name] == pytest.approx(expected.summary[name])


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Dropout(0.3), nn.Linear(4, 3)).double()


@pytest.fixture(scope="module")
def plain():
    return fit(network())


def test_a_module_with_a_loss_only_in_training_is_scored_without_its_dropout(plain):
    def batch_loss(module, batch):
        if not module.training:
            return [{"boxes": None}]
        return nn.functional.cross_entropy(module(batch[0]), batch[1])

    run = fit(TorchModel(network(), batch_loss=batch_loss))
    assert_alike(run, plain)
    assert "scored in training mode" in run.summary["notes"][0]


class Recurrent(nn.Module):
    """It has cuDNN's rule: no backward pass through a recurrent layer that ran in eval()."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell = nn.GRU(1, 3, num_layers=2, dropout=0.5, batch_first=True).double()

    def forward(self, rows):
        outputs, _ = self.cell(rows[:, :, None])
        if outputs.requires_grad and not self.cell.training:
            outputs.register_hook(lambda _: pytest.fail("a backward pass in eval()"))
        return outputs[:, -1]


def test_a_recurrent_layer_is_scored_in_training_mode_without_its_dropout():
    model = TorchModel(Recurrent())
    run = fit(model)
    with torch.no_grad():
        expected = nn.functional.cross_entropy(model.load(run).eval()(ROWS.tensors[0]), ROWS.tensors[1])
    assert run.summary["loss"] == pytest.approx(expected.item())
    assert not run.summary["notes"]
    without_dropout = Recurrent()
    without_dropout.cell.eval()
    assert np.abs(fit(without_dropout).x - run.x).max() > 1e-4


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_torchscript_trains_as_its_source_does(plain):
    with_a_part = network()
    with_a_part[0] = torch.jit.trace(with_a_part[0], ROWS.tensors[0])
    for module in (torch.jit.script(network()), with_a_part):
        model = TorchModel(module)
        run = fit(model)
        assert_alike(run, plain)
        scores = model.load(run).eval()(ROWS.tensors[0]).detach()
        np.testing.assert_allclose(scores.softmax(1), plain.probabilities(ROWS), atol=1e-12)
        assert not run.summary["notes"]
    with pytest.raises(InputError, match=r"TorchScript.*call eval\(\) before tracing"):
        fit(torch.jit.trace(network(), ROWS.tensors[0], check_trace=False))


class Through(nn.Module):
    """A linear layer after one that takes each row as a sequence of one step."""

    def __init__(self, layer, arguments=1):
        super().__init__()
        self.layer = layer
        self.arguments = arguments
        self.head = nn.Linear(5, 3)

    def forward(self, rows):
        more = {"need_weights": False} if self.arguments > 1 else {}
        outputs = self.layer(*[rows[None]] * self.arguments, **more)
        return self.head(outputs[0].reshape(-1, 5))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda rate: Through(nn.Sequential(nn.Linear(5, 5), nn.Dropout(rate, inplace=True))),
        lambda rate: Through(nn.AlphaDropout(rate)),
        lambda rate: Through(nn.LSTM(5, 5, 2, dropout=rate)),
        lambda rate: Through(nn.MultiheadAttention(5, 1, rate), arguments=3),
    ],
)
def test_a_trace_is_refused_if_and_only_if_it_always_drops(make):
    def traced(module):
        return torch.jit.trace(module.double(), ROWS.tensors[0], check_trace=False)

    with pytest.raises(InputError, match="fixed in training mode"):
        fit(traced(make(0.5)))
    for module in (make(0.5).eval(), make(0.0)):
        assert fit(traced(module)).status == "completed"


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_a_reentrant_checkpoint_has_the_same_gradient(plain):
    class Checkpointed(nn.Sequential):
        def forward(self, rows):
            hidden = self[1](self[0](rows))
            return CheckpointFunction.apply(lambda kept: self[3](self[2](kept)), True, hidden)

    run = fit(Checkpointed(*network()))
    assert_alike(run, plain)
    assert not run.summary["notes"]


def test_an_embedding_with_a_forward_of_its_own_gets_what_it_is_given():
    class Positions(nn.Embedding):
        def forward(self, rows):
            return rows @ super().forward(torch.arange(rows.shape[1]))

    positions = Positions(5, 3).double()
    linear = nn.Linear(5, 3, bias=False).double()
    linear.weight.data = positions.weight.data.T.clone()
    assert fit(positions).summary["loss"] == pytest.approx(fit(linear).summary["loss"])


@pytest.mark.parametrize(
    ("variables", "index"),
    [({}, 0), ({"SLURM_LOCALID": "6"}, 2), ({"SLURM_LOCALID": "0", "MPI_LOCALRANKID": "3"}, 3)],
)
def test_the_ranks_of_a_host_take_its_gpus_in_turn(monkeypatch, variables, index):
    monkeypatch.setattr("os.environ", variables)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert destress_mpi.local_device() == torch.device("cpu")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert destress_mpi.local_device() == torch.device("cuda", index)


@pytest.mark.mpi(min_size=2)
def test_the_launcher_tells_each_rank_its_place_on_the_host(comm, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: comm.size)
    assert sorted(from_all(comm, destress_mpi.local_device().index)) == list(range(comm.size))
