"""torch Datasets, and arrays with a shape. The reference is the same rows as a flat matrix."""

import csv
import os
import random
import signal

import numpy as np
import pytest

import destress_mpi
from destress_mpi import InputError, Options, load_run, train
from tests.support import crashes, jobs

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from tests.support.datasets import Augmented, Plain, images, network  # noqa: E402

nn = torch.nn
TorchModel = destress_mpi.TorchModel
X, Y = images(60)
FLAT = X.reshape(60, -1)
SHORT = {"agents": 3, "outer_loops": 2, "inner_steps": 2, "batch_size": 5, "step_size": 0.2}
SCORES = ("loss", "train_accuracy", "test_loss", "test_accuracy", "test_balanced_accuracy", "validation_loss")


def assert_alike(run, flat):
    np.testing.assert_allclose(run.x, flat.x, atol=1e-6)
    assert [run.summary[name] for name in SCORES] == pytest.approx([flat.summary[name] for name in SCORES], abs=1e-6)


@pytest.mark.parametrize(
    ("names", "more"),
    [
        ([0, 1, 2], {}),
        (["a", "b", "c"], {"partition": "label"}),
        ([1, 2, 3], {"partition": "dirichlet:1", "validation_fraction": 0.2}),
    ],
)
def test_every_form_trains_as_flat_rows_do(names, more):
    labels = np.array(names)[Y]
    options = Options(**SHORT, **more)
    flat = train(FLAT, labels, Options(**SHORT, **more, dtype="float32"), model=network(), test=(FLAT[:9], labels[:9]))
    test = Plain(X[:9], labels[:9])
    for run in (
        train(Plain(X, labels), options=options, model=network(), test=test),
        train(X, labels, options, model=network(), test=(X[:9], labels[:9])),
    ):
        assert run.summary["options"]["dtype"] == "float32"
        assert_alike(run, flat)
        for rows in (test, X[:9], torch.tensor(X[:9]), torch.utils.data.TensorDataset(torch.tensor(X[:9]))):
            np.testing.assert_array_equal(run.predict(rows), flat.predict(FLAT[:9]))
    np.testing.assert_array_equal(flat.predict(Plain(FLAT, labels)), flat.predict(FLAT))


def test_a_list_has_a_dataset_for_each_agent():
    parts = [slice(10), slice(10, 30), slice(30, 60)]
    each_y = [Y[part] for part in parts]
    flat_rows = ([FLAT[part] for part in parts], each_y)
    flat = train(*flat_rows, Options(**SHORT, dtype="float32"), model=network(), test=flat_rows)
    datasets = [torch.utils.data.TensorDataset(torch.tensor(X[part]), torch.tensor(Y[part])) for part in parts]
    assert_alike(train(datasets, options=Options(**SHORT), model=network(), test=datasets), flat)
    shaped = ([X[part] for part in parts], each_y)
    assert_alike(train(*shaped, Options(**SHORT), model=network(), test=shaped), flat)
    same = train([datasets[0]] * 3, options=Options(**SHORT), model=network())
    assert "the same training rows" in same.summary["notes"][0]


def test_regression_on_a_dataset_has_its_scores():
    values = FLAT[:, :2] + 1
    options = Options(**SHORT, dtype="float32")
    flat = train(FLAT, values, options, model=TorchModel(network(12, 2), nn.MSELoss()), test=(FLAT, values))
    run = train(Plain(X, values), options=options, model=TorchModel(network(12, 2), nn.MSELoss()), test=(X, values))
    assert run.summary["test_r2"] == pytest.approx(flat.summary["test_r2"], abs=1e-6)


