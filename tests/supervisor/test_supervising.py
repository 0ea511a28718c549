"""The parts of `launch` that need no ranks."""

import fcntl
import json
import os
import signal
import subprocess
import sys

import pytest

from destress_mpi import InputError, Options, RunError, train
from destress_mpi.runtime import supervision
from destress_mpi.runtime.supervision import REPORT_MARK, Beat, End
from destress_mpi.storage import folder, lease
from destress_mpi.supervisor import holdings, processes
from destress_mpi.supervisor.hosts import task_counts
from destress_mpi.supervisor.keeper import Keeper
from destress_mpi.supervisor.relay import split_reports
from destress_mpi.supervisor.restarts import Restarts, is_final
from destress_mpi.supervisor.stalls import StallDetector
from destress_mpi.training.saving.checkpoint_timer import CheckpointTimer
from tests.support import jobs

needs_proc = pytest.mark.skipif(not processes.PROC.exists(), reason="needs Linux")
WAITING = {"waited": 100.0}


def verdict(first, second, state="busy", silence=0.0, longest_loop=0.1):
    """On two ranks, of which the second has this state, and has been silent for so long."""
    detector = StallDetector(2)
    usual = Beat(0, "p0", 600.0, waited=0.0, idle=0.0, longest_loop=longest_loop, in_loop=True)
    detector.hear(usual._replace(**first), 200.0)
    detector.hear(usual._replace(rank=1, process="p1", **second), 200.0 - silence)
    return detector.verdict({"p0": "busy", "p1": state}, 200.0)


def test_slow_work_is_no_stall():
    assert not verdict(WAITING, {})
    assert not verdict(WAITING, {}, silence=100)  # compiled code, or a machine that is overloaded
    assert not verdict(WAITING, {"idle": 20}, "asleep")
    assert not verdict(WAITING, {"idle": 100, "in_loop": False}, "asleep")  # a checkpoint, or the final scoring
    assert not verdict(WAITING, WAITING, longest_loop=None)  # the first loop
    assert not verdict(WAITING, WAITING, longest_loop=11)
    assert not verdict({}, WAITING | {"idle": 100}, "asleep")


def test_stalls():
    assert verdict(WAITING, WAITING) == "all ranks have waited for each other for 100 s"
    assert verdict(WAITING, {}, "asleep", silence=6) == "rank 1 (p1) is frozen"
    assert verdict(WAITING, {"idle": 31}, "asleep") == "rank 1 (p1) has done nothing for 31 s"


def test_a_process_may_be_stopped_for_a_moment():
    detector = StallDetector(1)
    states = ["stopped", "stopped", "busy", "stopped", "stopped", "stopped"]
    verdicts = [detector.verdict({"p": state}, 2.0 * step) for step, state in enumerate(states)]
    assert verdicts == [None, None, None, None, None, "p is frozen"]


def test_which_endings_are_final():
    for end in (End(0, "completed"), End(2, "InputError"), End(1, "diverged")):
        assert is_final(end, is_restart=True)
    for end in (None, End(1, "stalled"), End(1, "RunError"), End(75, "interrupted"), End(2, "FolderInUseError")):
        assert not is_final(end, is_restart=True)
    assert is_final(End(2, "FolderInUseError"), is_restart=False)


def test_restarts_back_off_until_there_is_progress():
    restarts = Restarts(most=8, newest_checkpoint=0)
    assert [restarts.pause_before_next(newest) for newest in (0, 0, 0, 4, 4, 4, 4, 4)] == [0, 1, 2, 0, 1, 2, 4, 8]
    with pytest.raises(RunError, match="--max-restarts 8"):
        restarts.pause_before_next(9)


def test_reports_are_taken_from_the_output_wherever_it_is_cut():
    content = b"one\n\0\r50%" + REPORT_MARK + b'["End", 75, "interrupted"]\n' + b"\r60% \x1e two\n"
    for cut in range(len(content)):
        first, early, unfinished = split_reports(content[:cut])
        second, late, unfinished = split_reports(unfinished + content[cut:])
        assert (first + second, early + late, unfinished) == (
            b"one\n\r50%\r60% \x1e two\n",
            [End(75, "interrupted")],
            b"",
        )


