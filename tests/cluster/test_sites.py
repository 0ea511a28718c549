"""Sites on four hosts with separate disks, two of which accept no connection."""

import shutil
import time
from contextlib import ExitStack

import numpy as np
import pytest

from destress_mpi import load_run
from launch.cluster.namespaces import Hosts, inside
from tests.support import jobs
from tests.support.sampling import FULL
from tests.support.sites import Sites

pytestmark = pytest.mark.cluster
OUTAGE_SECONDS = 360 if FULL else 45  # both are long enough for the connections to be given up


@pytest.fixture
def hosts(tmp_path):
    with ExitStack() as cleanup:
        yield Hosts(tmp_path, 4, cleanup)


@pytest.fixture
def sites(hosts):
    sites = Sites(
        hosts.home / "disks", addresses={"ash": f"{hosts.addresses[0]}:8443", "birch": f"{hosts.addresses[1]}:8443"}
    )
    for name, address in zip(sites.names, hosts.addresses, strict=True):
        (sites.home / address).symlink_to(name)
    return sites


def start_all(hosts, sites, *words):
    def on_host(address):
        return [hosts.home / "ssh", address, f"cd {sites.home} &&"]

    pairs = zip(sites.names, hosts.addresses, strict=True)
    return [sites.train(name, *words, before=on_host(address)) for name, address in pairs]


def test_the_first_run_gives_the_model_of_mpirun(hosts, sites, public_data):
    jobs.run(None, "fetch", "heart", "--source", public_data / "heart", "-o", hosts.home / "heart")
    for number, name in enumerate(sites.names):
        shutil.copy(hosts.home / f"heart/{number}.csv", sites.home / name / f"secret-{name}.csv")
    words = ["--label=disease", "--test-fraction=0.3", "--model=auto", "--tune", "--out=run"]
    for job in start_all(hosts, sites, *words):
        jobs.finish(job)
    jobs.run(4, *words, "--data=heart/{rank}.csv", "--topology=hubs:0,1", cwd=hosts.home)
    for name in sites.names:
        np.testing.assert_allclose(load_run(sites.home / name / "run").x, load_run(hosts.home / "run").x, atol=1e-10)


@pytest.mark.timeout(OUTAGE_SECONDS + 200)
def test_a_link_that_is_down_for_long_changes_no_bit(hosts, sites):
    sites.write_tables()
    words = ["--hidden=3", "--inner-steps=3", "--outer-loops=150"]
    for job in start_all(hosts, sites, *words, "--out=calm"):
        jobs.finish(job)
    with ExitStack() as cleanup:
        started = [cleanup.enter_context(job) for job in start_all(hosts, sites, *words, "--out=run")]
        jobs.eventually(lambda: len(jobs.metric_rows(sites.home / "ash/run")) > 10)
        hosts.cut(1)
        for namespace in hosts.namespaces[2:]:
            assert not jobs.finish(jobs.Job(inside(namespace, "ss", "--no-header", "--listening", "--tcp"))).output
        time.sleep(OUTAGE_SECONDS)
        hosts.bring_back(1)
        outputs = [jobs.finish(job).output for job in started]
    assert "waiting for birch" in outputs[2] and not any("resuming" in output for output in outputs)
    assert jobs.model_bits(sites.home / "birch/run") == jobs.model_bits(sites.home / "ash/calm")
