"""The forms that modules take: of outputs, of precision, of device and of size."""

from dataclasses import replace

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, check_gradient, train
from destress_mpi.models.base import Layer
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
TorchModel = destress_mpi.TorchModel
X, Y = classification(60, classes=3)
SHORT = Options(outer_loops=2, inner_steps=2, step_size=0.1)


class Calling(nn.Module):
    """A linear layer, which a function uses."""

    def __init__(self, function, features=5):
        super().__init__()
        torch.manual_seed(0)
        self.function = function
        self.layer = nn.Linear(features, 3)

    def forward(self, inputs):
        return self.function(self.layer, inputs)


@pytest.fixture(scope="module")
def plain():
    return train(X, Y, SHORT, model=Calling(lambda layer, inputs: layer(inputs)))


@pytest.mark.parametrize(
    ("function", "note"),
    [
        (lambda layer, inputs: layer(inputs).squeeze(), None),
        (lambda layer, inputs: {"scores": layer(inputs)}, None),
        (lambda layer, inputs: (layer(inputs), inputs), "of the first alone"),
        (lambda layer, inputs: {"hidden": inputs, "logits": layer(inputs)}, "of 'logits' alone"),
        (lambda layer, inputs: layer(inputs.float()), "the run is in float32"),
        (lambda layer, inputs: layer(inputs.mul_(2) / 2), None),
    ],
)
def test_these_are_the_plain_layer(plain, function, note):
    run = train(X, Y, SHORT, model=Calling(function))
    np.testing.assert_allclose(run.x, plain.x, atol=1e-6)
    assert run.predict(X[:1]).tolist() == plain.predict(X[:1]).tolist()
    assert run.probabilities(X[:1]).shape == (1, 3)
    assert [note in text for text in run.summary["notes"]] == ([True] if note else [])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda layer, inputs: {"a": layer(inputs), "b": inputs}, "none is named 'logits'.*batch_loss"),
        (lambda layer, inputs: layer(inputs).expand(5, -1, -1), "batch_first"),
        (lambda layer, inputs: layer(inputs).detach(), "does not depend on the module's parameters"),
    ],
)
def test_other_outputs_name_the_remedy(function, message):
    with pytest.raises(InputError, match=message):
        train(X, Y, SHORT, model=Calling(function))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("weight_norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_weight_norm(weight_norm):
    module = nn.Sequential(weight_norm(nn.Linear(5, 3)))
    assert check_gradient(module, X, Y) < 1e-6
    model = TorchModel(module)
    run = train(X, Y, SHORT, model=model)
    scores = model.load(run)(torch.tensor(X).float()).detach()
    np.testing.assert_allclose(scores.softmax(1), run.probabilities(X), atol=1e-6)


def test_a_recurrent_layer_with_float32_inputs_trains_in_float32():
    class Recurrent(nn.LSTM):
        def forward(self, rows):
            outputs, _ = super().forward(rows[:, :, None].float())
            return outputs[:, -1]

    assert train(X, Y, SHORT, model=Recurrent(1, 3, batch_first=True)).x.dtype == np.float32


def under_autocast(layer, inputs):
    with torch.autocast("cpu", torch.bfloat16):
        return layer(inputs.float())


def test_half_precision_trains_with_the_smoothness_of_full_precision():
    options = Options(outer_loops=4, inner_steps=4)
    full = train(X, Y, options, model=Calling(lambda layer, inputs: layer(inputs)))
    runs = [
        train(X, Y, options, model=Calling(lambda layer, inputs: layer(inputs)).bfloat16()),
        train(X, Y, options, model=Calling(under_autocast)),
    ]
    with torch.autocast("cpu", torch.bfloat16):
        runs.append(train(X[:, None], Y, options, model=Calling(lambda layer, inputs: layer(inputs[:, 0]))))
    for run in runs:
        assert run.x.dtype == np.float32
        assert run.summary["smoothness"] == pytest.approx(full.summary["smoothness"], rel=0.2)
        assert run.summary["loss"] == pytest.approx(full.summary["loss"], rel=0.1)
        assert (run.predict(X if run is not runs[-1] else X[:, None]) == full.predict(X)).mean() > 0.9


def test_a_module_stays_on_its_device_and_batches_go_to_it(monkeypatch):
    from tests.support import stand_in_device

    def module():
        torch.manual_seed(0)
        layers = nn.Sequential(nn.Flatten(), nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))
        layers[1].bias.requires_grad_(False)
        return layers

    monkeypatch.setattr(torch.Tensor, "to", stand_in_device.to)
    on_device = stand_in_device.moved(module())
    with pytest.raises(RuntimeError, match="same device"):
        on_device(torch.ones(2, 5))
    rows = X[:, None]
    expected = train(rows, Y, SHORT, model=module(), test=(rows, Y))
    model = TorchModel(on_device)
    run = train(rows, Y, SHORT, model=model, test=(rows, Y))
    np.testing.assert_allclose([*run.x, *run.statistics], [*expected.x, *expected.statistics], atol=1e-6)
    np.testing.assert_array_equal(run.predict(rows), expected.predict(rows))
    weight = model.load(run)[4].weight
    assert weight.device == stand_in_device.DEVICE
    np.testing.assert_array_equal(weight.detach().cpu().ravel(), run.x[-15:-3])

    def batch_loss(module, batch):
        return nn.functional.cross_entropy(module(batch[0]), batch[1])

    own_loss = train(rows, Y, SHORT, model=TorchModel(stand_in_device.moved(module()), batch_loss=batch_loss))
    np.testing.assert_allclose(own_loss.x, expected.x, atol=1e-6)


