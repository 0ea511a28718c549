"""Messages beyond MPI's 32-bit counts go in pieces. The limit is lowered here, so that small ones do."""

import numpy as np
import pytest

from destress_mpi import Options, limits, train
from destress_mpi.network import mixing
from destress_mpi.network.exchange import Exchange
from tests.support.problems import classification

pytestmark = pytest.mark.mpi(min_size=3)
LIMIT = 1000


@pytest.mark.parametrize("agents_per_rank", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"topology": "star", "monitor": "exact"},  # ranks with unlike numbers of neighbours
        {"topology": "base:1", "algorithm": "dsgt"},  # two vectors in a message, and ranks that sit a round out
        {"topology": "path", "dtype": "float32", "compress": 8},  # bytes, and a set-up in float64
        {"topology": "directed-ring", "algorithm": "push-pull"},
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_a_run_in_pieces_has_the_same_result_and_counts(comm, monkeypatch, options, agents_per_rank):
    data = classification(30 + comm.rank, features=300)
    options = Options(
        model="logistic", weights="metropolis", agents=agents_per_rank * comm.size, outer_loops=2, **options
    )
    whole = train(*data, options)
    sizes = []
    transfer = Exchange._transfer

    def measured(self, mine, theirs, traffic, phase):
        sent_rows = len(self.network.wirings[phase].outgoing)
        sizes.append(max(sent_rows * mine[0].nbytes, theirs.nbytes))
        transfer(self, mine, theirs, traffic, phase)

    monkeypatch.setattr(Exchange, "_transfer", measured)
    monkeypatch.setattr(limits, "MESSAGE_BYTES", LIMIT)
    pieces = train(*data, options)
    assert 0 < max(sizes) <= LIMIT < whole.x.nbytes
    assert np.array_equal(pieces.x, whole.x)
    np.testing.assert_allclose(pieces.metrics["grad_norm_sq"], whole.metrics["grad_norm_sq"], rtol=1e-12)
    for count in ("rounds", "bytes_sent", "setup_rounds", "setup_bytes_sent"):
        assert pieces.summary[count] == whole.summary[count]


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "star", "one_message": True},
        {"topology": "base:1", "k_in": 2},
        {"topology": "path", "dtype": "float32", "link_failure": 0.3, "max_bytes": 3_000_000},
    ],
    ids=str,
)
def test_long_vectors_that_mix_in_pieces_have_the_same_result_and_counts(comm, monkeypatch, options):
    data = classification(30 + comm.rank, features=300)
    options = Options(model="logistic", weights="metropolis", outer_loops=3, inner_steps=3, **options)
    whole = train(*data, options)
    monkeypatch.setattr(mixing, "LONGEST_WHOLE", 100)
    monkeypatch.setattr(mixing, "PIECE_WIDTH", 70)
    pieces = train(*data, options)
    np.testing.assert_allclose(pieces.x, whole.x, rtol=0, atol=100 * np.finfo(whole.x.dtype).eps)
    for count in ("rounds", "bytes_sent", "setup_rounds", "setup_bytes_sent"):
        assert pieces.summary[count] == whole.summary[count]
