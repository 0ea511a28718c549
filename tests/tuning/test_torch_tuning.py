"""--tune on torch modules: few gradients, a trained start, batch normalisation and large models."""

import numpy as np
import pytest

from destress_mpi import Options, train
from destress_mpi.training import plan
from tests.support.problems import classification

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
nn = torch.nn
X, Y = classification(1500, features=10, classes=4)


def network(*middle, width=64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(10, width), *middle, nn.ReLU(), nn.Linear(width, 4)).double()


def test_few_gradients_go_into_many_small_steps():
    summary = train(X, Y, Options(agents=4, tune=True, max_gradients=800), model=network()).summary
    options = summary["options"]
    assert (options["inner_steps"], options["large_batch"]) == (1, 16)
    assert summary["outer_loops"] * options["repeats"] >= 45 and summary["gradients"] <= 800


def test_a_trained_start_is_not_wrecked_by_a_few_rows():
    labels = X[:, :4].argmax(axis=1)
    module = network()
    for _ in range(100):  # torch.optim would take a second to import
        loss = nn.functional.cross_entropy(module(torch.tensor(X[:900])), torch.tensor(labels[:900]))
        for weights, gradient in zip(module.parameters(), torch.autograd.grad(loss, module.parameters()), strict=True):
            weights.data -= gradient
    before = (module(torch.tensor(X[1000:])).argmax(1).numpy() == labels[1000:]).mean()

    def tuned(start, **options):
        options = Options(**{"agents": 2, "tune": True, "outer_loops": 25} | options)
        return train(X[900:924], labels[900:924], options, model=start, test=(X[1000:], labels[1000:])).summary

    careful = tuned(module)
    assert tuned(module, step_size=0.05)["test_accuracy"] < before - 0.04 < careful["test_accuracy"]
    assert any("trained already" in note for note in careful["notes"])
    assert tuned(network(), outer_loops=1)["options"]["step_size"] == 0.05


def test_a_trained_backbone_under_a_new_head_gets_a_short_step():
    def first_step(module):
        return train(X[:24], Y[:24], Options(tune=True, outer_loops=1), model=module).summary["options"]["step_size"]

    normalised = network(nn.BatchNorm1d(64))
    structured = network(nn.Linear(64, 64))
    assert first_step(normalised) == first_step(structured) == 0.05
    for _ in range(50):
        normalised(torch.tensor(X[:8]))
    with torch.no_grad():
        structured[1].weight += 0.04 * torch.outer(torch.randn(64), torch.randn(64))
    assert first_step(normalised) == first_step(structured) == 0.0025


def test_on_unlike_shards_the_pooled_statistics_are_frozen_and_the_run_resumes(tmp_path):
    def fit(folder, stop=None, **more):
        options = Options(agents=4, partition="label", tune=True, outer_loops=12, out=tmp_path / folder, **more)
        module = network(nn.BatchNorm1d(16), width=16)
        return train(X[:240], Y[:240], options, model=module, callback=lambda progress: progress.outer == stop)

    whole = fit("whole")
    assert whole.summary["options"]["freeze_statistics"] == 0.25
    assert whole.summary["loss"] < 0.9 * fit("late", freeze_statistics=0.99).summary["loss"]
    fit("parts", stop=2)
    early = fit("parts", stop=4, resume=True)
    np.testing.assert_allclose(early.statistics, whole.statistics, rtol=1e-3)
    np.testing.assert_array_equal(fit("parts", resume=True).x, whole.x)


def test_with_frozen_statistics_a_step_follows_the_gradient_in_evaluation_mode():
    module = network(nn.BatchNorm1d(8), width=8)
    module(torch.tensor(3 * X + 1))
    options = Options(freeze_statistics=0.0, step_size=0.1, inner_steps=1, outer_loops=1)
    run = train(X, Y, options, model=module)
    nn.functional.cross_entropy(module.eval()(torch.tensor(X)), torch.tensor(Y)).backward()
    expected = torch.cat([(weights - 0.1 * weights.grad).flatten() for weights in module.parameters()])
    np.testing.assert_allclose(run.x, expected.detach(), atol=1e-12)


def test_a_large_model_goes_back_by_starting_anew_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "LARGE_MODEL", 100)

    def fit(folder, stop=None):
        options = Options(agents=3, tune=True, step_size=40.0, outer_loops=14, out=tmp_path / folder, resume=True)
        module = network(width=16)
        return train(X[:240], Y[:240], options, model=module, callback=lambda progress: progress.outer == stop)

    whole = fit("whole")
    assert whole.summary["guard_setbacks"] > 2 and whole.summary["loss"] < 0.8 * whole.metrics["loss"][0]
    fit("parts", stop=2)
    np.testing.assert_array_equal(fit("parts").x, whole.x)