def interval_after(timer, costs):
    for cost in costs:
        timer.note_checkpoint(-cost, 0.0)
    return next(seconds for seconds in range(1000) if timer.is_due(seconds + 0.5))


def test_the_time_between_checkpoints(monkeypatch):
    assert interval_after(CheckpointTimer.for_job(Options()), [0.2]) == 60
    monkeypatch.setenv(supervision.SETTINGS, json.dumps({"launch_id": "a", "config": {}, "checkpoints_by_cost": True}))
    assert interval_after(CheckpointTimer.for_job(Options()), [0.001]) == 1
    assert interval_after(CheckpointTimer.for_job(Options()), [0.2, 0.2, 9.0]) == 10
    assert interval_after(CheckpointTimer.for_job(Options(checkpoint_seconds=7)), [4.0]) == 7
    monkeypatch.setenv(supervision.SETTINGS, json.dumps({"launch_id": "a", "config": {}, "checkpoints_by_cost": False}))
    assert interval_after(CheckpointTimer.for_job(Options()), [0.2]) == 60


def test_only_a_job_of_the_same_launch_breaks_the_lock_of_a_silent_one(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LOCK_WAIT", 0)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0)
    train(options=Options(agents=2, model="softmax", outer_loops=1, out=tmp_path))
    rows = (tmp_path / folder.METRICS).read_text()
    (tmp_path / lease.OWNER).write_text(json.dumps({"machine": "a lost host", "pid": 1, "launch": "ours"}))

    def open_under(launch_id):
        settings = supervision.Settings(launch_id, {}, True)
        monkeypatch.setenv(supervision.SETTINGS, json.dumps(settings._asdict()))
        folder.RunFolder(str(tmp_path), True).release()

    with open(tmp_path / folder.LOCK, "w") as lock, open(tmp_path / folder.METRICS, "a") as metrics:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="in use by another job"):
            open_under("another")
        open_under("ours")
        metrics.write("a late row")
    assert (tmp_path / folder.METRICS).read_text() == rows


def test_what_a_host_holds(tmp_path):
    train(options=Options(agents=3, model="softmax", outer_loops=2, out=tmp_path / "run"))
    (tmp_path / "run/checkpoints/00000002/rank-1.npz").write_text("damaged")
    (tmp_path / "site-1.csv").touch()
    run = holdings.recorded_run(tmp_path / "run")
    assert (run.agents, run.paths["data"], run.absent, run.has_checkpoint) == (3, "digits", [], True)
    held = holdings.holdings(tmp_path / "run", run.id, 3, {"data": f"{tmp_path}/site-{{rank}}.csv"})
    assert held == (run.id, [1], {"00000002": [0, 1, 2]}, [f"{tmp_path}/site-0.csv", None, f"{tmp_path}/site-2.csv"])
    assert holdings.holdings(tmp_path / "run", "another run", 3, run.paths) == (run.id, [0, 1, 2], {}, [None] * 3)


