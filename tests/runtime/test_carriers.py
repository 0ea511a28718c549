"""What `Team` and `Exchange` promise, whatever carries their messages."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from destress_mpi import limits
from destress_mpi.arrays import Array
from destress_mpi.errors import InputError, RunError, UnsuitedError
from destress_mpi.network.exchange import Exchange
from destress_mpi.network.hosting import in_order, local_networks
from destress_mpi.network.layout import build_layout
from destress_mpi.runtime.alone import Alone
from destress_mpi.runtime.team import Team
from destress_mpi.runtime.threads import Host

DOING = "testing"
ON_RANKS = pytest.mark.mpi(min_size=2)


@pytest.fixture(params=["alone", *(pytest.param(form, marks=ON_RANKS) for form in ("self", "blocking", "napping"))])
def team(request):
    if request.param == "alone":
        carrier = Alone()
    else:
        from mpi4py import MPI

        from destress_mpi.runtime.mpi.carrier import MpiCarrier
        from destress_mpi.runtime.mpi.waiting import Waiting

        carrier = MpiCarrier((MPI.COMM_SELF if request.param == "self" else MPI.COMM_WORLD).Dup())
        carrier.waiting = Waiting(1e-4, 1e-4) if request.param == "napping" else Waiting()
    with closing(carrier):
        yield Team(carrier)


def test_sums_are_over_all_ranks_and_are_counted(team):
    assert team.sum([1, team.rank], DOING).tolist() == [team.size, sum(range(team.size))]
    assert team.sums == 1


@pytest.mark.parametrize("most_bytes", [limits.MESSAGE_BYTES, 64], ids=["whole", "in pieces"])
def test_values_of_unlike_lengths_reach_their_ranks(team, monkeypatch, most_bytes):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", most_bytes)
    values = [np.arange(3.0 * rank) for rank in range(team.size)]
    last = team.size - 1
    np.testing.assert_equal(team.gather(values[team.rank], Array, DOING), values)
    np.testing.assert_equal(team.broadcast(values[team.rank], Array, DOING, root=last), values[last])
    np.testing.assert_equal(team.scatter(None if team.rank else values, Array, DOING), values[team.rank])


def test_work_is_done_where_it_is_meant_to_be(team):
    assert team.collect(DOING, lambda: [team.rank] * 2, int, slow=True) == sorted([*range(team.size)] * 2)
    assert team.decide(DOING, lambda: team.rank + 7, int) == 7
    assert team.lead(DOING, lambda: 1) == (None if team.rank else 1)


@pytest.mark.parametrize("slow", [False, True])
def test_an_error_on_one_rank_is_raised_on_all(team, slow):
    def work():
        if team.rank == team.size - 1:
            raise UnsuitedError("on the last rank")

    with pytest.raises(UnsuitedError, match="on the last rank") as caught:
        team.each(DOING, work, slow)
    assert team.agreed_error is caught.value


def test_an_error_that_all_have_becomes_that_of_the_first(team):
    error = team.agreed_if_common(InputError(f"on rank {team.rank}"))
    assert str(error) == "on rank 0" and team.agreed_error is error


@pytest.mark.parametrize("length", [0, 1015, 1016, 1017, 5000])
def test_messages_around_the_length_that_one_call_carries(team, length):
    def message(rank):
        return np.random.default_rng(rank).bytes(length * (rank % 2 == 0))

    assert team.carrier.gather(message(team.rank)) == [message(rank) for rank in range(team.size)]


def test_a_value_of_another_type_names_its_sender(team):
    last = team.size - 1
    with pytest.raises(RunError, match=f"rank {last} sent a wrong message while testing: Expected `int`, got `str`"):
        team.gather("text" if team.rank == last else 1, int, DOING)


@pytest.mark.parametrize("agents_a_rank", [1, 3])
@pytest.mark.parametrize("overlaps", [False, True])
def test_a_round_brings_each_agent_its_neighbours_vectors(team, agents_a_rank, overlaps):
    agents = agents_a_rank * team.size
    network = local_networks(build_layout("ring", "metropolis", agents), in_order(agents, team.size))[team.rank]
    (wiring,) = network.wirings
    vectors = np.random.default_rng(0).standard_normal((agents, 5))
    messages = np.concatenate([vectors[network.agents], np.zeros((wiring.halo_size, 5))])
    with closing(Exchange(team, network)) as exchange:
        traffic = exchange.new_traffic()

        def swap():
            exchange.swap(messages[:agents_a_rank], messages[agents_a_rank:], traffic)
            return [messages]

        if overlaps:
            with exchange.in_background(swap) as arrived:
                assert not arrived
            assert arrived[0] is messages
        else:
            swap()
    np.testing.assert_array_equal(messages[wiring.columns], vectors[wiring.ends[:, 0]])
    assert len(wiring.columns) == agents_a_rank * min(2, agents - 1)
    assert traffic.rounds == 1


@ON_RANKS
@pytest.mark.parametrize("ranks", [3, 6, 20, 64])
def test_a_rank_that_shares_its_core_sleeps_from_the_start_of_a_wait(monkeypatch, ranks):
    from destress_mpi.runtime.mpi import waiting

    class Request:
        def Test(self):
            return bool(naps)

    naps = []
    clock = iter([0.0, 0.0])  # A wait that spins asks for the time once more, and so fails.
    monkeypatch.setattr(waiting, "MPI", SimpleNamespace(Request=Request))
    monkeypatch.setattr(waiting, "time", SimpleNamespace(sleep=naps.append, perf_counter=clock.__next__))
    monkeypatch.setattr(waiting, "_open_mpi_yields", lambda: False)
    waiting.Waiting.on(Host(ranks, cores=2, threads=1), ranks).wait(Request())
    assert len(naps) == 1
