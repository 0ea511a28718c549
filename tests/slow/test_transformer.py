"""The transformer example under --tune, against Adam on the pooled rows."""

import pytest

from launch.benchmarks.quality import ADAM_RATES, transformer
from tests.support.sampling import FULL

pytestmark = pytest.mark.slow
pytest.importorskip("torch", reason="the torch extra is not installed")


def test_it_ends_near_pooled_adam(public_data):
    text = (public_data / "text/shakespeare.txt").read_text()
    ours = transformer(text)["test_loss"]
    rates = ADAM_RATES if FULL else ADAM_RATES[-1:]  # the last is the best
    adam = {rate: transformer(text, rate)["test_loss"] for rate in rates}
    print("test loss", ours, "against Adam's", adam)
    assert ours <= min(adam.values()) + 0.15
