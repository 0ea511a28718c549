"""Every call that a run makes on its communicators, as seen from below the package."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest

from destress_mpi import Options, train
from destress_mpi.method_names import METHODS
from tests.support.absences import stopping_at
from tests.support.problems import shards, traced
from tests.support.ranks import from_all

pytestmark = pytest.mark.mpi(min_size=4)
FEATURES = 8000


class Call(NamedTuple):
    """One call on a communicator."""

    name: str
    size: int  # in bytes, of what it sends or of its largest argument
    destinations: list[int] | None  # None unless it is an exchange with neighbours


def spied(comm, calls):
    """The communicator, with each call on it or on one made from it added to `calls`."""
    from mpi4py import MPI

    def size(value):
        if isinstance(value, np.ndarray):
            return value.nbytes
        return len(pickle.dumps(value)) if isinstance(value, list | tuple | dict | bytes) else 0

    class Persistent(MPI.Prequest):
        """Each start is one exchange."""

        def Start(self):
            calls.append(self.exchange)
            super().Start()

    class Spy:
        """Records the calls of every public method."""

        def __getattribute__(self, name):
            member = super().__getattribute__(name)
            if name.startswith("_") or not callable(member):
                return member

            def call(*arguments, **more):
                result = member(*arguments, **more)
                if "eighbor_" in name:
                    _, destinations, _ = MPI.Distgraphcomm.Get_dist_neighbors(self)
                    exchange = Call(name.removesuffix("_init"), size(arguments[0]), destinations)
                    if isinstance(result, MPI.Prequest):
                        result = Persistent(result)
                        result.exchange = exchange
                    else:
                        calls.append(exchange)
                else:
                    calls.append(Call(name, max(map(size, arguments), default=0), None))
                if isinstance(result, MPI.Distgraphcomm):
                    return Graph(result)
                if isinstance(result, MPI.Comm):
                    return Plain(result)
                return result

            return call

    class Plain(Spy, MPI.Intracomm):
        """An ordinary communicator that is spied on."""

    class Graph(Spy, MPI.Distgraphcomm):
        """A graph communicator that is spied on."""

    return Plain(comm)


def observed(comm, **options):
    """A run's summary, its exchanges with neighbours, and its other calls."""
    data = shards([20] * comm.size, features=FEATURES)[comm.rank]
    options = {"model": "logistic", "topology": "path", "outer_loops": 3} | options
    calls = []
    run = train(*data, Options(**options), comm=spied(comm, calls))
    exchanges = [call for call in calls if call.destinations is not None]
    others = [call for call in calls if call.destinations is None]
    return run.summary, exchanges, others


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name, "inner_steps": 2} for name in METHODS),
        {"compress": "top:0.1", "algorithm": "beer"},
        {"link_failure": 0.3},
        {"output": "uniform", "tol": 1e9},
        {"momentum": 0.9, "compress": 8},
        {"tune": True, "max_rounds": 200, "outer_loops": None},  # few loops: all ranks get the metrics, a row for each
        {"tune": True, "max_bytes": 4_000_000, "outer_loops": None},
        {"tune": True, "model": "mlp", "hidden": 2, "max_rounds": 30, "compress": 2, "outer_loops": None},
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_vectors_go_to_neighbours_alone(comm, options):
    summary, exchanges, others = observed(comm, **options)
    neighbours = [rank for rank in (comm.rank - 1, comm.rank + 1) if 0 <= rank < comm.size]
    assert {call.name.lower().removeprefix("i") for call in exchanges} == {"neighbor_allgather"}
    assert all(call.destinations == neighbours for call in exchanges)
    assert max(call.size for call in others) < FEATURES  # not even a byte for each number of a vector
    assert not any("send" in call.name.lower() for call in others)

    assert len(exchanges) == summary["rounds"] + summary["setup_rounds"] + summary["monitor_rounds"]
    monitor_bytes = summary["monitor_rounds"] * 256 * 8 * len(neighbours)
    sent = sum(call.size * len(call.destinations) for call in exchanges) - monitor_bytes
    assert sum(from_all(comm, sent)) / comm.size == pytest.approx(summary["bytes_sent"] + summary["setup_bytes_sent"])


@pytest.mark.parametrize("options", [{"l2": 0.01}, {"model": "mlp", "hidden": 2}, {"tune": False}], ids=str)
def test_global_sums_are_the_reductions_between_the_first_row_of_metrics_and_the_last(comm, options):
    calls = []
    marks = []
    data = shards([20] * comm.size, features=50)[comm.rank]
    options = Options(**{"model": "logistic", "topology": "path", "tune": True, "max_rounds": 150} | options)
    run = train(*data, options, comm=spied(comm, calls), callback=lambda _: marks.append(len(calls)))
    collectives = [call.name for call in calls[marks[0] : marks[-1]] if call.destinations is None]
    assert {name.lower().removeprefix("i") for name in collectives} == {"allreduce"}
    assert run.summary["global_sums"] == len(collectives)


