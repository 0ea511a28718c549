"""Four hosts, as network namespaces on one bridge. Each has a disk and a shared memory of its own."""

import json
import shutil
import signal
from contextlib import ExitStack

import pytest

from launch.cluster.namespaces import BRIDGE, Hosts, inside, ip
from tests.support import jobs
from tests.support.problems import shards, write_plain

pytestmark = pytest.mark.cluster
ADDRESSES = [f"10.77.0.{number}" for number in range(1, 5)]
OPEN_MPI_5 = jobs.ROOT / ".venv-openmpi"  # as `make test-cluster` installs it
OPTIONS = ["--data", "site-{rank}.h5", "--topology", "ring", "--hidden", 200, "--out", "run"]


class Cluster(Hosts):
    """Each host has its own site's file on its disk. The folder `pooled` has them all."""

    def __init__(self, home, stack):
        super().__init__(home, 4, stack)
        (home / "pooled").mkdir()
        for rank, shard in enumerate(shards([50, 400, 120, 900])):
            self.disk(rank).mkdir(parents=True)
            shutil.copy(write_plain(self.disk(rank) / f"site-{rank}.h5", *shard), home / "pooled")

    def disk(self, rank):
        return self.home / "disks" / ADDRESSES[rank]

    def train(self, *words, mpi="mpich", wrapper="", start_on=None):
        """It starts on the bridge's own host, or on the one with this address."""
        here = (self.home / f"{start_on}.namespace").read_text() if start_on else self.switch
        launcher = f"{wrapper} {self.hydra(start_on or BRIDGE)}"
        command = jobs.on_ranks(None, "-m", "launch.cluster.hosts", self.home / "hosts", *OPTIONS, *words)
        # Each host would take all cores for spare, and a product's last bits depend on its thread count.
        environment = {"MPIRUN": launcher, "OMP_NUM_THREADS": "1", "UCX_TLS": "tcp", "FI_PROVIDER": "tcp"}
        if mpi == "open mpi":
            launcher = f"mpirun.openmpi --allow-run-as-root --mca plm_rsh_agent {self.home}/ssh --mca pml ob1"
            environment["MPIRUN"] = f"{launcher} --mca plm_rsh_no_tree_spawn 1 --mca btl tcp,self"
            environment["MPI4PY_LIBMPI"] = "libmpi.so.40"
        if mpi == "open mpi 5":
            launcher = f"{OPEN_MPI_5}/bin/mpirun --allow-run-as-root --mca plm_ssh_agent {self.home}/ssh --mca pml ob1"
            environment["MPIRUN"] = f"{launcher} --mca plm_ssh_no_tree_spawn 1 --mca btl tcp,self"
            environment["MPIRUN"] += f" -x MPI4PY_LIBMPI={OPEN_MPI_5}/lib/libmpi.so.40"
        return jobs.Job(inside(here, *command), cwd=self.home / "disks", env=environment)

    def bytes_from(self, rank):
        return json.loads(ip("-n", self.switch, "-j", "-s", "link", "show", f"port{rank}"))[0]["stats64"]["rx"]["bytes"]


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def test_four_hosts_give_the_result_of_one(cluster):
    listing = jobs.finish(jobs.Job([cluster.home / "ssh", ADDRESSES[2], f"ls -R {cluster.home}/disks"]))
    assert listing.output.split()[1:] == ["site-2.h5"]
    jobs.finish(cluster.train("--outer-loops", 4))
    assert "resuming after outer loop 4" in jobs.finish(cluster.train("--outer-loops", 8, "--resume")).output
    jobs.run(4, *OPTIONS, "--outer-loops", 8, cwd=cluster.home / "pooled", env={"OMP_NUM_THREADS": "1"})
    assert jobs.model_bits(cluster.disk(0) / "run") == jobs.model_bits(cluster.home / "pooled/run")
    assert all(cluster.bytes_from(rank) > jobs.summary(cluster.disk(0) / "run")["bytes_sent"] for rank in range(4))


def test_a_cut_link_ends_the_job_after_the_timeout(cluster):
    with cluster.train("--outer-loops", 10**6, "--timeout", 4) as job:
        jobs.eventually(lambda: len(jobs.metric_rows(cluster.disk(0) / "run")) > 2)
        ip("-n", cluster.switch, "link", "set", "port2", "nomaster")  # packets vanish; no host is told
        jobs.eventually(lambda: not job.processes(), 4 + 10)
        assert job.wait(1).code == 1
    assert any("stalled: rank 1 on 10.77.0.2" in line and "neighbours are ranks 0, 2" in line for line in job.errors)


@pytest.mark.parametrize("mpi", ["mpich", "open mpi 5"])
def test_ctrl_c_reaches_every_host(cluster, mpi):
    with cluster.train("--outer-loops", 10**6, mpi=mpi) as job:
        jobs.eventually(lambda: len(jobs.metric_rows(cluster.disk(0) / "run")) > 2)
        job.process.send_signal(signal.SIGINT)
        assert job.wait(20).code == 75, job.output
    assert all(list(cluster.disk(rank).glob(f"run/checkpoints/*/rank-{rank}.npz")) for rank in range(4))


@pytest.mark.parametrize("mpi", ["mpich", "open mpi", "open mpi 5"])
def test_ranks_follow_the_file(cluster, mpi):
    """A host comes twice, and the launching one is not the first. Each has only its own ranks' files."""
    (cluster.home / "hosts").write_text(
        f"{ADDRESSES[0]}\nsomeone@{ADDRESSES[1]} max_slots=1\n{ADDRESSES[2]}\n{ADDRESSES[0]}"
    )
    shutil.move(cluster.disk(2) / "site-2.h5", cluster.home / "disks")
    shutil.move(cluster.disk(3) / "site-3.h5", cluster.disk(0))
    jobs.finish(cluster.train("--outer-loops", 2, mpi=mpi, start_on=ADDRESSES[2]), timeout=60)
    assert jobs.summary(cluster.disk(0) / "run")["rows"] == 1470
    assert (cluster.home / "users").read_text() == "someone\n"


def test_the_job_notices_a_launcher_that_reorders_the_hosts(cluster):
    script = 'for word; do [ "$last" = -machinefile ] && sort -r -o "$word" "$word"; last=$word; done; exec "$@"'
    (cluster.home / "reorder").write_text(script)
    job = jobs.finish(cluster.train(wrapper=f"sh {cluster.home}/reorder"), code=2)
    assert job.errors[0].startswith("error: rank 0 runs on 10.77.0.4, but the list of hosts puts it on 10.77.0.1")
