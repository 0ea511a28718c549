"""A signal stops a call of `train`, and then takes its course in the script that made the call."""

import os
import signal

import pytest

from destress_mpi import Options, train
from tests.support import jobs
from tests.support.problems import classification
from tests.support.sampling import covering

SWEEP = """
import os, signal
from destress_mpi import Options, train
from destress_mpi.runtime.launcher import launch
from tests.support.problems import classification
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with it ignored
def send(progress):
    if progress.outer == 2 and launch().rank == {last_rank}:
        os.kill(os.getpid(), {number:d})
for name in ("first", "second"):
    options = Options(model="logistic", weights="metropolis", outer_loops=9, out=name)
    train(*classification(40), options, callback=send)
"""


@pytest.mark.parametrize(("number", "ranks"), covering([signal.SIGTERM, signal.SIGINT], [None, 2]))
def test_a_script_of_many_runs_ends_after_a_checkpoint(tmp_path, number, ranks):
    script = SWEEP.format(number=number, last_rank=(ranks or 1) - 1)
    with jobs.Job(jobs.on_ranks(ranks, "-c", script), cwd=tmp_path) as job:
        code = job.wait(60).code
    assert code != 0, job.output
    if not ranks:  # a launcher has exit codes of its own
        assert code == -number, job.output
    assert jobs.summary(tmp_path / "first")["status"] == "interrupted"
    assert len(list(tmp_path.glob("first/checkpoints/00000003/rank-*.npz"))) == (ranks or 1)
    assert not (tmp_path / "second").exists()


def signalled_run(comm, number, at_loop):
    def send(progress):
        if progress.outer == at_loop and comm.rank == comm.size - 1:
            os.kill(os.getpid(), number)

    return train(*classification(40), Options(model="logistic", outer_loops=5), callback=send)


@pytest.mark.parametrize("_", ["alone", pytest.param("on ranks", marks=pytest.mark.mpi(min_size=2))])
@pytest.mark.parametrize(("at_loop", "status"), [(1, "interrupted"), (5, "completed")])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_the_programs_own_handler_runs_once_on_every_rank(comm, number, at_loop, status, _):
    handled = []
    before = signal.signal(number, lambda received, _: handled.append(received))
    try:
        assert signalled_run(comm, number, at_loop).status == status
    finally:
        signal.signal(number, before)
    assert handled == [number]


def test_sigusr1_without_a_handler_only_stops_the_run(comm):
    assert signalled_run(comm, signal.SIGUSR1, 1).status == "interrupted"


def test_a_signal_to_one_group_stops_a_whole_comparison(tmp_path):
    study = 'methods = ["dsgd", "destress"]\nseeds = 5000\nagents = 2\nmodel = "softmax"\nouter_loops = 2'
    (tmp_path / "study.toml").write_text(f'{study}\nweights = "metropolis"')
    with jobs.start(2, "compare", "study.toml", "-o", "out", "--groups", 2, cwd=tmp_path) as job:
        jobs.eventually(lambda: "seed 1:" in job.output)
        os.kill(job.ranks()[1], signal.SIGTERM)
        assert job.wait(30).code == 75, job.output
    assert len(job.errors) == 1
    assert "The same command goes on" in job.errors[0]
