"""Runs of torch modules that a release stopped after 4 of their 8 outer loops. Never regenerate them."""

import json
import shutil

import numpy as np
import pytest

import destress_mpi
from destress_mpi import Options, load_run, train
from tests.support import jobs

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from tests.support.stored_modules import RUNS, dataset_runs, rows_and_labels  # noqa: E402

FOLDERS = {version: jobs.ROOT / f"tests/fixtures/format-{version}/torch" for version in (2, 3, 4)}
# What each release predicted with the stored model, and how the run ended when it went on.
RELEASED = {version: json.loads((folder / "finished.json").read_text()) for version, folder in FOLDERS.items()}
STORED = [(version, name) for version, runs in RELEASED.items() for name in runs]


def assert_ends_as_released(run, module, expected):
    """Older releases of torch draw other dropout masks from a seed than the one that made the fixtures."""
    torch.manual_seed(0)
    same_masks = torch.dropout(torch.ones(4, dtype=torch.float64), 0.5, train=True).tolist() == [0, 0, 2, 0]
    if same_masks or not any(isinstance(layer, torch.nn.Dropout) for layer in module.modules()):
        np.testing.assert_allclose(run.x, expected["x"], rtol=0, atol=1e-9)
        assert run.summary["rounds"] == expected["rounds"]
    assert (run.status, run.summary["outer_loops"]) == ("completed", 8)


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_module_predicts_and_loads(version, name):
    make, classes = RUNS[name]
    rows, _ = rows_and_labels(classes)
    expected = RELEASED[version][name]
    run = load_run(FOLDERS[version] / name, make())
    assert run.predict(rows[:12]).tolist() == expected["stored_predictions"]
    np.testing.assert_allclose(run.probabilities(rows[:4]), expected["stored_probabilities"], atol=1e-12)
    module = destress_mpi.TorchModel(make().double()).load(run).eval()
    scores = module(torch.tensor(rows[:4])).detach()[:, : len(run.classes)]
    np.testing.assert_allclose(scores.softmax(1), expected["stored_probabilities"], atol=1e-12)


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_run_goes_on_as_its_release_would_through_two_resumes(tmp_path, version, name):
    make, classes = RUNS[name]
    rows, labels = rows_and_labels(classes)
    expected = RELEASED[version][name]
    shutil.copytree(FOLDERS[version] / name, tmp_path / name)
    options = Options(out=tmp_path / name, resume=True)
    train(rows, labels, options, model=make(), callback=lambda progress: progress.outer == 6)
    run = train(rows, labels, options, model=make())
    assert_ends_as_released(run, make(), expected)
    if expected["statistics"]:
        np.testing.assert_allclose(run.statistics, expected["statistics"], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(load_run(run.folder, make()).probabilities(rows), run.probabilities(rows))


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_run_goes_on_without_an_agent(tmp_path, version, name):
    make, classes = RUNS[name]
    rows, labels = rows_and_labels(classes)
    shutil.copytree(FOLDERS[version] / name, tmp_path / name)
    run = train(rows, labels, Options(out=tmp_path / name, resume=True, absent="0"), model=make())
    assert (run.summary["outer_loops"], run.summary["rows"]) == (8, 2 * len(labels) // 3)


ON_DATASETS = jobs.ROOT / "tests/fixtures/format-4/datasets"
RELEASED_ON_DATASETS = json.loads((ON_DATASETS / "finished.json").read_text())


@pytest.mark.parametrize("name", RELEASED_ON_DATASETS)
def test_a_stored_run_on_a_dataset_goes_on_as_its_release_would(tmp_path, name):
    items, model = dataset_runs()[name]
    expected = RELEASED_ON_DATASETS[name]
    assert load_run(ON_DATASETS / name, model).x.tolist() == expected["stored_x"]
    shutil.copytree(ON_DATASETS / name, tmp_path / name)
    run = train(items, options=Options(out=tmp_path / name, resume=True), model=model)
    assert_ends_as_released(run, model.module, expected)
