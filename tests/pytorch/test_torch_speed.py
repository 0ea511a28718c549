"""What makes a torch run faster must leave its result as it is."""

import json

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from destress_mpi import Options, train
from destress_mpi.models.curvature import ITERATIONS

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from destress_mpi.pytorch.datasets.workers import Workers  # noqa: E402
from tests.support.datasets import Augmented, images, network  # noqa: E402

nn = torch.nn
X, Y = images(60)
SHORT = {"agents": 3, "outer_loops": 3, "inner_steps": 3, "batch_size": 5, "large_batch": 12, "step_size": 0.2}


class Convolutional(nn.Module):
    def __init__(self, views):
        super().__init__()
        torch.manual_seed(0)
        self.views = views
        self.layers = nn.Sequential(nn.Conv2d(1, 4, 2), nn.Tanh(), nn.Conv2d(4, 4, 1), nn.MaxPool2d(2, 1))
        self.head = nn.Linear(8, 3)

    def forward(self, inputs):
        features = self.layers(inputs)
        return self.head(features.view(len(inputs), -1) if self.views else features.flatten(1))


def test_channels_go_last_only_where_the_module_bears_it(tmp_path):
    runs = {}
    for views in (False, True):
        module = Convolutional(views)
        runs[views] = train(X, Y, Options(**SHORT, out=tmp_path / str(views)), model=module)
        assert json.loads((runs[views].folder / "run.json").read_text())["module"]["channels_last"] != views
        assert module.layers[2].weight.is_contiguous()
    np.testing.assert_allclose(runs[False].x, runs[True].x, atol=1e-5)


class RarelyViews(Convolutional):
    """In some passes of training, and in scoring all of an agent's rows."""

    def __init__(self, may_view):
        super().__init__(views=False)
        self.may_view = may_view
        self.layers.append(nn.BatchNorm2d(4))

    def forward(self, inputs):
        is_rare = torch.rand(()) < 0.3 if self.training else len(inputs) == len(X) // 3
        self.views = bool(is_rare) and self.may_view
        return super().forward(inputs)


def test_a_branch_that_the_trial_missed_may_view(tmp_path):
    def fit(may_view, folder, **more):
        options = Options(**SHORT, out=tmp_path / folder, resume=True)
        return train(X, Y, options, model=RarelyViews(may_view), test=(X, Y), **more)

    whole = fit(True, "whole")
    assert json.loads((whole.folder / "run.json").read_text())["module"]["channels_last"]
    expected = fit(False, "flattened")
    np.testing.assert_allclose(whole.x, expected.x, atol=1e-4)
    assert whole.summary["test_loss"] == pytest.approx(expected.summary["test_loss"], abs=1e-4)
    fit(True, "parts", callback=lambda progress: progress.outer == 1)
    np.testing.assert_array_equal(fit(True, "parts").x, whole.x)


def test_the_final_scores_take_one_pass_over_the_training_rows():
    rows = []
    module = network()
    module.register_forward_hook(lambda _module, inputs, _output: rows.append(len(inputs[0])))
    options = Options(**SHORT, averaging="rough", monitor="off", max_rounds=1000)
    module = nn.Sequential(module, nn.Linear(3, 300), nn.Linear(300, 3))  # too large for an exact gradient norm
    train(X, Y, options, model=module, callback=lambda _: rows.clear())
    assert sum(rows) == 2 * len(X)  # and one for the gradient


def test_numpy_leaves_the_cores_to_torch():
    def numpys_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["prefix"] == "libscipy_openblas"}

    seen = []
    module = network()
    module.register_forward_hook(lambda *_: seen.append(numpys_threads()))
    with threadpool_limits(2):
        train(X, Y, Options(**SHORT | {"step_size": None, "outer_loops": 1}), model=module)
        assert numpys_threads() == {2}
    probes_of_the_smoothness = SHORT["agents"] * ITERATIONS
    assert seen.count({2}) < probes_of_the_smoothness
    assert seen[-1] == {1}


@pytest.mark.parametrize("options", [{}, {"inner_steps": 1}, {"algorithm": "dsgd"}, {"overlap": True}], ids=str)
def test_workers_have_begun_a_batch_before_it_is_asked_for(monkeypatch, options):
    was_begun = []
    read = Workers.read

    def watched(self, order):
        was_begun.append(order in self._begun)
        return read(self, order)

    def fit(**more):
        settings = Options(**SHORT | options | more, monitor="off")
        return train(Augmented(X, Y), options=settings, model=network(), callback=note)

    def note(progress):
        if progress.outer == 1:
            was_begun.clear()
        if progress.outer == 3:
            in_the_loop[:] = was_begun

    in_the_loop = []
    alone = fit()
    monkeypatch.setattr(Workers, "read", watched)
    np.testing.assert_array_equal(fit(workers=2).x, alone.x)
    assert len(in_the_loop) >= 6 and all(in_the_loop)
