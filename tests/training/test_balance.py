"""--balance, with speeds that are measured and with ones that are put in the record."""

import json
import shutil
import time

import numpy as np
import pytest

from destress_mpi import Options, train
from destress_mpi.network.hosting import in_order, local_networks
from destress_mpi.network.layout import build_layout
from destress_mpi.training.balance import Timing, batch_shares, steady_speeds
from destress_mpi.training.sampling import Sampler
from tests.support.absences import gradient_norm_sq, label_sorted_sites, stopping_at
from tests.support.jobs import metric_rows
from tests.support.models import Quadratic
from tests.support.problems import as_lists, shards


@pytest.mark.parametrize(
    ("speeds", "absent", "shares"),
    [
        ([100, 90, 110, 20], [], [1, 1, 1, 0.2]),
        ([100, 100, 900], [], [1, 1, 1]),
        ([100, 50], [], [1, 0.5]),
        ([100, 1, None], [], [1, 0.05, 1]),
        ([100, 100, 20, 20], [0, 1], [1, 1, 1, 1]),
    ],
)
def test_shares(speeds, absent, shares):
    assert batch_shares(speeds, absent).tolist() == shares


STEADY = [100] * 5


@pytest.mark.parametrize(
    ("last_rank", "others_speeds", "share"),
    [
        pytest.param((STEADY, 0.3, "shared"), STEADY, 1, id="unlucky on the same cores"),
        pytest.param(([40, 50, 45, 80, 50], 1, "shared"), STEADY, 1, id="usual in one trial"),
        pytest.param((STEADY, 1, "shared"), [100, 100, 200, 100, 100], 1, id="the others have a lucky trial"),
        pytest.param(([20, 18, 20, 19, 20], 1, "shared"), STEADY, 0.2, id="slow in every trial"),
        pytest.param(([20] * 5, 0.3, "shared"), STEADY, 0.2, id="slow and unlucky"),
        pytest.param((STEADY, 0.5, "own"), STEADY, 0.5, id="crowded on cores of its own"),
    ],
)
def test_only_lasting_slowness_cuts_a_share(last_rank, others_speeds, share):
    others = [Timing([rank], others_speeds, 1, "shared") for rank in range(3)]
    speeds = steady_speeds([*others, Timing([3, 4], *last_rank)])
    assert batch_shares([speeds[agent] for agent in range(5)], []) == pytest.approx([1, 1, 1, share, share])


@pytest.mark.parametrize("agents", [3, 70], ids=["generators", "counters"])
def test_every_row_is_as_likely_to_be_in_a_smaller_batch(agents):
    (network,) = local_networks(build_layout("ring", "metropolis", agents), in_order(agents, 1))
    sizes = np.resize([12, 12, 8], agents)
    sampler = Sampler(0, network, sizes, np.resize([1, 0.3, 0.3], agents))
    draws = 3000
    seen = np.zeros((3, 12))
    for _ in range(draws):
        numbers, counts = sampler.batch(10)
        for agent in range(3):
            seen[agent, numbers[agent, : counts[agent]]] += 1
    assert counts[:3].tolist() == [10, 3, 8]
    np.testing.assert_allclose(seen / draws, [[10 / 12] * 12, [3 / 12] * 12, [1] * 8 + [0] * 4], atol=0.03)


def with_a_slow_agent(folder, sites, **options):
    """A run whose record says that agent 1 has a fifth of the others' speed."""
    options = Options(**options, model="logistic", agents=len(sites), balance=True, out=folder, resume=True)
    train(*as_lists(sites), options, callback=stopping_at(0))
    record = json.loads((folder / "run.json").read_text())
    record["speeds"] = [200 if agent == 1 else 1000 for agent in range(len(sites))]
    (folder / "run.json").write_text(json.dumps(record))
    return train(*as_lists(sites), options)


def test_an_exact_method_stays_exact(tmp_path):
    sites = label_sorted_sites()
    run = with_a_slow_agent(tmp_path, sites, l2=0.05, tol=1e-16, batch_size=10)
    assert run.summary["balance"]["batch_shares"][1] == 0.2
    assert gradient_norm_sq(sites, run.x) < 1e-16
    assert any("leaves full passes whole" in note for note in run.summary["notes"])


def test_large_batches_shrink_too_and_a_budget_is_used_up(tmp_path):
    run = with_a_slow_agent(tmp_path, shards([60, 60]), batch_size=10, large_batch=40, inner_steps=2, max_gradients=400)
    assert set(np.diff(run.metrics["gradients"])) == {(40 + 2 * 10 + 8 + 2 * 2) / 2}
    assert 400 - 36 < run.summary["gradients"] <= 400


class Slow(Quadratic):
    def __init__(self, row_seconds):
        super().__init__(features=5)
        self.row_seconds = row_seconds

    def loss_and_gradient(self, x, rows, labels):
        time.sleep(self.row_seconds * len(labels))
        return super().loss_and_gradient(x, rows, labels)


@pytest.mark.mpi(min_size=4)
@pytest.mark.lengthy
def test_speeds_are_measured_once_and_so_a_resume_is_exact(comm, shared_path):
    def fit(name, slow_rank, callback=None, balance=True):
        options = Options(
            algorithm="dsgd",
            batch_size=30,
            inner_steps=1,
            step_size=0.1,
            outer_loops=4,
            checkpoint_every=1,
            monitor="off",
            balance=balance,
            out=shared_path / name,
            resume=True,
        )
        model = Slow(1e-3 if comm.rank == slow_rank else 2e-4)
        return train(*shards([40] * comm.size)[comm.rank], options, model=model, callback=callback)

    def copy_as_if_killed(progress):
        if progress.outer == 2 and comm.rank == 0:
            shutil.copytree(shared_path / "whole", shared_path / "killed", ignore=shutil.ignore_patterns(".*"))

    whole = fit("whole", slow_rank=2, callback=copy_as_if_killed)
    shares = whole.summary["balance"]["batch_shares"]
    assert 0.15 < shares[2] < 0.5 and shares[2] == min(shares)
    resumed = fit("killed", slow_rank=0)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert metric_rows(resumed.folder) == metric_rows(whole.folder)

    assert "balance" not in fit("whole", slow_rank=0, balance=False).summary
    assert np.argmin(fit("whole", slow_rank=0).summary["balance"]["batch_shares"]) == 0
