from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from destress_mpi.training.streams import Counters, Generators, restored_streams


@pytest.mark.parametrize("kind", [Counters, Generators])
def test_every_batch_is_equally_likely(kind):
    batches = kind(0, range(6000)).distinct(np.full(6000, 6), 3, np.ones(6000, bool))
    counts = Counter(tuple(sorted(batch)) for batch in batches.tolist())
    assert len(counts) == 20 and all(len(set(batch)) == 3 and batch[-1] < 6 for batch in counts)
    assert chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("kind", [Counters, Generators])
def test_an_agents_numbers_are_its_own(kind):
    together = kind(5, range(4))
    alone = kind(5, [2])
    together.below(9, np.array([True, False, False, True]))
    assert together.uniform()[2] == alone.uniform()[0]
    assert restored_streams([2], alone.states()).uniform()[0] == together.uniform()[2]
