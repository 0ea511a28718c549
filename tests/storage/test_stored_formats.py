"""Files that a release wrote must open in every later one. Never regenerate what is in fixtures/."""

import json
import shutil

import numpy as np
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support import jobs

FIXTURES = jobs.ROOT / "tests/fixtures/format-1"


def test_a_version_1_model_predicts():
    run = load_run(FIXTURES / "run")
    assert run.predict([[1.0, "red"], [9.0, "blue"]]).tolist() == ["small", "large"]
    assert run.metrics["outer"].tolist() == [0, 1, 2, 3]


def test_a_version_1_run_resumes_from_its_data_file(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    resumed = jobs.run(2, "--resume", "--out", "run", "--outer-loops", 6, cwd=tmp_path)
    assert "resuming after outer loop 3" in resumed.output
    words = ["--data", "data.h5", "--model", "logistic", "--momentum", 0.5, "--outer-loops", 6, "--out", "fresh"]
    chosen = load_run(tmp_path / "run").summary["options"]
    words += [f"--{name.replace('_', '-')}={chosen[name]}" for name in ("step_size", "batch_size", "inner_steps")]
    jobs.run(2, *words, cwd=tmp_path)
    np.testing.assert_allclose(load_run(tmp_path / "run").x, load_run(tmp_path / "fresh").x, atol=1e-12)


def test_a_later_version_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="format version 99"):
        load_run(tmp_path)


@pytest.mark.parametrize(("name", "budget"), [("sites", "--outer-loops=8"), ("pilots", "--max-rounds=900")])
def test_a_version_1_run_goes_on_from_raw_files_as_its_release_would(tmp_path, name, budget):
    """The sites' files have an index, percentages and a shared test file, all of which are now read otherwise."""
    shutil.copytree(FIXTURES / "raw", tmp_path, dirs_exist_ok=True)
    assert "resuming after" in jobs.run(None, "--resume", "--out", name, budget, cwd=tmp_path).output
    expected = json.loads((tmp_path / "extended.json").read_text())[name]
    run = load_run(tmp_path / name)
    np.testing.assert_allclose(run.x, expected["x"], rtol=0, atol=1e-10)
    assert (run.summary["rounds"], run.summary["gradients"]) == (expected["rounds"], expected["gradients"])


FORMAT_2 = jobs.ROOT / "tests/fixtures/format-2"
FINISHED = json.loads((FORMAT_2 / "finished.json").read_text())  # how each run ended when that release went on