def test_batch_loss_takes_any_items_and_may_change_its_batch():
    def batch_loss(module, batch):
        return nn.functional.cross_entropy(module(batch.pop("image")), batch.pop("label"))

    items = [{"image": image, "label": label, "name": "text"} for image, label in zip(X, Y, strict=True)]
    options = Options(**SHORT, partition="label")
    run = train(items, options=options, model=TorchModel(network(), batch_loss=batch_loss), test=items)
    expected = train(X, Y, options, model=network(), test=(X, Y))
    np.testing.assert_allclose(run.x, expected.x, atol=1e-6)
    assert run.summary["test_loss"] == pytest.approx(expected.summary["test_loss"])
    assert run.summary["test_accuracy"] is None
    with pytest.raises(InputError, match=r"load\(run\)"):
        run.predict(items)
    with pytest.raises(InputError, match="batch_loss"):
        train(items, options=options, model=network())


def test_collate_may_make_the_labels():
    def collate(items):
        return torch.tensor(np.stack([item["image"] for item in items])), torch.tensor([item["y"] for item in items])

    items = [{"image": image, "y": label} for image, label in zip(X, Y.tolist(), strict=True)]
    run = train(items, options=Options(**SHORT), model=TorchModel(network(), collate=collate), test=items)
    expected = train(X, Y, Options(**SHORT), model=network(), test=(X, Y))
    assert_alike(run, expected)
    np.testing.assert_array_equal(run.predict(items), expected.predict(X))


def test_both_gradients_of_a_difference_see_one_reading_of_the_batch():
    from destress_mpi.models.local_loss import LocalLoss
    from destress_mpi.pytorch.datasets.items import Items
    from destress_mpi.pytorch.datasets.reader import ItemReader

    dataset = Augmented(X, Y)
    model = TorchModel(network()[:2])
    loss = LocalLoss(model, Items(ItemReader([dataset], seed=0), np.arange(60)), Y)
    x = model.initial(None)
    batch = np.array([4, 9, 2])
    assert not loss.gradient_difference(x, x, batch, noise=5).any()
    assert dataset.reads == [4, 9, 2]
    first, again, other = (loss.loss_and_gradient(x, batch, noise)[0] for noise in (5, 5, 6))
    assert first == again != other


def test_a_label_that_is_drawn_with_its_input_stays_with_it():
    class Flipped(Plain):
        def __getitem__(self, row):
            flipped = random.random() < 0.5
            return torch.full((12,), -1.0 if flipped else 1.0), "flipped" if flipped else "upright"

    run = train(Flipped(X, Y), options=Options(**SHORT | {"outer_loops": 10}), model=network(12, 2))
    assert run.summary["loss"] < 0.05
    assert run.predict(-np.ones((1, 12))).tolist() == ["flipped"]


def test_augmentation_follows_the_seed_with_and_without_workers_and_through_a_resume(tmp_path):
    def fit(**more):
        return train(Augmented(X, Y), options=Options(**SHORT | more), model=network()).x

    module = network()
    states = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate())  # noqa: NPY002
    whole = train(Augmented(X, Y), options=Options(**SHORT), model=module).x
    assert states == (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate())  # noqa: NPY002
    fit(outer_loops=1, out=tmp_path)
    np.testing.assert_array_equal(fit(out=tmp_path, resume=True, workers=2), whole)
    assert not np.array_equal(fit(seed=1), whole)
    with pytest.raises(InputError, match="the data changed"):
        train(Augmented(X + 1, Y), options=Options(out=tmp_path, resume=True), model=network())


def test_a_generator_of_its_own_is_noted_and_does_not_prevent_a_resume(tmp_path):
    class Unseeded(Plain):
        def __getitem__(self, row):
            return X[row] + np.random.default_rng().normal(), Y[row]

    for loops in (1, 2):
        options = Options(**SHORT | {"outer_loops": loops}, out=tmp_path, resume=True)
        run = train(Unseeded(X, Y), options=options, model=network())
    assert "cannot be repeated" in run.summary["notes"][0]
    assert run.summary["outer_loops"] == 2


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(Plain(X, Y))


