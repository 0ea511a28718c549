"""The batch scripts, on a real Slurm."""

import csv
import os
import random
import signal
from contextlib import ExitStack

import pytest

from launch.cluster.namespaces import inside, ip, namespace
from tests.support import jobs

pytestmark = pytest.mark.cluster
SCRIPTS = jobs.ROOT / "launch/cluster"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
FirstJobId={first_job}
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
{nodes}
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    """Runs Slurm's commands in the network namespace `name`, with the configuration in `home`."""

    def __init__(self, name, home):
        self.name = name
        self.env = {"SLURM_CONF": str(home / "slurm.conf"), "DESTRESS_HOME": str(jobs.ROOT)}

    def start(self, *command, cwd=None):
        return jobs.Job(inside(self.name, *command), cwd=cwd, env=self.env)

    def ask(self, *command):
        with self.start(*command) as job:
            return job.wait(60).output

    def submit(self, folder, *words):
        # Not closed as a Job, which would end the batch job too: it inherits the mark.
        job = self.start("sbatch", "--parsable", "--output=log", *words, cwd=folder).wait(60)
        assert job.code == 0, job.output
        return job

    def wait(self, submitted, timeout=200):
        """The job's record, once it has left the queue."""
        number = submitted.output.strip()
        jobs.eventually(lambda: not self.ask("squeue", "--noheader", "--jobs", number), timeout, pause=0.5)
        return self.ask("scontrol", "show", "job", number)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    yield from running_slurm(tmp_path_factory.mktemp("slurm"), ["localhost"])


@pytest.fixture
def three_nodes(tmp_path_factory):
    yield from running_slurm(tmp_path_factory.mktemp("slurm"), ["node1", "node2", "node3"])


