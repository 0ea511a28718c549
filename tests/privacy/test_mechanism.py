"""Clipping, noise and accounting, each against a reference of its own."""

import math

import numpy as np
import pytest
from prv_accountant import PoissonSubsampledGaussianMechanism, PRVAccountant
from scipy import stats
from scipy.sparse import csr_array

from destress_mpi import Options, train
from destress_mpi.data.shard import Samples
from destress_mpi.data.tags import Tags
from destress_mpi.models.heads import BinaryCrossEntropy, CrossEntropy, PoissonDeviance, SquaredError
from destress_mpi.models.linear import Linear
from destress_mpi.models.mlp import Mlp
from destress_mpi.privacy.account import Account, Journal
from destress_mpi.privacy.noise import Deviations, KeyStream, Noise
from destress_mpi.privacy.releases import MARGIN, Releases
from destress_mpi.runtime.alone import Alone
from destress_mpi.runtime.team import Team
from destress_mpi.storage.promise import Promise
from tests.support.private import declared
from tests.support.problems import classification

MODELS = {
    "logistic": lambda: Linear(5, BinaryCrossEntropy(), True),
    "softmax": lambda: Linear(5, CrossEntropy(3), False).with_class_weights(np.array([1.0, 2, 5])),
    "poisson": lambda: Linear(5, PoissonDeviance(1), True),
    "sigmoid": lambda: Mlp(5, 4, CrossEntropy(3), True),
    "relu": lambda: Mlp(5, 4, SquaredError(1), False, "relu"),
}


def releases_of(model, rows, labels, rate=1.0, clip=0.5, subjects=None):
    """Of one agent, with next to no noise."""
    team = Team(Alone())
    account = Account(team, None, Journal(Promise(1, 1e-5, "row", 0)))
    account.allow(1000, rate)
    samples = Samples.of_one_agent(rows, labels, Tags(subjects=subjects))
    releases = Releases(team, account, model, samples, samples, agents=1, honest=1)
    releases.clip = clip
    releases.deviations = Deviations(1e-12, 0)
    return releases