@pytest.mark.parametrize(
    ("data", "more", "message"),
    [
        (Stream(), {}, "Stream is an IterableDataset.*map-style"),
        (torch.utils.data.DataLoader(Plain(X, Y)), {}, "the DataLoader's `dataset`"),
        (Plain(X[:50], Y), {}, "reading item .* of Plain failed with IndexError"),
        (Plain(X[:50], Y), {"workers": 1}, "reading item .* of Plain failed with IndexError"),
        (Plain(X, Y[:0]), {}, "no rows"),
        ([Plain(X, Y)] * 2, {}, "needs 3 entries"),
        (Plain(X, Y), {"scale": "standard"}, "--scale .* does not apply to a Dataset"),
        (Plain(X[..., :2], Y), {}, "shapes cannot be multiplied.*batch_loss"),
    ],
)
def test_what_cannot_be_trained_on_is_named(data, more, message):
    with pytest.raises(InputError, match=message):
        train(data, options=Options(**SHORT, **more), model=network())


def test_a_dataset_needs_a_module():
    with pytest.raises(InputError, match="needs a torch module"):
        train(Plain(X, Y))
    with pytest.raises(InputError, match="options=options"):
        train(Plain(X, Y), Options(), model=network())


FACTORIES = {"data": "tests.support.datasets:shares", "model": "tests.support.datasets:network"}


def test_factories_train_predict_and_compare(tmp_path, cli):
    run = train(options=Options(**SHORT, **FACTORIES, out=tmp_path / "run"))
    assert (run.summary["rows"], run.summary["test_rows"]) == (120, 30)
    inputs, _ = images(10, seed=1)
    np.savetxt(tmp_path / "rows.csv", inputs.reshape(10, -1), delimiter=",")
    for source in (FACTORIES["data"], tmp_path / "rows.csv"):
        cli("predict", run.folder, source, "-o", tmp_path / "predictions.csv")
        with open(tmp_path / "predictions.csv") as file:
            assert [int(row["prediction"]) for row in csv.DictReader(file)] == run.predict(inputs).tolist()

    from destress_mpi.api import open_carrier
    from destress_mpi.comparison.runner import Runner
    from destress_mpi.comparison.study import read_study
    from destress_mpi.runtime.team import Team

    (tmp_path / "study.toml").write_text('methods = ["destress"]\nseeds = 1')
    study = read_study(tmp_path / "study.toml", SHORT | FACTORIES)
    result = Runner(study, tmp_path, Team(open_carrier(None)), lambda: False, print).complete(study.entries[0])
    np.testing.assert_array_equal(load_run(result.folders[0]).x, run.x)


@pytest.mark.mpi(min_size=2)
def test_datasets_train_alike_on_any_ranks(comm):
    from mpi4py import MPI

    options = Options(**SHORT | {"agents": comm.size}, **FACTORIES)
    apart = train(options=options)
    if comm.rank == 0:
        assert_alike(apart, train(options=options, comm=MPI.COMM_SELF))
    with pytest.raises(InputError, match="reading item"):
        train(Plain(X[:50] if comm.rank == 1 else X, Y), model=network())


@pytest.mark.slow
@crashes.KILLS
def test_a_killed_run_with_augmentation_and_workers_resumes_to_the_same_bits(tmp_path):
    words = [f"--{name}={value}" for name, value in FACTORIES.items()]
    words += ["--tune", "--outer-loops=40", "--checkpoint-every=1", "--resume"]
    jobs.run(2, *words, "--out", tmp_path / "whole")
    killed = [*words, "--workers=2", "--out", tmp_path / "killed"]
    with jobs.start(2, *killed) as job:
        jobs.eventually(lambda: len(jobs.metric_rows(tmp_path / "killed")) > 5)
        assert len(job.processes()) >= 2 + 4
        os.kill(job.ranks()[1], signal.SIGKILL)
        assert job.wait(10).code != 0
        jobs.eventually(lambda: not job.processes(), 5)
    assert "resuming after" in jobs.run(2, *killed).output
    assert jobs.model_bits(tmp_path / "killed") == jobs.model_bits(tmp_path / "whole")