@pytest.mark.parametrize("model", ["logistic", "auto"])
def test_hessians_standard_errors_and_trials_travel_between_neighbours(comm, model):
    calls = []
    features = 60
    data = shards([19] * comm.size, features=features)[comm.rank]
    run = train(*data, Options(model=model, topology="path", tune=True), comm=spied(comm, calls))
    summary = run.summary
    assert summary["options"]["step_rule"] == "newton" and summary["options"]["standard_errors"]
    exchanges = [call for call in calls if call.destinations is not None]
    assert all(abs(rank - comm.rank) == 1 for call in exchanges for rank in call.destinations)
    assert len(exchanges) == summary["rounds"] + summary["setup_rounds"]
    sent = sum(from_all(comm, sum(call.size * len(call.destinations) for call in exchanges))) / comm.size
    assert sent == pytest.approx(summary["bytes_sent"] + summary["setup_bytes_sent"])
    assert max(call.size for call in calls if "reduce" in call.name) < 8 * features


def test_a_small_models_true_gradient_norm_comes_from_neighbours_too(comm):
    calls = []
    marks = []
    features = 100
    data = shards([20] * comm.size, features=features)[comm.rank]
    options = Options(model="logistic", topology="path", averaging="rough", outer_loops=1)
    run = train(*data, options, comm=spied(comm, calls), callback=lambda _: marks.append(len(calls)))
    assert run.summary["estimates"] == []
    sums = [call for call in calls[marks[-1] :] if "reduce" in call.name]
    assert max(call.size for call in sums) < 8 * features / 4


@pytest.mark.parametrize("compress", [None, 2])
def test_all_ranks_end_with_the_same_bits_after_rough_averages(comm, compress):
    data = shards([30] * comm.size, classes=3)[comm.rank]
    options = Options(hidden=70, topology="path", tune=True, step_rule="orthogonal", max_rounds=60, compress=compress)
    run = train(*data, options, comm=comm)
    assert run.summary["options"]["averaging"] == "rough"
    assert len(set(from_all(comm, run.x.tobytes()))) == 1


def test_returning_agents_get_the_model_from_their_neighbours(comm, shared_path):
    options = {"model": "logistic", "topology": "path", "outer_loops": 3, "out": shared_path, "resume": True}
    data = shards([20] * comm.size, features=FEATURES)[comm.rank]
    train(*data, Options(**options), comm=comm, callback=stopping_at(1))
    group = comm.Split(comm.rank < 2)
    seen = [None]
    if comm.rank >= 2:
        train(*data, Options(**options, absent="0,1"), comm=group, callback=lambda at: seen.append(at.x.copy()))
    group.Free()
    stayed = from_all(comm, seen[-1])[2:]
    x = np.mean([stayed[0], stayed[0], *stayed], axis=0)  # on the path, both get agent 2's
    calls = []
    run = train(*data, Options(**options, absent="none"), comm=spied(comm, calls))
    np.testing.assert_allclose(run.x, x, atol=1e-12)
    assert max(call.size for call in calls if call.destinations is None) < FEATURES
    assert all(abs(rank - comm.rank) == 1 for call in calls for rank in call.destinations or ())


def test_a_directed_graph_sends_one_way_only(comm):
    summary, exchanges, _ = observed(comm, topology="directed-ring", algorithm="push-pull")
    assert {tuple(call.destinations) for call in exchanges} == {((comm.rank + 1) % comm.size,)}
    assert summary["bytes_sent"] == summary["rounds"] * 2 * 8 * (FEATURES + 1)


def test_a_changing_graph_uses_one_neighbour_a_round(comm):
    _, exchanges, _ = observed(comm, topology="base:1")
    assert max(len(call.destinations) for call in exchanges) == 1


def test_the_spy_sees_the_exact_monitor(comm):
    _, _, others = observed(comm, monitor="exact")
    assert max(call.size for call in others) == 8 * (FEATURES + 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": "dsgd"},
        {"algorithm": "dsgd", "step_size": 0.1},
        {"algorithm": "gt-sarah"},
        {"step_size": 300.0, "guard": True},
    ],
    ids=str,
)
def test_the_monitor_never_changes_an_iterate_or_a_count(comm, options):
    data = shards([30] * comm.size, classes=3)[comm.rank]
    (first, iterates), *rest = (
        traced(comm, data, hidden=4, outer_loops=4, monitor=monitor, **options) for monitor in ("local", "exact", "off")
    )
    for run, others in rest:
        np.testing.assert_array_equal(others, iterates)
        np.testing.assert_array_equal(run.x, first.x)
        assert all(run.summary[name] == first.summary[name] for name in ("rounds", "gradients", "bytes_sent"))