@pytest.mark.parametrize("form", [np.array, csr_array])
@pytest.mark.parametrize("name", MODELS)
def test_a_release_is_the_sum_of_each_rows_clipped_gradient(name, form):
    model = MODELS[name]()
    rows, labels = classification(40)
    rows *= np.geomspace(0.01, 3, 40)[:, None]
    x = np.random.default_rng(1).normal(size=model.size) / 2
    gradients = np.array([model.loss_and_gradient(x, rows[[row]], labels[[row]])[1] for row in range(40)])
    clip = np.median(np.linalg.norm(gradients, axis=1))
    expected = gradients / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True) / clip, 1)
    (found,) = releases_of(model, form(rows), labels, clip=clip).gradients(x[None])
    assert np.linalg.norm(found - expected.sum(axis=0)) <= MARGIN * clip
    norms, weighted_sum = model.row_gradients(x, form(rows), labels)
    np.testing.assert_allclose(weighted_sum(clip / np.maximum(norms, clip)), expected.sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", MODELS)
def test_no_row_and_no_subject_moves_a_release_by_more_than_the_clip(name, dtype):
    model = MODELS[name]()
    rng = np.random.default_rng(0)
    rows, labels = classification(30)
    with np.errstate(all="ignore"):
        for _ in range(40):
            x = (rng.normal(size=(1, model.size)) * 10 ** rng.uniform(-2, 3)).astype(dtype)
            extra = rng.normal(size=(rng.integers(1, 9), 5)) * rng.choice([1e-30, 1, 1e5, 1e18, 1e37, 1e300, np.nan])
            more_rows = np.vstack([extra, rows]).astype(dtype)
            more_labels = np.append(np.ones(len(extra), int), labels)
            subjects = np.append(np.full(len(extra), 99), np.arange(30) // 2).astype(np.uint64)
            without, with_it = (
                releases_of(model, more_rows[first:], more_labels[first:], subjects=subjects[first:]).gradients(x)
                for first in (len(extra), 0)
            )
            assert np.linalg.norm(with_it - without) <= 0.5 * (1 + 2 * MARGIN)


def test_each_subject_is_sampled_by_itself_and_with_all_its_rows():
    model = Linear(50, SquaredError(1), False)
    subjects = np.arange(150, dtype=np.uint64) % 50 + 1
    releases = releases_of(model, np.eye(50)[subjects - 1], np.full(150, -9.0), rate=0.3, clip=1, subjects=subjects)
    sums = np.concatenate([releases.gradients(np.zeros((1, 50))) for _ in range(1000)])
    assert set(np.unique(sums)) == {0, 1}
    assert sums.mean() == pytest.approx(0.3, abs=0.012)
    assert sums.sum(axis=1).var() == pytest.approx(50 * 0.3 * 0.7, rel=0.25)  # A batch of a fixed size would have none.
    assert releases.gradients(np.zeros((1, 50))) is None


def test_a_release_lies_on_a_grid_that_is_coarser_than_a_float():
    releases = releases_of(Linear(5, BinaryCrossEntropy(), True), *classification(20))
    releases.deviations = Deviations(3, 0)
    steps = releases.gradients(np.zeros((1, 6))) * 2**11
    assert (steps == np.rint(steps)).all()


def test_the_key_stream_is_gaussian():
    assert stats.kstest(KeyStream(bytes(32)).normal(100_000), "norm").pvalue > 0.01


@pytest.mark.parametrize("left", [0, 0.003, 0.05, 1])
@pytest.mark.parametrize("honest", [1, 2, 3, 19])
def test_the_deviations_hide_a_row_as_well_as_central_noise(honest, left):
    own, pair = Deviations.as_private_as(2.5, honest, left)
    covariance = own**2 * np.eye(honest) + pair**2 * (honest * np.eye(honest) - 1)
    assert np.linalg.inv(covariance).diagonal().max() == pytest.approx(1 / 2.5**2)
    if not left:
        assert own**2 * honest == pytest.approx(2.5**2, rel=0.002)


def test_the_noise_of_one_process_is_that_of_all_pairs():
    draws = Noise(Team(Alone()), 4).draw(200_000, Deviations(1, 2))
    np.testing.assert_allclose(np.cov(draws), np.eye(4) + 4 * (4 * np.eye(4) - 1), atol=0.25)
    assert draws.sum(axis=0).var() == pytest.approx(4, rel=0.03)


def second_opinion(noise, rate, releases, delta):
    """The epsilon that Microsoft's accountant finds."""
    mechanism = PoissonSubsampledGaussianMechanism(rate, noise)
    accountant = PRVAccountant([mechanism], 0.005, delta / 1000, max_self_compositions=[releases])
    _, estimate, _ = accountant.compute_epsilon(delta, [releases])
    return estimate


@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": 1, "model": "logistic"},
        pytest.param({"epsilon": 3, "delta": 1e-7, "batch_size": 20, "outer_loops": 40}, marks=pytest.mark.lengthy),
        pytest.param({"epsilon": 0.5, "batch_size": 5, "inner_steps": 4, "outer_loops": 50}, marks=pytest.mark.lengthy),
    ],
    ids=str,
)
def test_a_second_accountant_agrees_on_what_a_run_has_really_released(tmp_path, monkeypatch, options):
    made = []

    def draw(self, width, deviations, original=Noise.draw):
        covariance = deviations.own**2 * np.eye(3) + deviations.pair**2 * (3 * np.eye(3) - 1)
        made.append(1 / math.sqrt(np.linalg.inv(covariance)[0, 0]))
        return original(self, width, deviations)

    monkeypatch.setattr(Noise, "draw", draw)
    run = train(*classification(2000), Options(agents=4, hidden=2, columns=declared(tmp_path), **options))
    count, *gradients, score = made
    delta = options.get("delta", 1e-5)
    assert len(set(gradients)) == 1 and len(gradients) == run.summary["privacy"]["spent_releases"]
    of_gradients = second_opinion(gradients[0], run.summary["privacy"]["sampling_rate"], len(gradients), 0.9 * delta)
    assert second_opinion(count, 1, 1, 0.1 * delta) + of_gradients == pytest.approx(options["epsilon"], rel=0.01)
    assert second_opinion(score, 1, 1, delta) == pytest.approx(options["epsilon"], rel=0.01)


def test_the_noise_does_not_follow_from_the_seed(tmp_path):
    options = Options(epsilon=1, model="logistic", outer_loops=2, columns=declared(tmp_path))
    first, second = (train(*classification(50), options).x for _ in range(2))
    assert not np.array_equal(first, second)
