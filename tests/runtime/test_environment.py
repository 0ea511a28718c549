"""What schedulers, launchers and file systems tell a job, against stand-ins where the real thing is not to be had."""

import fcntl
import json
import os
import shutil
import signal
import sys

import pytest

from destress_mpi import InputError
from destress_mpi.runtime import cgroups
from destress_mpi.runtime.launcher import is_on_one_host, launch
from destress_mpi.runtime.mpi.starting import check_world
from destress_mpi.runtime.threads import Host, own_cores, share_of
from destress_mpi.storage import lease
from destress_mpi.storage.folder import RunFolder
from tests.support import crashes, jobs

NO_WISH = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"))
POOLS = """
import json, threadpoolctl, destress_mpi as d
def show(_):
    print(json.dumps([pool["num_threads"] for pool in threadpoolctl.threadpool_info()]))
d.train(options=d.Options(outer_loops=1, agents=2 * %d + 2, topology="ring"), callback=show)
"""
has_open_mpi = pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Open MPI")


@pytest.mark.parametrize("env", [{}, {"PBS_JOBID": "1.server", "NCPUS": "20", "OMP_NUM_THREADS": "20"}])
@pytest.mark.lengthy
def test_every_library_gets_the_ranks_share_of_threads(env):
    ranks = min(os.cpu_count(), 8)
    job = jobs.finish(jobs.Job(jobs.on_ranks(ranks, "-c", POOLS % ranks), env=NO_WISH | env))
    lines = job.output.replace("][", "]\n[").splitlines()  # the lines of two ranks may run together
    pools = [count for line in lines if line for count in json.loads(line)]
    assert len(pools) >= 2 * ranks
    assert max(pools) <= os.cpu_count() // ranks


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "75000", "cpu,cpuacct/job/cpu.cfs_period_us": "50000"},
        ),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, membership, files):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    assert cgroups.cpu_quota().cores == 1.5
    assert share_of([own_cores()]) == Host(ranks=1, cores=1, threads=1)


@pytest.mark.parametrize("env", [{"PMIX_RANK": "1"}, {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}])
def test_other_launchers_are_recognised(monkeypatch, comm, env):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match="separate job of size 1"):
        check_world()
    assert launch().reports_errors


@has_open_mpi
def test_open_mpi_does_not_spin_on_slots_that_are_no_cores(tmp_path):
    script = """
import os
from destress_mpi.cli.train import join_job
from destress_mpi.runtime.mpi.starting import YIELDING
print(bool(join_job().carrier.waiting.shortest_nap or os.environ.get(YIELDING)))
"""
    ranks = os.cpu_count() + 1
    launcher = f"mpirun.openmpi --allow-run-as-root --bind-to none --host localhost:{ranks} -n {ranks}".split()
    job = jobs.Job([*launcher, sys.executable, "-c", script], env={"MPI4PY_LIBMPI": "libmpi.so.40"})
    assert jobs.finish(job).output.count("True") == ranks


LISTENING = """
import psutil, sys
{start}
def listening(process):
    return {{tuple(each.laddr) for each in process.net_connections() if each.status == "LISTEN"}}
rank = psutil.Process()
own = listening(rank).difference(*map(listening, rank.parents()[:2]))  # it inherits its launcher's
sys.stdout.write(f"outside: {{[address for address, _ in own if address not in ('127.0.0.1', '::1')]}}\\n")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names its loopback device as the settings do")
@pytest.mark.parametrize(
    "start",
    [
        "from destress_mpi.cli.train import join_job; join_job()",
        "from destress_mpi import train",
        "from destress_mpi import DestressClassifier; from mpi4py import MPI",
    ],
)
def test_ranks_on_one_machine_listen_on_no_outside_address(start):
    job = jobs.finish(jobs.Job(jobs.on_ranks(2, "-c", LISTENING.format(start=start))))
    assert job.output.count("outside: []") == 2, job.output


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"PMI_RANK": "0", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}, True),
        ({"PMI_RANK": "0", "PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, False),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, False),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, False),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NUM_NODES": "2"}, False),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}, False),
    ],
)
def test_only_a_job_that_is_known_to_be_on_one_host_is_kept_there(monkeypatch, env, expected):
    monkeypatch.setattr(os, "environ", env)
    assert is_on_one_host() == expected


def test_a_warning_during_the_start_is_not_lost(tmp_path):
    script = f"""
import os, sys
from destress_mpi.cli import main, train
start_mpi = train.start_mpi
def start_and_warn():
    comm = start_mpi()
    os.kill(os.getpid(), {signal.SIGUSR1:d})
    return comm
train.start_mpi = start_and_warn
sys.exit(main.main([]))
"""
    jobs.finish(jobs.Job(jobs.on_ranks(2, "-c", script), cwd=tmp_path), code=75)


def test_each_task_does_its_own_subcommand(tmp_path):
    for rank in range(2):
        (tmp_path / f"s{rank}.csv").write_text("1,0\n2,1\n" * (rank + 1))
    prepare = f"{sys.executable} -m destress_mpi prepare"
    script = f"n=${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}}; {prepare} s$n.csv -o s$n.h5 && {prepare} s1.csv -o same.h5"
    jobs.finish(jobs.Job([*jobs.MPIRUN, "-n", 2, "sh", "-c", script], cwd=tmp_path))
    assert {path.name for path in tmp_path.iterdir() if path.suffix != ".csv"} == {"s0.h5", "s1.h5", "same.h5"}
    assert (tmp_path / "same.h5").read_bytes() == (tmp_path / "s1.h5").read_bytes()


def test_a_folder_is_guarded_where_every_lock_succeeds(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1.5)
    first = RunFolder(str(tmp_path), True)
    with pytest.raises(InputError, match="in use by another job"):
        RunFolder(str(tmp_path), True)
    left = json.loads((tmp_path / lease.OWNER).read_text()) | {"machine": "a node whose job was killed"}
    first.release()
    (tmp_path / lease.OWNER).write_text(json.dumps(left))
    RunFolder(str(tmp_path), True).release()
    assert not list(tmp_path.iterdir())


def test_the_host_launcher_takes_several_lines(tmp_path):
    jobs.need_mpi()
    (tmp_path / "hosts").write_text("localhost:2\nlocalhost\n")
    words = [*crashes.SMALL, "--outer-loops", 1, "--out", "run"]
    command = jobs.on_ranks(None, "-m", "launch.cluster.hosts", "hosts", *words)
    assert "results are in run" in jobs.finish(jobs.Job(command, cwd=tmp_path)).output
    assert jobs.summary(tmp_path / "run")["ranks"] == 3
