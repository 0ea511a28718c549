"""`launch` finishes by itself on four hosts, whatever happens to one of them."""

import os
import shutil
import signal
from contextlib import suppress

import numpy as np
import pytest

from launch.cluster.namespaces import processes_in
from tests.support import crashes, jobs
from tests.support.cluster import ADDRESSES, MPIS, OPTIONS, SITE_SIZES, write_sites
from tests.support.problems import shards
from tests.support.sampling import covering

pytestmark = pytest.mark.cluster
PACED = ["--model", "tests.support.models:Paced", "--outer-loops", 100, "--inner-steps", 3]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    pooled = write_sites(tmp_path_factory.mktemp("undisturbed") / "pooled")
    jobs.run(4, *OPTIONS, *PACED, cwd=pooled, env={"OMP_NUM_THREADS": "1"})
    return pooled / "run"


def await_line(job, text):
    """Wait until the supervisor has said this."""
    with suppress(AssertionError):
        jobs.eventually(lambda: text in job.output or job.process.poll() is not None, 40)
    assert any(text in line for line in crashes.said(job)), job.output


def await_training(job, starts):
    """Wait until so many restarts have reached their first loop."""
    jobs.eventually(lambda: job.output.count("resuming after") >= starts or job.process.poll() is not None)


def a_killed_rank(cluster, job):
    os.kill(job.ranks()[2], signal.SIGKILL)
    await_line(job, "restart 1 of 20 with all agents in place")


def a_frozen_rank(cluster, job):
    os.kill(job.ranks()[0], signal.SIGSTOP)
    await_line(job, f"on {ADDRESSES[0]}) is frozen; restart 1 of 20 with all agents in place")


def a_link_that_is_cut_for_a_while(cluster, job):
    cluster.cut(2)
    await_line(job, f"no longer reaches {ADDRESSES[2]}; without {ADDRESSES[2]}")
    cluster.bring_back(2)
    await_line(job, "restart 1 of 20 with all agents in place")


def a_cut_link_moves_an_agent(cluster, job):
    cluster.cut(2)
    await_line(job, f"restart 1 of 20 without {ADDRESSES[2]}, with agent 2 moved")


def the_first_host_is_lost_and_taken_back(cluster, job):
    cluster.lose(0)
    await_line(
        job, f"{ADDRESSES[0]} has not answered for 8 s; restart 1 of 20 without {ADDRESSES[0]}, with agent 0 moved"
    )
    await_training(job, 1)
    left_behind = set(processes_in(cluster.namespaces[0]))
    cluster.bring_back(0)
    await_line(job, "starting again with all agents in place")
    assert left_behind and not left_behind & set(processes_in(cluster.namespaces[0]))


def a_host_is_cut_off_for_good(cluster, job):
    cluster.cut(2)
    await_line(job, f"restart 1 of 20 without {ADDRESSES[2]}, with agent 2 absent")


def the_first_host_is_lost_with_its_disk(cluster, job):
    cluster.power_off(0)
    shutil.rmtree(cluster.disk(0))
    await_line(job, f"restart 1 of 20 without {ADDRESSES[0]}, with agent 0 absent")


def a_host_comes_back(cluster, job):
    cluster.lose(1)
    await_line(job, f"restart 1 of 20 without {ADDRESSES[1]}, with agent 1 absent")
    await_training(job, 1)
    cluster.bring_back(1)
    await_line(job, "starting again with all agents in place")


def the_first_host_loses_its_run_folder(cluster, job):
    rank = job.ranks()[0]
    os.kill(rank, signal.SIGSTOP)
    shutil.rmtree(cluster.disk(0) / "run")
    os.kill(rank, signal.SIGKILL)
    await_line(job, "restart 1 of 20 with agent 0 absent")
    await_line(job, "starting again with all agents in place")


