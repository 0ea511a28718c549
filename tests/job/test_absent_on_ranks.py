"""Ranks that go and come, each with a disk of its own."""

import json
import shutil

import numpy as np
import pytest

from destress_mpi import InputError, Options, load_run, train
from tests.support.absences import stopping_at
from tests.support.jobs import metric_rows
from tests.support.problems import as_lists, shards
from tests.support.ranks import from_all

pytestmark = pytest.mark.mpi(min_size=4)
BASE = {"hidden": 4, "topology": "path", "inner_steps": 2, "outer_loops": 8, "resume": True}


class Sites:
    """Each rank works in its own folder, but for the last two, which share one."""

    def __init__(self, comm, home):
        self.comm = comm
        self.data = shards([25 + rank for rank in range(comm.size)], classes=3)
        self.home = home
        self.disk = home / str(min(comm.rank, comm.size - 2))
        self.disk.mkdir(exist_ok=True)

    def fit(self, absent=(), stop=None, **options):
        """The absent agents' ranks take no part."""
        is_away = self.comm.rank in absent
        group = self.comm.Split(is_away)
        options = BASE | {"out": "run"} | options
        if options["resume"]:
            options["absent"] = absent
        try:
            if not is_away:
                train(*self.data[self.comm.rank], Options(**options), comm=group, callback=stopping_at(stop))
        finally:
            group.Free()
            self.comm.Barrier()

    def in_one_process(self, *stages):
        from mpi4py import MPI

        for absent, stop in stages:
            options = Options(**BASE, agents=self.comm.size, out=f"alone-{self.comm.rank}", absent=absent)
            run = train(*as_lists(self.data), options, comm=MPI.COMM_SELF, callback=stopping_at(stop))
        return run

    def assert_every_disk_has(self, expected):
        run = load_run("run")
        np.testing.assert_allclose(run.x, expected.x, rtol=0, atol=1e-10)
        rows, expected_rows = (np.array(metric_rows(each.folder), float) for each in (run, expected))
        np.testing.assert_allclose(rows, expected_rows, rtol=1e-6)
        assert run.summary["attendance"] == expected.summary["attendance"]
        assert len(set(from_all(self.comm, (run.folder / "run.json").read_text()))) == 1
        self.comm.Barrier()

    def on_rank(self, rank, action):
        self.comm.Barrier()
        if self.comm.rank == rank:
            action()
        self.comm.Barrier()


@pytest.fixture
def sites(comm, shared_path, monkeypatch):
    made = Sites(comm, shared_path)
    monkeypatch.chdir(made.disk)
    return made


@pytest.mark.parametrize("is_wiped", [False, True])
def test_the_first_two_are_lost_and_come_back(sites, is_wiped):
    """Agent 0 has no neighbour that holds the model."""
    sites.fit(stop=3)
    if is_wiped:
        sites.on_rank(0, lambda: shutil.rmtree("run"))
    sites.fit(absent=[0, 1], stop=7)
    sites.fit()
    sites.assert_every_disk_has(sites.in_one_process(([], 3), ([0, 1], 7), ([], None)))


@pytest.mark.lengthy
def test_a_host_that_comes_back_is_not_believed_about_loops_that_were_made_again(sites):
    sites.fit(stop=4, checkpoint_every=1)
    sites.on_rank(1, lambda: shutil.rmtree("run/checkpoints/00000004"))
    sites.fit(absent=[0], stop=4)
    sites.fit()
    sites.assert_every_disk_has(sites.in_one_process(([], 3), ([0], 4), ([], None)))


def test_a_wiped_host_comes_back_before_the_others_have_a_checkpoint_without_it(sites):
    sites.fit(stop=3)
    sites.on_rank(1, lambda: shutil.rmtree("run"))
    sites.fit(absent=[1], stop=5, checkpoint_every=0)
    sites.fit(stop=5, checkpoint_every=0)
    sites.fit(checkpoint_every=8)
    record = json.loads((sites.disk / "run/run.json").read_text())
    assert (record["attendance"], record["excused"]) == ([{"after_outer_loop": 3, "absent": []}], [])
    assert len(metric_rows("run")) == 9


@pytest.mark.lengthy
def test_groups_that_went_on_apart_are_refused_until_one_is_moved_away(sites):
    sites.fit(stop=2)
    sites.fit(absent=[0], stop=4)
    sites.fit(absent=range(1, sites.comm.size), stop=5)

    def contents():
        return {path: path.read_bytes() for path in sites.disk.glob("run/**/[!.]*.*")}

    before = contents()
    with pytest.raises(InputError, match=r"apart, one with --absent 1,2,3.* rank 0.* --absent 0 after outer loop 2"):
        sites.fit()
    assert contents() == before
    sites.on_rank(0, lambda: shutil.move("run", "aside"))
    sites.fit()
    sites.assert_every_disk_has(sites.in_one_process(([], 2), ([0], 4), ([], None)))


@pytest.mark.lengthy
def test_a_change_that_reached_no_checkpoint_is_no_second_history(sites):
    sites.fit(stop=2)
    sites.fit(absent=range(1, sites.comm.size), stop=3, checkpoint_every=0)
    sites.fit(absent=[0], stop=4)
    sites.fit(checkpoint_every=8)
    sites.assert_every_disk_has(sites.in_one_process(([], 2), ([0], 4), ([], None)))


@pytest.mark.lengthy
def test_a_change_that_was_made_again_is_no_second_history(sites):
    sites.fit(stop=2)
    sites.fit(absent=[2, 3], stop=5)
    sites.on_rank(1, lambda: shutil.rmtree("run/checkpoints/00000005"))
    sites.fit(absent=[0], stop=4)
    sites.fit()
    sites.assert_every_disk_has(sites.in_one_process(([], 2), ([0], 4), ([], None)))


def test_another_run_on_one_host_is_never_overwritten(sites):
    sites.fit(absent=[0, *range(2, sites.comm.size)], resume=False)
    with pytest.raises(InputError, match=r"where rank 1 runs, run already exists and is not empty"):
        sites.fit(resume=False)
    assert (sites.disk / "run").exists() == (sites.comm.rank == 1)
    sites.comm.Barrier()
    sites.fit(absent=range(1, sites.comm.size), resume=False)
    with pytest.raises(InputError, match="where rank 1 runs, run holds another run"):
        sites.fit()


def test_ranks_keep_their_agents_and_so_their_rows(comm, shared_path):
    data = shards([30] * comm.size)[comm.rank]
    options = BASE | {"agents": 3 * comm.size, "out": shared_path}
    train(*data, Options(**options), callback=stopping_at(2))
    assert train(*data, Options(**options, absent="0,1,5")).summary["rows"] == 30 * comm.size - 30
    with pytest.raises(InputError, match="Start it with at most `mpirun -n 2`"):
        train(*data, Options(**options, absent=range(2, 3 * comm.size)))
