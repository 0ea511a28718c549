"""Seven agents are the same seven, whichever ranks host them."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file

from destress_mpi import Options, load_run, train
from destress_mpi.method_names import METHODS
from tests.support.problems import classification, shards, write_plain

pytestmark = [pytest.mark.mpi(min_size=7), pytest.mark.lengthy]

COUNTERS = ("rounds", "gradients", "bytes_sent", "setup_rounds", "setup_gradients", "setup_bytes_sent")
BASE = {"agents": 7, "partition": "dirichlet:0.5", "batch_size": 4, "inner_steps": 3, "outer_loops": 4, "hidden": 3}


@contextmanager
def group_of(comm, colour):
    group = comm.Split(colour)
    yield group
    group.Free()


@pytest.fixture
def data(comm, shared_path):
    if comm.rank == 0:
        write_plain(shared_path / "rows.h5", *classification(150, classes=3), classification(30, classes=3))
    comm.Barrier()
    return shared_path / "rows.h5"


def assert_alike(comm, fit):
    """On 1, 2, 3 and all ranks."""
    expected = fit(comm)
    with group_of(comm, int(np.searchsorted([1, 3, 6], comm.rank, "right"))) as group:
        run = fit(group)
    np.testing.assert_allclose(run.x, expected.x, rtol=0, atol=1e-10)
    assert [run.summary[name] for name in COUNTERS] == [expected.summary[name] for name in COUNTERS]
    for column in ("loss", "grad_norm_sq", "test_accuracy", "consensus_error"):
        np.testing.assert_allclose(run.metrics[column], expected.metrics[column], rtol=1e-7, atol=1e-12)
    assert expected.summary["loss"] < expected.metrics["loss"][0]


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name, "activation": 0.5} for name in METHODS),
        {"compress": 8, "momentum": 0.5},
        {"compress": "random:0.5", "algorithm": "beer"},
        {"compress": "top:0.5", "topology": "base:2"},
        {"link_failure": 0.2, "agent_failure": 0.1},
        {"topology": "one-peer"},
        {"topology": "directed-exponential", "algorithm": "push-pull"},
        {"output": "uniform", "monitor": "exact"},
        {"tune": True, "validation_fraction": 0.2},
        {"tune": True, "model": "softmax", "inner_steps": 1},
    ],
    ids=str,
)
def test_any_rank_count_gives_one_result(comm, data, options):
    assert_alike(comm, lambda group: train(options=Options(**BASE | options, data=data), comm=group))


@pytest.mark.parametrize("form", ["h5", "svm"])
def test_a_file_for_each_agent(comm, shared_path, form):
    X, y = shards([10 + 5 * agent for agent in range(7)])[comm.rank]
    path = str(shared_path / f"{comm.rank}.{form}")
    if form == "h5":
        write_plain(path, X, y)
    else:
        dump_svmlight_file(X, y, path, zero_based=False)
    comm.Barrier()
    options = Options(**BASE, data=shared_path / f"{{rank}}.{form}")
    assert_alike(comm, lambda group: train(options=options, comm=group))


@pytest.mark.parametrize("storage", [np.asarray, csr_array])
def test_a_list_with_each_agents_arrays(comm, storage):
    def fit(group):
        mine = [data[agent] for agent in np.array_split(range(7), group.size)[group.rank]]
        return train([storage(X) for X, _ in mine], [y for _, y in mine], Options(**BASE), comm=group)

    data = shards([3, 9, 9, 9, 20, 20, 31])
    assert_alike(comm, fit)


def test_a_run_from_seven_ranks_resumes_on_two_and_back(comm, data, shared_path):
    options = BASE | {"data": data, "outer_loops": 9, "activation": 0.7, "momentum": 0.5, "compress": 16}
    whole = train(options=Options(**options))
    out = shared_path / "run"
    train(options=Options(**options, out=out), callback=lambda progress: progress.outer == 3)
    with group_of(comm, comm.rank < 2) as group:
        if comm.rank < 2:
            train(options=Options(out=out, resume=True), comm=group, callback=lambda progress: progress.outer == 6)
    comm.Barrier()
    assert (load_run(out).summary["ranks"], load_run(out).summary["outer_loops"]) == (2, 6)
    run = train(options=Options(out=out, resume=True))
    np.testing.assert_allclose(run.x, whole.x, rtol=0, atol=1e-10)
    assert [run.summary[name] for name in COUNTERS[:3]] == [whole.summary[name] for name in COUNTERS[:3]]


def test_many_agents_draw_alike_on_any_ranks(comm, data):
    options = Options(**BASE | {"agents": 70, "batch_size": 1}, data=data, activation=0.5, topology="exponential")
    assert_alike(comm, lambda group: train(options=options, comm=group))
