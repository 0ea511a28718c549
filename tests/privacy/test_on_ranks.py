"""Pair noise between real ranks, and what a colluding rank can find out."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import eye_array

from destress_mpi import InputError, Options, train
from destress_mpi.api import open_carrier
from destress_mpi.privacy.noise import Deviations, KeyStream, Noise
from destress_mpi.privacy.releases import Releases
from destress_mpi.runtime.team import Team
from tests.support.private import TABLE, declared, patients
from tests.support.ranks import from_all

pytestmark = pytest.mark.mpi(min_size=4)
CANARIES = 40_000


def declared_for_all(comm, folder, text):
    return from_all(comm, declared(folder, text) if comm.rank == 0 else None)[0]


def test_the_noise_of_ranks_with_unlike_numbers_of_agents_is_that_of_all_pairs(comm):
    team = Team(open_carrier(comm))
    own = Noise(team, 1 + comm.rank % 2).draw(100_000, Deviations(1, 2))
    team.carrier.close()
    draws = np.concatenate(from_all(comm, own))
    agents = len(draws)
    np.testing.assert_allclose(np.cov(draws), np.eye(agents) + 4 * (agents * np.eye(agents) - 1), atol=0.1 * agents)
    assert draws.sum(axis=0).var() == pytest.approx(agents, rel=0.04)


def proven_epsilon(scores, is_member, delta):
    """The most that some threshold proves, with Clopper and Pearson's bounds on both rates."""
    proven = 0.0
    for threshold in np.quantile(scores[~is_member], [0.5, 0.9, 0.99, 0.998]):
        hits, alarms = (int((scores[side] > threshold).sum()) for side in (is_member, ~is_member))
        least_hits = stats.beta.ppf(1e-6, hits, is_member.sum() - hits + 1)
        most_alarms = stats.beta.ppf(1 - 1e-6, alarms + 1, (~is_member).sum() - alarms)
        proven = max(proven, math.log(max(least_hits - delta, 1e-9) / most_alarms))
    return proven


@pytest.mark.parametrize("too_small", [1, 10])
def test_a_colluding_agent_finds_no_more_of_a_planted_row_than_epsilon_allows(
    comm, shared_path, monkeypatch, too_small
):
    """Rank 0 has half of the canaries, each of which pulls on a parameter of its own with all its might.

    The last rank sees all that the others release, and knows the noise that it shares with each. It learns the best
    linear attack from half of the canaries, and tries it on the rest.
    """
    seen = []

    def noisy(self, sums, bound, deviations, original=Releases._noisy):
        seen.append([])
        released = original(self, sums, bound, Deviations(*np.divide(deviations, too_small)))
        seen[-1].insert(0, released[0])
        return released

    def normal(self, count, original=KeyStream.normal):
        drawn = original(self, count)
        if count == CANARIES:  # Its own noise comes in two draws at once.
            seen[-1].append(drawn)
        return drawn

    monkeypatch.setattr(Releases, "_noisy", noisy)
    monkeypatch.setattr(KeyStream, "normal", normal)
    is_member = np.random.default_rng(0).random(CANARIES) < 0.5
    rows = (
        eye_array(CANARIES, format="csr")[np.flatnonzero(is_member)]
        if comm.rank == 0
        else eye_array(1, CANARIES, format="csr") * 0
    )
    columns = declared_for_all(comm, shared_path, "label_range = [-1e6, 1e6]")
    options = Options(
        epsilon=1,
        columns=columns,
        model="least-squares",
        intercept=False,
        scale_labels=False,
        outer_loops=4,
        batch_size=10**6,
        topology="ring",
        k_in=4,
    )
    run = train(rows, np.full(rows.shape[0], -1e6), options)
    assert run.summary["privacy"]["pair_noise"] > run.summary["privacy"]["own_noise"]

    own_view = np.sum([each for each in seen if len(each[0]) == CANARIES], axis=0)
    *others, last = from_all(comm, own_view)
    view = np.array([*(each[0] for each in others), *last[1:]]).T
    learned = slice(CANARIES // 2)
    tried = slice(CANARIES // 2, None)
    attack, *_ = np.linalg.lstsq(view[learned] - view[learned].mean(axis=0), is_member[learned] - 0.5)
    scores = view[tried] @ attack
    assert (proven_epsilon(scores, is_member[tried], 1e-5) <= 1) == (too_small == 1)
    separation = (scores[is_member[tried]].mean() - scores[~is_member[tried]].mean()) / scores[is_member[tried]].std()
    assert separation == pytest.approx(
        0.26 * too_small, rel=0.3
    )  # as 0.97 of epsilon allows, so the attack is the best


def test_a_ranks_error_and_its_notes_stay_with_it(comm, shared_path, capsys):
    rows = patients(30, comm.rank)
    labels = rows.pop("sick")
    options = Options(epsilon=1, columns=(declared_for_all(comm, shared_path, TABLE)), outer_loops=1, hidden=2)
    if comm.rank == 2:
        rows.loc[3, "ward"] = "Room of Mr X"
    assert "Mr X" not in str(train(rows, labels, options).summary)
    assert ("Mr X" in capsys.readouterr().err) == (comm.rank == 2)

    if comm.rank == 2:
        rows["age"] = "Mr X"
    with pytest.raises(InputError) as caught:
        train(rows, labels, options)
    assert ("Mr X" in str(caught.value)) == (comm.rank == 2)