@pytest.mark.parametrize(
    ("paths", "readable"),
    [
        ({"data": "p0/*.parquet"}, [0, 1, 2]),
        ({"data": "p{rank}/*.parquet"}, [0]),
        ({"data": "p{rank}/**/*.parquet"}, [0, 1]),
        ({"data": "p{rank}"}, [0, 1]),
        ({"data": "p*/*.csv"}, []),
        ({"data": "odd[{rank}].csv"}, [1]),
        ({"data": "package.module:factory"}, [0, 1, 2]),
        ({"data": "digits", "test": None}, [0, 1, 2]),
        ({"data": "p0", "test": "digits"}, []),
        *(({"data": "p0", name: "p{rank}/*.parquet"}, [0]) for name in ("labels", "test", "test_labels")),
    ],
)
def test_every_form_of_data_is_judged(tmp_path, monkeypatch, paths, readable):
    monkeypatch.chdir(tmp_path)
    for name in ("p0/a.parquet", "p1/deep/a.parquet", "p2/.hidden", "odd[1].csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert holdings.holdings(tmp_path / "run", None, 3, paths).readable == readable


@needs_proc
def test_a_keeper_that_hears_nothing_ends_its_own_attempts(tmp_path):
    launch_id = os.urandom(8).hex()
    marks = [f"{launch_id}:1", f"{launch_id}:2", f"another{launch_id}:1"]
    quoting = {**os.environ, "OMPI_ARGV": f"{processes.MARK}={launch_id}:1 python"}
    sleepers = [subprocess.Popen(["sleep", "60"], env=quoting | {processes.MARK: mark}) for mark in marks]
    command = [sys.executable, "-m", "destress_mpi.supervisor.keeper", launch_id]
    try:
        sleepers[0].send_signal(signal.SIGSTOP)
        with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, env=jobs.ENVIRONMENT) as keeper:
            print(json.dumps([0, "begin", {"attempt": 1, "folder": str(tmp_path)}]), file=keeper.stdin)
            print(json.dumps([1, "ping", {"patience": 0.25}]), file=keeper.stdin, flush=True)
            assert keeper.wait(20) == 0
        assert [sleeper.poll() for sleeper in sleepers] == [-signal.SIGKILL, None, None]
    finally:
        for sleeper in sleepers:
            sleeper.kill()
            sleeper.wait()


@needs_proc
def test_only_shared_memory_that_is_new_and_unused_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "SHARED_MEMORY", tmp_path)
    (tmp_path / "mpich_shm_earlier").touch()
    keeper = Keeper(os.urandom(8).hex())
    for name in ("mpich_shm_left", "sm_segment.left", "other"):
        (tmp_path / name).touch()
    with open(tmp_path / "mpich_shm_used", "w"):
        keeper.sweep(1)
    assert {path.name for path in tmp_path.iterdir()} == {"mpich_shm_earlier", "mpich_shm_used", "other"}


def test_slurms_task_counts():
    assert task_counts("2(x3),1,12(x2)") == [2, 2, 2, 1, 12, 12]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-n 0", "-n must be 1 or more"),
        ("-n 1025", "-n must be at most 1,024"),
        ("-np 1000000000", "-n must be at most 1,024"),
        ("-n 2k", "-n must be at most 1,024"),
        ("--max-restarts 100001", "--max-restarts must be at most 100,000"),
        ("--min-agents 8193", "--min-agents must be at most 8,192"),
        ("--wait nan", "--wait must be 0 or more"),
        ("-n 2 --hosts a", "not allowed with"),
        ("-n 2 --data digits", "go after `--`"),
        ("--hosts no-such-file", "no-such-file"),
        ("-n 2 -- --stepsize 1", "did you mean --step-size"),
    ],
)
def test_bad_arguments(cli, monkeypatch, words, message):
    monkeypatch.setenv("MPIRUN", "/nothing/may/start")
    assert message in cli("launch", *words.split(), code=2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["localhost slots=1000000000"], "--hosts hosts, line 1: a host can have at most 1,024 ranks"),
        (["localhost:1000", "localhost max_slots=25"], "line 2: a host can have at most 1,024 ranks"),
        ([f"127.0.0.{number}:1000" for number in range(1, 10)], "line 9: a job can have at most 8,192 ranks"),
        (["localhost:" + "9" * 5000], "line 1: expected"),
    ],
)
def test_too_many_ranks_in_a_host_file(cli, monkeypatch, tmp_path, lines, message):
    monkeypatch.setenv("MPIRUN", "/nothing/may/start")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hosts").write_text("\n".join(lines))
    assert message in cli("launch", "--hosts", "hosts", code=2)


def test_the_supervisor_loads_neither_mpi_nor_numpy():
    script = "import sys, destress_mpi.cli.launch, destress_mpi.supervisor.keeper; print(*sys.modules)"
    loaded = jobs.finish(jobs.Job([sys.executable, "-c", script])).output.split()
    assert "destress_mpi.supervisor.supervisor" in loaded and not {"mpi4py.MPI", "numpy"} & set(loaded)