# The scenarios in which an agent is absent for a time, each with the agents that are there at the end.
LAST_AGENTS = {
    a_host_is_cut_off_for_good: [0, 1, 3],
    the_first_host_is_lost_with_its_disk: [1, 2, 3],
    a_host_comes_back: [0, 1, 2, 3],
    the_first_host_loses_its_run_folder: [0, 1, 2, 3],
}
# Each with its disks, and the limits of `launch`.
SCENARIOS = {
    a_killed_rank: ("separate", []),
    a_frozen_rank: ("separate", []),
    a_link_that_is_cut_for_a_while: ("separate", ["--min-agents", 4]),
    a_cut_link_moves_an_agent: ("shared", []),
    the_first_host_is_lost_and_taken_back: ("shared", []),
    **dict.fromkeys(LAST_AGENTS, ("separate", [])),
}


def check_optimum(run, agents):
    """The result is the least-squares solution for these agents' rows."""
    sites = [site for agent, site in enumerate(shards(SITE_SIZES)) if agent in agents]
    rows, labels = (np.concatenate(parts) for parts in zip(*sites, strict=True))
    expected = np.linalg.lstsq(rows, labels)[0]
    np.testing.assert_allclose(np.frombuffer(jobs.model_bits(run)), expected, atol=1e-6)


@pytest.mark.parametrize(("scenario", "mpi"), covering(SCENARIOS, MPIS))
def test_launch_finishes_by_itself(cluster, undisturbed, scenario, mpi):
    disks, limits = SCENARIOS[scenario]
    cwd = "disks"
    folders = [cluster.disk(rank) for rank in range(4)]
    if disks == "shared":
        shutil.rmtree(cluster.home / "disks")
        cwd = "pooled"
        folders = [cluster.home / cwd]
    for folder in folders:
        (folder / "slowly").touch()
    with cluster.train(*PACED, mpi=mpi, limits=limits, cwd=cwd) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(folders[0] / "run") or job.process.poll() is not None)
        scenario(cluster, job)
        for folder in folders:
            (folder / "slowly").unlink(missing_ok=True)
        assert job.wait(60).code == 0, job.output
        assert not job.processes()
    print("\n".join(crashes.said(job)))
    assert "resuming after outer loop" in job.output
    if scenario in LAST_AGENTS:
        agents = LAST_AGENTS[scenario]
        check_optimum(cluster.disk(agents[0]) / "run", agents)
        return
    assert jobs.model_bits(folders[0] / "run") == jobs.model_bits(undisturbed)
    rows, expected_rows = (np.array(jobs.metric_rows(run), float) for run in (folders[0] / "run", undisturbed))
    if disks == "shared":  # MPI adds the scalars of one host first, so a move changes the order of their sums
        np.testing.assert_allclose(rows, expected_rows, rtol=1e-12, atol=1e-20)
    else:
        np.testing.assert_array_equal(rows, expected_rows)


def test_the_reference_optimum_is_that_of_an_undisturbed_run(undisturbed):
    check_optimum(undisturbed, range(4))


def test_too_few_agents_end_the_launch(cluster):
    with cluster.train("--outer-loops", 10**6, limits=["--min-agents", 4, "--wait", 1]) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(cluster.disk(0) / "run"))
        cluster.lose(3)
        assert job.wait(40).code == 1
        cluster.bring_back(3)
        jobs.eventually(lambda: not job.processes(), 15)
    assert f"without {ADDRESSES[3]}, only 3 of 4 agents can run, and --min-agents is 4" in job.errors[-1]


def test_a_new_run_needs_every_site(cluster):
    cluster.lose(1)
    job = jobs.finish(cluster.train(), code=1)
    assert crashes.said(job) == [
        f"{ADDRESSES[1]} does not answer: ssh: connect to host {ADDRESSES[1]}: No route to host"
    ]
    assert "no host that is left can run agent 1" in job.errors[0]


def test_only_the_first_host_needs_the_config_file(cluster):
    (cluster.disk(0) / "options.toml").write_text("outer_loops = 2")
    jobs.finish(cluster.train("--config", "options.toml"))
    assert jobs.summary(cluster.disk(0) / "run")["outer_loops"] == 2