WIDE = 2**15  # features, which make the layer's weights a view of x


def test_large_parameters_are_views_of_x_and_only_during_a_pass():
    from destress_mpi.pytorch.fitting.trial import try_out

    addresses = []

    def noting(layer, inputs):
        addresses.append(layer.weight.data_ptr())
        return layer(inputs)

    module = Calling(noting, WIDE)
    model = TorchModel(module)
    x = model.initial(None)
    rows = np.random.default_rng(0).standard_normal((4, WIDE)).astype(np.float32)
    try_out(model._objective, x, rows, Y[:4])
    addresses.clear()
    _, gradient = model.loss_and_gradient(x, rows, Y[:4])
    assert x.dtype == np.float32
    assert addresses == [x.ctypes.data]
    assert model._objective.working.module.layer.weight.numel() == 0
    nn.functional.cross_entropy(module(torch.tensor(rows)), torch.tensor(Y[:4]).long()).backward()
    np.testing.assert_allclose(gradient[:-3], module.layer.weight.grad.ravel(), atol=1e-6)


def test_a_module_that_writes_to_its_weights_does_not_reach_x():
    def clamping(layer, inputs):
        layer.weight.data.clamp_(-1e-3, 1e-3)
        return layer(inputs)

    module = Calling(clamping, WIDE)
    seen = []
    train(np.ones((6, WIDE)), np.arange(6) % 3, SHORT, model=module, callback=lambda at: seen.append(at.x))
    np.testing.assert_array_equal(seen[0][:-3], module.layer.weight.detach().ravel())


def test_each_parameter_has_its_kind_of_layer():
    module = nn.Sequential(nn.Embedding(7, 4), nn.LayerNorm(4), nn.Conv1d(4, 3, 2))
    scales = Layer(1, 4, kind="vector")
    assert TorchModel(module).layers == [Layer(7, 4, kind="embedding"), scales, scales, Layer(3, 8, bias=True)]


def test_a_run_calls_what_a_subclass_overrides():
    class Doubled(TorchModel):
        def initial(self, rng):
            return np.zeros_like(super().initial(rng))

        def loss_and_gradient(self, *arguments):
            loss, gradient = super().loss_and_gradient(*arguments)
            return 2 * loss, 2 * gradient

        def gradient_difference(self, *arguments):
            return 2 * super().gradient_difference(*arguments)

    module = nn.Linear(5, 3)
    found = train(X, Y, replace(SHORT, step_size=0.05, reg=0), model=Doubled(module))
    nn.init.zeros_(module.weight)
    nn.init.zeros_(module.bias)
    np.testing.assert_allclose(found.x, train(X, Y, replace(SHORT, reg=0), model=module).x, atol=1e-6)
