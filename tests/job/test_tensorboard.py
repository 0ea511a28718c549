"""--tensorboard, as TensorBoard's own reader sees it."""

import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from destress_mpi import InputError, Options, load_run, train
from tests.support import jobs
from tests.support.problems import classification, write_plain

DATA = classification(60)


def check_events(run, reader=None):
    """Each number of metrics.csv must be there once. A new reader is told to drop no step that repeats."""
    reader = reader or EventAccumulator(str(run.folder), size_guidance={"scalars": 0}, purge_orphaned_data=False)
    reader.Reload()
    measured = {name: column for name, column in run.metrics.items() if name != "outer" and np.isfinite(column).any()}
    assert set(reader.Tags()["scalars"]) == set(measured)
    for name, column in measured.items():
        known = np.isfinite(column)
        events = reader.Scalars(name)
        assert [event.step for event in events] == run.metrics["outer"][known].tolist()
        np.testing.assert_allclose([event.value for event in events], column[known], rtol=1e-6)


def train_in(folder, **options):
    return train(*DATA, Options(agents=3, model="logistic", out=str(folder), **options))


def test_what_the_monitor_skips_is_left_out(tmp_path):
    run = train_in(tmp_path, tensorboard=True, algorithm="dsgd", batch_size=1, inner_steps=1, outer_loops=30)
    assert 0 < np.isnan(run.metrics["grad_norm_sq"]).sum() < 30
    check_events(run)


def test_a_resume_can_turn_it_on_and_off(tmp_path):
    train_in(tmp_path, outer_loops=3)
    assert not list(tmp_path.glob("*tfevents*"))
    check_events(train_in(tmp_path, outer_loops=5, resume=True, tensorboard=True))
    jobs.run(None, "--out", tmp_path / "other", "--outer-loops", 1, "--tensorboard")
    jobs.run(None, "--out", tmp_path / "other", "--outer-loops", 2, "--resume", "--no-tensorboard")
    assert [event.step for event in EventAccumulator(str(tmp_path / "other")).Reload().Scalars("loss")] == [0, 1]


KILLED = """
import os, signal
from destress_mpi import Options, train

def kill_in_loop_7(progress):
    if progress.outer == 7:
        os.kill(os.getpid(), signal.SIGKILL)

options = Options(data="data.h5", agents=3, out="run", outer_loops=10, checkpoint_every=4, tensorboard=True)
train(options=options, callback=kill_in_loop_7)
"""


def test_a_killed_and_resumed_run_has_each_step_once(tmp_path):
    write_plain(tmp_path / "data.h5", *DATA, test=DATA)
    jobs.finish(jobs.Job(jobs.on_ranks(None, "-c", KILLED), cwd=tmp_path), code=-9)
    watching = EventAccumulator(str(tmp_path / "run")).Reload()
    assert [event.step for event in watching.Scalars("loss")] == list(range(8))

    job = jobs.run(2, "--resume", "--out", "run", cwd=tmp_path)
    assert "resuming after outer loop 4" in job.output
    run = load_run(tmp_path / "run")
    assert run.metrics["outer"].tolist() == list(range(11))
    check_events(run)
    check_events(run, watching)


def test_it_needs_a_run_folder():
    with pytest.raises(InputError, match="this run has none"):
        train(*DATA, Options(tensorboard=True))


def test_without_the_extra_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "destress_mpi.storage.events", raising=False)
    monkeypatch.setitem(sys.modules, "tensorboard.compat.proto.event_pb2", None)
    with pytest.raises(InputError, match="pip install tensorboard"):
        train_in(tmp_path / "run", tensorboard=True)
    assert not list(tmp_path.iterdir())
