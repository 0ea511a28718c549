"""Many crashes, and the defaults on awkward data."""

import pytest
from sklearn.datasets import load_digits

from tests.support import crashes, jobs
from tests.support.problems import write_plain
from tests.support.sampling import FULL

pytestmark = pytest.mark.slow
CRASHES = 10 if FULL else 2  # one in a checkpoint and one in a loop, at the least


@pytest.mark.parametrize("number", range(len(crashes.VARIANTS)))
def test_crashes_change_no_bit(tmp_path, number):
    variant = crashes.VARIANTS[number]
    whole = tmp_path / "whole"
    jobs.run(3, *crashes.arguments(variant, whole))
    for seed in range(10 * number, 10 * number + CRASHES):
        out = tmp_path / str(seed)
        crashes.crash_and_resume(variant, out, seed)
        assert (jobs.model_bits(out), jobs.metric_rows(out)) == (jobs.model_bits(whole), jobs.metric_rows(whole))


@pytest.mark.parametrize("scale", [0.001, 1000])
@pytest.mark.parametrize("partition", ["random", "label"])
@pytest.mark.parametrize("topology", ["er:0.3", "grid", "path"])
def test_the_defaults_never_diverge(fit_20, tmp_path, topology, partition, scale):
    X, y = load_digits(return_X_y=True)
    data = write_plain(tmp_path / "scaled.h5", X / 16 * scale, y)
    run = fit_20("--data", data, "--topology", topology, "--partition", partition)
    assert run.status == "completed" and run.summary["loss"] < run.metrics["loss"][0]