def running_slurm(home, names):
    """Each node is a daemon on this machine, with a port of its own."""
    nodes = [
        f"NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port} CPUs=8"
        for port, name in enumerate(names, 6818)
    ]
    # MPICH names its shared memory after the job's id, so two Slurms on one machine must not give the same.
    first_job = random.SystemRandom().randrange(1, 10**7)
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, nodes="\n".join(nodes), first_job=first_job))
    (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # v2 would need systemd
    (home / "key").write_bytes(os.urandom(128))
    (home / "key").chmod(0o600)
    files = {"key-file": "key", "socket": "munge.socket", "pid-file": "munge.pid", "seed-file": "munge.seed"}
    with ExitStack() as stack:
        slurm = Slurm(stack.enter_context(namespace()), home)
        ip("-n", slurm.name, "address", "add", "127.0.0.2/8", "dev", "lo")  # or getaddrinfo takes IPv4 for absent
        munged = ["munged", "--foreground", "--force", *(f"--{key}={home / name}" for key, name in files.items())]
        stack.enter_context(slurm.start(*munged))
        jobs.eventually((home / "munge.socket").exists)
        commands = [["slurmctld", "-D"], *(["slurmd", "-D", "-N", name] for name in names)]
        daemons = [stack.enter_context(slurm.start(*command)) for command in commands]

        def ready():
            assert all(daemon.process.poll() is None for daemon in daemons), [daemon.output for daemon in daemons]
            return slurm.ask("sinfo", "--noheader", "--format=%T").strip() == "idle"

        jobs.eventually(ready, pause=0.5)
        yield slurm


def log(folder):
    return (folder / "log").read_text() if (folder / "log").exists() else ""


PACED = ["--model", "tests.support.models:Paced", "--outer-loops", 100, "--inner-steps", 3, "--weights", "metropolis"]


def test_a_job_is_warned_requeued_and_ends_with_the_same_model(slurm, tmp_path):
    jobs.run(4, *PACED, "--out", tmp_path / "whole")
    (tmp_path / "slowly").touch()
    # The script asks for its warning three minutes before the limit, so Slurm sends it at its next check.
    with slurm.submit(tmp_path, "--ntasks=4", "--time=3", SCRIPTS / "train.sbatch", *PACED, "--out", "a run") as job:
        jobs.eventually(lambda: "requeueing" in log(tmp_path).partition("interrupted after")[2], 150)
        (tmp_path / "slowly").unlink()
        record = slurm.wait(job)
    assert "JobState=COMPLETED" in record and "Restarts=0" not in record, record + log(tmp_path)
    assert "resuming after outer loop" in log(tmp_path)
    assert jobs.model_bits(tmp_path / "a run") == jobs.model_bits(tmp_path / "whole")
    assert jobs.metric_rows(tmp_path / "a run") == jobs.metric_rows(tmp_path / "whole")


def test_a_cancelled_job_checkpoints_and_is_not_requeued(slurm, tmp_path):
    (tmp_path / "slowly").touch()
    with slurm.submit(tmp_path, "--ntasks=4", SCRIPTS / "train.sbatch", *PACED, "--out=run") as job:
        jobs.eventually(lambda: len(jobs.metric_rows(tmp_path / "run")) > 2)
        slurm.ask("scancel", job.output.strip())
        assert "JobState=CANCELLED" in slurm.wait(job)
    assert jobs.summary(tmp_path / "run")["status"] == "interrupted", log(tmp_path)


def test_a_killed_rank_is_started_again_within_the_job(slurm, tmp_path):
    (tmp_path / "slowly").touch()
    with slurm.submit(tmp_path, "--ntasks=4", SCRIPTS / "train.sbatch", *PACED, "--out=run") as job:
        jobs.eventually(lambda: len(jobs.metric_rows(tmp_path / "run")) > 2)
        os.kill(job.ranks()[2], signal.SIGKILL)
        (tmp_path / "slowly").unlink()
        record = slurm.wait(job)
    assert "JobState=COMPLETED" in record and "Restarts=0" in record, record + log(tmp_path)
    assert "restart 1 of 20 with all agents in place" in log(tmp_path)


def test_the_job_goes_on_without_a_failed_node(three_nodes, tmp_path):
    jobs.run(3, *PACED, "--out", tmp_path / "whole")
    (tmp_path / "slowly").touch()
    with three_nodes.submit(tmp_path, "--nodes=3", "--ntasks=3", SCRIPTS / "train.sbatch", *PACED, "--out=run") as job:
        jobs.eventually(lambda: list(tmp_path.glob("run/checkpoints/*/rank-1.npz")))
        three_nodes.ask("scontrol", "update", "NodeName=node2", "State=DOWN", "Reason=test")
        jobs.eventually(lambda: "restart 1" in log(tmp_path))
        (tmp_path / "slowly").unlink()
        record = three_nodes.wait(job, 60)
        assert not job.processes()
    assert "JobState=COMPLETED" in record and "Restarts=0" in record, record + log(tmp_path)
    assert "without node2, with agent 1 moved" in log(tmp_path)
    assert jobs.model_bits(tmp_path / "run") == jobs.model_bits(tmp_path / "whole")


def test_a_job_that_may_not_restart_fails_and_can_be_requeued(slurm, tmp_path):
    (tmp_path / "slowly").touch()
    no_restarts = "--export=ALL,DESTRESS_LIMITS=--max-restarts=0"
    with slurm.submit(tmp_path, "--ntasks=4", no_restarts, SCRIPTS / "train.sbatch", *PACED, "--out=run") as job:
        jobs.eventually(lambda: len(jobs.metric_rows(tmp_path / "run")) > 2)
        os.kill(job.ranks()[2], signal.SIGKILL)
        jobs.eventually(lambda: not job.processes(), 10)
        assert "JobState=FAILED" in slurm.wait(job)
        (tmp_path / "slowly").unlink()
        slurm.ask("scontrol", "requeue", job.output.strip())
        assert "JobState=COMPLETED" in slurm.wait(job), log(tmp_path)


def test_a_sweep_runs_each_file(slurm, tmp_path):
    steps = {"small step": 0.01, "large": 0.5}
    for name, step in steps.items():
        (tmp_path / f"{name}.toml").write_text(f"step_size = {step}\nouter_loops = 2\n")
    files = [f"{name}.toml" for name in steps]
    with slurm.submit(tmp_path, "--ntasks=2", "--array=0-1", SCRIPTS / "sweep.sbatch", *files) as job:
        slurm.wait(job)
    found = {run.name: jobs.summary(run)["options"]["step_size"] for run in tmp_path.glob("runs/sweep-*/*")}
    assert found == {"0-small step": 0.01, "1-large": 0.5}, log(tmp_path)


def test_the_scaling_job(slurm, tmp_path):
    words = ["--topologies", "ring", "--rows", 100, "--total-rows", 400, "--features", 12, "--loops", 2]
    with slurm.submit(tmp_path, "--ntasks=2", SCRIPTS / "scaling.sbatch", *words) as job:
        assert "JobState=COMPLETED" in slurm.wait(job), log(tmp_path)
    table = next(tmp_path.glob("runs/scaling-*/scaling.csv")).read_text().splitlines()
    assert {row["ranks"] for row in csv.DictReader(table)} == {"1", "2"}


def test_srun_without_pmi_is_an_error(slurm, tmp_path):
    command = ["srun", "--mpi=none", "--ntasks=3", *jobs.on_ranks(None, "-m", "destress_mpi")]
    job = jobs.finish(slurm.start(*command, cwd=tmp_path), code=2)
    assert len(job.errors) == 1 and "srun --mpi=pmi2" in job.errors[0]
    assert not list(tmp_path.iterdir())


def test_an_array_task_requeues_itself_alone(slurm, tmp_path):
    (tmp_path / "quick.toml").write_text("outer_loops = 2")
    (tmp_path / "slow.toml").write_text('model = "tests.support.models:Paced"\nouter_loops = 100\ninner_steps = 3')
    (tmp_path / "slowly").touch()
    words = ["--ntasks=1", "--array=0-1", "--output=log-%a", SCRIPTS / "sweep.sbatch", "quick.toml", "slow.toml"]
    with slurm.submit(tmp_path, *words) as job:
        job_id = job.output.strip()
        runs = tmp_path / f"runs/sweep-{job_id}"
        last = f"{job_id}_1"
        jobs.eventually(lambda: (runs / "0-quick/summary.json").exists() and len(jobs.metric_rows(runs / "1-slow")) > 2)
        slurm.ask("scancel", "--batch", "--signal=USR1", last)  # the last task has the array's own job id
        jobs.eventually(lambda: "requeueing" in (tmp_path / "log-1").read_text())
        (tmp_path / "slowly").unlink()
        slurm.wait(job)
    assert jobs.summary(runs / "1-slow")["status"] == "completed"
    assert (tmp_path / "log-0").read_text().count("results are in") == 1


def test_ranks_get_the_cpus_of_their_tasks(slurm, tmp_path):
    (tmp_path / "slowly").touch()
    with slurm.submit(tmp_path, "--ntasks=2", "--cpus-per-task=3", SCRIPTS / "train.sbatch", *PACED) as job:
        jobs.eventually(lambda: "method " in log(tmp_path))
        step = slurm.ask("scontrol", "show", "step", f"{job.output.strip()}.0")
        assert "SRUN_CPUS_PER_TASK" in job.processes()[job.ranks()[0]] and " CPUs=6 " in step, step
        slurm.ask("scancel", job.output.strip())
        slurm.wait(job)
