"""The defaults on awkward data."""

import pytest
from sklearn.datasets import load_digits

from tests.support.problems import write_plain

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scale", [0.001, 1000])
@pytest.mark.parametrize("partition", ["random", "label"])
@pytest.mark.parametrize("topology", ["er:0.3", "grid", "path"])
def test_the_defaults_never_diverge(fit_20, tmp_path, topology, partition, scale):
    X, y = load_digits(return_X_y=True)
    data = write_plain(tmp_path / "scaled.h5", X / 16 * scale, y)
    run = fit_20("--data", data, "--topology", topology, "--partition", partition)
    assert run.status == "completed" and run.summary["loss"] < run.metrics["loss"][0]
