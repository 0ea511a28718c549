"""Full-size runs on MNIST and a9a."""

import math
import shlex

import pytest

from destress_mpi.report.comparison import cost_to_reach

pytestmark = pytest.mark.slow
REFERENCE = shlex.split("--step-size 1 --batch-size 100 --inner-steps 10 --k-in 2 --k-out 2")


def test_the_reference_run_and_its_compressed_forms(fit_20, mnist):
    words = ["--data", mnist, *REFERENCE, "--outer-loops", 40]
    plain = fit_20(*words).summary
    assert plain["test_accuracy"] >= 0.92
    for bits, saving in ((16, 3.9), (8, 7)):
        compressed = fit_20(*words, "--compress", bits).summary
        assert plain["bytes_sent"] >= saving * compressed["bytes_sent"]
        assert compressed["loss"] == pytest.approx(plain["loss"], rel=0.05)


def test_momentum_needs_a_third_of_the_rounds(fit_20, mnist):
    words = ["--data", mnist, *REFERENCE, "--dtype", "float32", "--monitor", "exact", "--tol", 1e-4]
    target = ("grad_norm_sq", 1e-4)
    with_momentum = fit_20(*words, "--momentum", 0.9, "--max-rounds", 4000)
    rounds = cost_to_reach(with_momentum, target, "rounds")
    assert math.isfinite(rounds)
    without = fit_20(*words, "--max-rounds", int(3 * rounds))
    assert cost_to_reach(without, target, "rounds") >= 3 * rounds


def test_the_tracker_does_not_drift_in_2000_float32_loops(fit_20, public_data):
    words = "--model logistic --reg 0.01 --dtype float32 --batch-size 10 --inner-steps 10 --outer-loops 2000"
    assert fit_20("--data", public_data / "libsvm/a9a_01labels", *shlex.split(words)).summary["grad_norm_sq"] < 1e-9


@pytest.mark.parametrize("bits", [16, 8])
def test_compression_reaches_a_stationary_point(fit_20, public_data, bits):
    words = ["--model", "logistic", "--reg", 0.01, "--tol", 1e-10, "--outer-loops", 1000, "--compress", bits]
    run = fit_20("--data", public_data / "libsvm/a9a_01labels", *words)
    assert run.status == "converged" and run.summary["grad_norm_sq"] < 1e-10
