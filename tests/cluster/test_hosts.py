"""Jobs on four hosts with separate disks."""

import shutil
import signal

import pytest

from tests.support import jobs
from tests.support.cluster import ADDRESSES, MPIS, OPTIONS

pytestmark = pytest.mark.cluster


def test_four_hosts_give_the_result_of_one(cluster):
    listing = jobs.finish(jobs.Job([cluster.home / "ssh", ADDRESSES[2], f"ls -R {cluster.home}/disks"]))
    assert listing.output.split()[1:] == ["site-2.h5"]
    jobs.finish(cluster.train("--outer-loops", 4))
    assert "resuming after outer loop 4" in jobs.finish(cluster.train("--outer-loops", 8, "--resume")).output
    jobs.run(4, *OPTIONS, "--outer-loops", 8, cwd=cluster.home / "pooled", env={"OMP_NUM_THREADS": "1"})
    assert jobs.model_bits(cluster.disk(0) / "run") == jobs.model_bits(cluster.home / "pooled/run")
    assert all(cluster.bytes_from(rank) > jobs.summary(cluster.disk(0) / "run")["bytes_sent"] for rank in range(4))


def test_a_cut_link_ends_the_job_after_the_timeout(cluster):
    with cluster.train("--outer-loops", 10**6, "--timeout", 4, limits=["--max-restarts", 0]) as job:
        jobs.eventually(lambda: len(jobs.metric_rows(cluster.disk(0) / "run")) > 2)
        cluster.cut(2)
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


@pytest.mark.parametrize("mpi", MPIS)
def test_ranks_follow_the_file(cluster, mpi):
    """A host comes twice, and the launching one is not the first. Each has only its own ranks' files."""
    (cluster.home / "hosts").write_text(
        f"{ADDRESSES[0]}\nsomeone@{ADDRESSES[1]} max_slots=1\n{ADDRESSES[2]}\n{ADDRESSES[0]}"
    )
    shutil.move(cluster.disk(2) / "site-2.h5", cluster.home / "disks")
    shutil.move(cluster.disk(3) / "site-3.h5", cluster.disk(0))
    jobs.finish(cluster.train("--outer-loops", 2, mpi=mpi, start_on=ADDRESSES[2]), timeout=60)
    assert jobs.summary(cluster.disk(0) / "run")["rows"] == 1470
    assert (cluster.home / "users").read_text() == "someone\n" * 3  # for the keeper, the trial and the job


def test_the_job_notices_a_launcher_that_reorders_the_hosts(cluster):
    script = 'for word; do [ "$last" = -machinefile ] && sort -r -o "$word" "$word"; last=$word; done; exec "$@"'
    (cluster.home / "reorder").write_text(script)
    job = jobs.finish(cluster.train(wrapper=f"sh {cluster.home}/reorder"), code=2)
    assert job.errors[0].startswith("error: rank 0 runs on 10.77.0.4, but the list of hosts puts it on 10.77.0.1")
