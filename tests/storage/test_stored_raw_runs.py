"""Runs of format version 2 on raw files that are now read otherwise. Never regenerate what is in fixtures/."""

import json
import shutil

import numpy as np
import pytest

from destress_mpi import Options, train
from tests.support import jobs

FIXTURES = jobs.ROOT / "tests/fixtures/format-2/raw"
# For each run: the options that began it, and what that release gave for 6 outer loops, resumed after the third.
RUNS = json.loads((FIXTURES / "runs.json").read_text())


@pytest.fixture(autouse=True)
def in_copy(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RUNS)
def test_it_goes_on_as_its_release_would(name):
    train(options=Options(out=name, resume=True, outer_loops=6), callback=lambda progress: progress.outer == 4)
    run = train(options=Options(**RUNS[name]["options"], out=name, resume=True, outer_loops=6))
    np.testing.assert_allclose(run.x, RUNS[name]["x"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", RUNS)
def test_its_model_predicts_as_it_did(tmp_path, cli, name):
    sheet = ["--sheet", "old"] if name == "hidden-sheet" else []
    cli("predict", name, RUNS[name]["options"]["data"], *sheet, "-o", "out.csv")
    found = np.loadtxt("out.csv", str, delimiter=",", skiprows=1, usecols=0)
    assert found.tolist() == RUNS[name]["predictions"]
