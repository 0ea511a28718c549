"""Jobs that lose a rank at a random moment, and are resumed."""

import pytest

from tests.support import crashes, jobs
from tests.support.sampling import FULL

pytestmark = [pytest.mark.slow, crashes.KILLS]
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