@pytest.fixture
def version_2(tmp_path, monkeypatch):
    """Runs that were stopped after 4 of their 8 outer loops."""
    shutil.copytree(FORMAT_2, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", FINISHED)
def test_a_version_2_model_predicts(name):
    run = load_run(FORMAT_2 / name)
    assert run.predict([[-2.0, 2.0, -1.0, "blue"], [2.0, -2.0, 1.0, "red"]]).tolist() == ["small", "large"]
    assert run.metrics["outer"].tolist() == [0, 1, 2, 3, 4]


def test_corrected_steering_takes_over_a_version_2_run(version_2):
    """That release's guard went back for no good reason in this run's second half."""
    summary = train(options=Options(out="sparse", resume=True)).summary
    assert summary["rounds"] == FINISHED["sparse"]["rounds"]
    assert summary["loss"] < FINISHED["sparse"]["loss"]


@pytest.mark.parametrize("name", [name for name in FINISHED if name != "sparse"])
def test_a_version_2_run_goes_on_as_its_release_would(version_2, name):
    run = train(options=Options(out=name, resume=True))
    np.testing.assert_allclose(run.x, FINISHED[name]["x"], rtol=0, atol=1e-9)
    assert run.summary["rounds"] == FINISHED[name]["rounds"]


def test_a_later_switch_may_be_given_as_off(version_2):
    assert train(options=Options(out="sparse", resume=True, overlap=False)).status == "completed"
    with pytest.raises(InputError, match="--overlap was not set and is now on"):
        train(options=Options(out="sparse", resume=True, overlap=True))


def test_the_command_that_began_a_dsgt_run_resumes_it_as_diging(version_2):
    options = Options(algorithm="dsgt", out="dsgt", resume=True)
    train(options=options, callback=lambda progress: progress.outer == 6)
    run = train(options=options)
    assert run.summary["options"]["algorithm"] == "diging"
    np.testing.assert_allclose(run.x, FINISHED["dsgt"]["x"], rtol=0, atol=1e-9)


def test_a_base_run_keeps_its_longer_cycle_through_two_resumes_and_on_other_ranks(version_2):
    train(options=Options(topology="base:1", out="base", resume=True), callback=lambda progress: progress.outer == 6)
    assert "a cycle of 9 rounds" in jobs.run(2, "--topology", "base:1", "--out", "base", "--resume", cwd=".").output
    run = load_run("base")
    np.testing.assert_allclose(run.x, FINISHED["base"]["x"], rtol=0, atol=1e-9)
    assert run.summary["rounds"] == FINISHED["base"]["rounds"]


@pytest.mark.parametrize("name", ["base", "beer", "dsgt", "push-pull", "quasi-newton"])
def test_a_version_2_run_goes_on_without_an_agent(version_2, name):
    before = load_run(name).summary
    run = train(options=Options(out=name, resume=True, absent="0"))
    assert run.summary["attendance"] == [{"after_outer_loop": 4, "absent": [0]}]
    assert run.summary["rows"] < before["rows"] and run.summary["test_rows"] == before["test_rows"]
    assert (np.diff(run.metrics["gradients"]) > 0).all() and len(run.metrics["outer"]) == 9
    assert train(options=Options(out=name, resume=True, absent="none", outer_loops=9)).summary["rows"] == before["rows"]


def test_a_version_1_run_of_sites_needs_its_model_to_go_on_without_one(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "raw", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s0.csv").unlink()
    options = Options(out="sites", resume=True, absent="0", outer_loops=8)
    (tmp_path / "sites/model.h5").rename("model.h5")
    with pytest.raises(InputError, match=r"no pooled\.h5 .* Resume it once with all agents"):
        train(options=options)
    (tmp_path / "model.h5").rename("sites/model.h5")
    assert train(options=options).summary["outer_loops"] == 8


LATER = {version: jobs.ROOT / f"tests/fixtures/format-{version}" for version in (3, 4)}
RELEASED = {version: json.loads((folder / "finished.json").read_text()) for version, folder in LATER.items()}
STORED = [(version, name) for version, runs in RELEASED.items() for name in runs]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_later_run_opens_and_goes_on_as_its_release_would(tmp_path, monkeypatch, version, name):
    shutil.copytree(LATER[version], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    stored = load_run(name)
    assert stored.metrics["outer"].tolist() == [0, 1, 2, 3, 4]
    assert stored.predict([[-2.0, 2.0, -1.0, "blue"], [2.0, -2.0, 1.0, "red"]]).tolist() == ["small", "large"]
    options = Options(out=name, resume=True)
    expected = RELEASED[version][name]
    if name == "bytes":
        # Its 101 loops of orthogonal steps magnify rounding, which differs from one kind of processor to the next.
        early = train(options=options, callback=lambda progress: progress.outer == 8)
        released = json.loads((tmp_path / "bytes-after-8-loops.json").read_text())
        np.testing.assert_allclose(early.x, released, rtol=0, atol=1e-9)
        run = train(options=options)
        np.testing.assert_allclose(run.x, expected["x"], rtol=0, atol=0.1)
    else:
        run = train(options=options)
        np.testing.assert_allclose(run.x, expected["x"], rtol=0, atol=1e-9)
    assert run.summary["rounds"] == expected["rounds"]
    assert run.summary["setup_rounds"] == expected["setup_rounds"]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_later_run_goes_on_without_an_agent(tmp_path, monkeypatch, version, name):
    shutil.copytree(LATER[version], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    run = train(options=Options(out=name, resume=True, absent="1"))
    assert (run.status, run.summary["absent"]) == ("completed", [1])
    assert run.summary["rows"] == 2 * load_run(LATER[version] / name).summary["rows"] // 3
    if name != "bytes":  # that long run overfits the rows that are left
        assert run.predict([[-2.0, 2.0, -1.0, "blue"], [2.0, -2.0, 1.0, "red"]]).tolist() == ["small", "large"]
