"""Outputs that are not what the loss takes them for. The reference is the module without its last layer."""

from functools import cache

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, load_run, train
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
TorchModel = destress_mpi.TorchModel
X, Y = classification(20)
SHORT = {"outer_loops": 1, "inner_steps": 2, "step_size": 0.3}


def ending_in(last, outputs):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, outputs), last)


@cache
def on_scores(outputs):
    loss = nn.BCEWithLogitsLoss() if outputs == 1 else None
    return train(X, Y, Options(**SHORT), model=TorchModel(ending_in(nn.Identity(), outputs), loss))


class SoftmaxInEval(nn.Module):
    def forward(self, scores):
        return scores if self.training else scores.softmax(1)


def own_binary(chances, labels):
    return nn.functional.binary_cross_entropy(chances[:, 0], labels.double())


@pytest.mark.parametrize(
    ("last", "outputs", "loss", "note"),
    [
        (nn.Softmax(1), 2, None, "are probabilities, which cross_entropy does not take"),
        (nn.Softmax(1), 2, nn.NLLLoss(), "are probabilities, which NLLLoss does not take"),
        (nn.Sigmoid(), 2, None, "gets their logit"),
        (nn.Identity(), 2, nn.NLLLoss(), "are scores"),
        (SoftmaxInEval(), 2, None, "in eval() are probabilities"),
        (nn.Sequential(nn.Sigmoid(), nn.Flatten(0)), 1, nn.BCEWithLogitsLoss(), "gets their logit"),
        (nn.LogSigmoid(), 1, nn.BCELoss(), "are log-probabilities"),
        (nn.Sigmoid(), 1, own_binary, "Predictions take them as such"),
        (nn.LogSoftmax(1), 2, None, None),
    ],
)
def test_these_train_and_predict_as_scores_do(last, outputs, loss, note):
    run = train(X, Y, Options(**SHORT), model=TorchModel(ending_in(last, outputs), loss, classifies=True))
    expected = on_scores(outputs)
    np.testing.assert_allclose(run.probabilities(X), expected.probabilities(X), atol=1e-10)
    np.testing.assert_array_equal(run.predict(X), expected.predict(X))
    assert run.summary["loss"] == pytest.approx(expected.summary["loss"])
    assert [note in text for text in run.summary["notes"]] == ([True] if note else [])


def test_a_stored_run_gives_the_module_s_own_probabilities_for_each_pixel(tmp_path):
    images = X.reshape(5, 4, 5)
    module = nn.Sequential(nn.Conv1d(4, 3, 1), nn.Softmax(1)).double()
    train(images, images[:, :3].argmax(axis=1), Options(**SHORT, out=tmp_path), model=module)
    run = load_run(tmp_path, module)
    expected = TorchModel(module).load(run)(torch.tensor(images)).detach().movedim(1, -1)
    np.testing.assert_allclose(run.probabilities(images), expected, atol=1e-12)


def test_scores_are_refused_as_probabilities_even_if_they_start_like_some():
    module = nn.Linear(5, 1)
    nn.init.zeros_(module.weight)
    nn.init.constant_(module.bias, 0.5)
    with pytest.raises(InputError, match=r"BCELoss needs probabilities.*BCEWithLogitsLoss"):
        train(X, Y, Options(**SHORT), model=TorchModel(module, nn.BCELoss()))


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, scores):
        return self.function(scores)


@pytest.mark.parametrize(
    ("function", "outputs", "loss", "note"),
    [
        (lambda scores: 1 / (1 + torch.exp(-scores)), 1, nn.BCEWithLogitsLoss(), "stay between 0 and 1"),
        (lambda scores: (scores.tanh() + 1) / 2, 2, None, "stay between 0 and 1"),
        (lambda scores: scores.softmax(1) + 1e-4, 2, None, "gets their log"),
        (lambda scores: (scores.softmax(1) + 1e-4).log(), 2, nn.NLLLoss(), None),
        (lambda scores: scores.clamp(0.01, 0.99), 1, nn.BCELoss(), None),
        (lambda scores: (scores / 10).relu(), 2, None, None),
    ],
)
def test_outputs_are_known_by_their_values_where_their_last_step_says_nothing(function, outputs, loss, note):
    run = train(X, Y, Options(**SHORT), model=TorchModel(ending_in(Applying(function), outputs), loss))
    assert [note in text for text in run.summary["notes"]] == ([True] if note else [])


def test_log_probabilities_that_do_not_sum_to_one_are_normalised():
    module = ending_in(nn.LogSigmoid(), 2)
    runs = [train(X, Y, Options(**SHORT), model=TorchModel(module, loss)) for loss in (nn.NLLLoss(), None)]
    np.testing.assert_allclose(runs[0].x, runs[1].x, atol=1e-12)
    assert "gets their log_softmax" in runs[0].summary["notes"][0]


def test_rates_are_not_taken_for_their_logarithms():
    counts = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2 + 1))
    module = ending_in(nn.Softplus(), 1)
    run, expected = (
        train(X, counts, Options(**SHORT, task="regression"), model=TorchModel(module, loss))
        for loss in (nn.PoissonNLLLoss(), nn.PoissonNLLLoss(log_input=False, eps=0))
    )
    np.testing.assert_allclose(run.predict(X), expected.predict(X), atol=1e-10)
    assert "are positive numbers" in run.summary["notes"][0]


@pytest.mark.parametrize(("last", "noted"), [(nn.Identity(), True), (nn.Softmax(1), True), (nn.LogSoftmax(1), False)])
def test_a_divergence_wants_log_probabilities(last, noted):
    model = TorchModel(ending_in(last, 2), nn.KLDivLoss(reduction="batchmean"), classifies=False)
    run = train(X, np.eye(2)[Y] * 0.8 + 0.1, Options(**SHORT), model=model)
    assert any("takes log-probabilities" in note for note in run.summary["notes"]) == noted
