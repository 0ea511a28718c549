"""--overlap: its equations, its exactness, that messages really travel meanwhile, and when --tune takes it."""

from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from destress_mpi import InputError, Method, Options, train
from destress_mpi.api import open_carrier
from destress_mpi.network.exchange import Exchange
from destress_mpi.network.hosting import local_networks
from destress_mpi.network.layout import build_layout
from destress_mpi.runtime.team import Team
from tests.support import jobs
from tests.support.problems import as_lists, classification, shards

X, Y = classification(240)
LOGISTIC = {"model": "logistic", "l2": 0.01, "intercept": False, "partition": "label", "overlap": True}


@pytest.mark.parametrize(
    "options",
    [{}, {"tune": True}, {"local_steps": 3}, {"compress": 8}, {"topology": "one-peer"}, {"link_failure": 0.2}],
    ids=str,
)
def test_it_reaches_the_pooled_optimum(options):
    run = train(X, Y, Options(**LOGISTIC | options, agents=8, tol=1e-16))
    optimum = LogisticRegression(C=1 / (0.01 * len(Y)), fit_intercept=False, tol=1e-12).fit(X, Y).coef_[0]
    assert run.status == "converged" and run.summary["options"]["overlap"]
    np.testing.assert_allclose(run.x, optimum, atol=1e-5)


def test_it_keeps_to_its_budgets():
    common = LOGISTIC | {"agents": 5, "inner_steps": 5, "local_steps": 2, "k_in": 2, "k_out": 3}
    assert train(X, Y, Options(**common, max_rounds=69)).summary["rounds"] == 9 * (3 + 2 + 2)
    summary = train(X, Y, Options(**common, max_bytes=50_000)).summary
    assert 45_000 < summary["bytes_sent"] + summary["setup_bytes_sent"] <= 50_000


@pytest.mark.parametrize("rule", ["newton", "quasi-newton"])
def test_a_line_search_is_refused(rule):
    with pytest.raises(InputError, match="cannot --overlap"):
        train(X, Y, Options(**LOGISTIC, agents=3, step_rule=rule))


class State(NamedTuple):
    x: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Descent(Method):
    """x <- W x - eta grad f_i(x)"""

    how: str = "in turn"

    def init(self, agent, x):
        return State(x)

    def step(self, agent, state):
        x = state.x
        if self.how == "in turn":
            return State(agent.mix(x) - self.step_size * agent.full_gradient(x))
        with agent.mixing(x) as mixed:
            gradient = agent.full_gradient(x)
            x *= 2  # which must not reach the messages
            if self.how == "talking":
                agent.mix(gradient)
        return State(mixed[0] - self.step_size * gradient)


@pytest.mark.mpi(min_size=2)
def test_a_users_method_may_overlap(comm):
    def fit(how):
        options = Options(model="logistic", outer_loops=5, step_size=0.5, k_in=2, topology="ring")
        return train(*classification(20 + comm.rank), options, method=Descent(how=how)).x

    np.testing.assert_array_equal(fit("at once"), fit("in turn"))
    with pytest.raises(InputError, match=r"agent\.mix cannot be called within"):
        fit("talking")


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("agents_a_rank", [1, 2])
def test_ranks_give_the_result_of_one_process(comm, agents_a_rank):
    from mpi4py import MPI

    data = shards([10 + agent for agent in range(agents_a_rank * comm.size)], classes=3)
    own = data[agents_a_rank * comm.rank :][:agents_a_rank]
    options = Options(agents=len(data), hidden=9, tune=True, overlap=True, outer_loops=3, topology="ring")
    apart = train(*as_lists(own), options)
    np.testing.assert_allclose(apart.x, train(*as_lists(data), options, comm=MPI.COMM_SELF).x, atol=1e-9)


@pytest.mark.mpi(min_size=2)
@pytest.mark.timeout(60)
def test_long_messages_arrive_while_the_rank_makes_no_call(comm):
    network = local_networks(build_layout("ring", "metropolis", comm.size), np.arange(comm.size))[comm.rank]
    messages = np.full((1 + network.wirings[0].halo_size, 2**20), -1.0)
    messages[0] = comm.rank
    with closing(open_carrier(comm)) as carrier, closing(Exchange(Team(carrier), network)) as exchange:

        def swap():
            exchange.swap(messages[:1], messages[1:], exchange.new_traffic())
            return []

        with exchange.in_background(swap):
            jobs.eventually(lambda: messages.min() >= 0)
    assert set(messages[1:].ravel()) == {(comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size}


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("hosts", "round_seconds", "is_taken"),
    [("several", 0.01, True), ("several", 0.001, False), ("several", 0.1, False), ("one", 0.01, False)],
)
def test_tune_takes_it_where_it_pays_and_resumes_so(comm, shared_path, monkeypatch, hosts, round_seconds, is_taken):
    """The clock is a stand-in: a gradient takes 0.01 s."""
    from destress_mpi.runtime.mpi import carrier
    from destress_mpi.tuning import overlapping

    if hosts == "several":
        describe = carrier._describe_host
        monkeypatch.setattr(carrier, "_describe_host", lambda comm: describe(comm)._replace(ranks=1, cores=0.1))

    def fit(folder, times, stop=None):
        readings = iter(times)
        monkeypatch.setattr(overlapping, "_seconds", lambda work: next(readings))
        options = Options(
            hidden=4, tune=True, outer_loops=3, topology="complete", out=shared_path / folder, resume=True
        )
        return train(*classification(30 + comm.rank), options, callback=lambda progress: progress.outer == stop)

    whole = fit("whole", [0.01, round_seconds])
    assert whole.summary["options"]["overlap"] == is_taken == ("--overlap" in whole.summary["tuning"]["repeat"])
    fit("parts", [0.01, round_seconds], stop=1)
    np.testing.assert_array_equal(fit("parts", []).x, whole.x)


@pytest.mark.parametrize("options", [{}, {"model": "mlp", "pairs": 5}], ids=str)
def test_tune_says_what_it_rules_out(options):
    notes = train(X, Y, Options(**LOGISTIC | options, agents=3, tune=True, outer_loops=2)).summary["notes"]
    assert any("rules out Newton" in note for note in notes)


def test_two_messages_are_said_to_have_no_use():
    notes = train(X, Y, Options(**LOGISTIC, agents=3, one_message=False, outer_loops=1)).summary["notes"]
    assert any("--no-one-message has no use" in note for note in notes)
