from contextlib import contextmanager

import numpy as np
import pytest
from numpy.polynomial import Chebyshev

from destress_mpi.network.codecs import Quantiser
from destress_mpi.network.compression import Compressor
from destress_mpi.network.exchange import Exchange
from destress_mpi.network.hosting import local_networks
from destress_mpi.network.layout import Layout, build_layout
from destress_mpi.network.mixing import Mixer
from destress_mpi.network.polynomial import Polynomial
from destress_mpi.network.spectrum import spectrum
from tests.support import reference
from tests.support.ranks import from_all

pytestmark = pytest.mark.mpi(min_size=4)
SIZE = 300


@contextmanager
def mixer_on(comm, layout, mixing="chebyshev", dtype=float, bits=None, crowded=True):
    """A mixer for one agent on each rank. A crowded host waits by polling, and any other in blocking calls."""
    from destress_mpi.runtime.mpi.carrier import MpiCarrier
    from destress_mpi.runtime.mpi.waiting import Waiting
    from destress_mpi.runtime.team import Team

    network = local_networks(layout, np.arange(comm.size))[comm.rank]
    carrier = MpiCarrier(comm.Dup())
    carrier.waiting = Waiting(1e-4, 1e-4) if crowded else Waiting()
    exchange = Exchange(Team(carrier), network)
    compressor = None
    if bits:
        compressor = Compressor(exchange, Quantiser(bits), np.zeros((1, SIZE)))
    yield Mixer(exchange, Polynomial.choose(network.spectrum, mixing), dtype, exchange.new_traffic(), compressor)
    exchange.close()
    carrier.close()


def vectors(comm, seed=0):
    """A row for each rank, and the same on all ranks."""
    return np.random.default_rng(seed).standard_normal((comm.size, SIZE)) + 3


def mix(mixer, vector, rounds):
    """This rank's vector after the rounds."""
    (mixed,) = mixer.mix([vector[None]], rounds)
    return mixed[0]


def mix_all(comm, mixer, stacked, rounds):
    """Every rank's vector after the rounds."""
    return np.array(from_all(comm, mix(mixer, stacked[comm.rank], rounds)))


def disagreement(stacked):
    return np.linalg.norm(stacked - np.mean(stacked, axis=0))


@pytest.mark.parametrize("topology", ["path", "star", "er:0.5", "hypercube"])
@pytest.mark.parametrize("weights", ["fdla", "metropolis"])
def test_mixing_keeps_the_mean_and_meets_the_chebyshev_bound(comm, topology, weights):
    layout = build_layout(topology, weights, comm.size)
    before = vectors(comm)
    with mixer_on(comm, layout, crowded=weights == "fdla") as mixer, mixer_on(comm, layout, "shifted") as shifted:
        for rounds in (1, 2, 3, 4, 9):
            after = mix_all(comm, mixer, before, rounds)
            tighter = mix_all(comm, shifted, before, rounds)
            np.testing.assert_allclose(after, reference.chebyshev(layout.matrix, rounds) @ before, atol=1e-12)
            bound = 1 / Chebyshev.basis(rounds)(1 / layout.spectrum.alpha) * disagreement(before)
            for result in (after, tighter):
                np.testing.assert_allclose(result.mean(axis=0), before.mean(axis=0), rtol=0, atol=1e-13)
                assert disagreement(result) <= bound + 1e-12
        assert mixer.traffic.rounds == 19
        assert mixer.traffic.bytes_sent == 19 * 8 * SIZE * layout.graph.degrees[comm.rank]


def test_average_and_spread_are_exact(comm):
    before = vectors(comm)
    with mixer_on(comm, build_layout("path", "metropolis", comm.size)) as mixer:
        np.testing.assert_allclose(mixer.average(before[[comm.rank]])[0], before.mean(axis=0), rtol=0, atol=1e-14)
        np.testing.assert_array_equal(mixer.broadcast(before[[comm.rank]])[0], before[0])


@pytest.mark.parametrize(
    ("dtype", "bits", "agreement", "message_bytes"),
    [
        ("float32", None, 1e-5, 4 * SIZE),
        ("float64", 16, 1e-9, 2 * SIZE + 2 * 4),  # with a float32 scale for each of two blocks
        ("float64", 8, 1e-9, SIZE + 2 * 4),
    ],
)
def test_coarse_messages_keep_the_mean_and_still_agree(comm, dtype, bits, agreement, message_bytes):
    before = vectors(comm)
    with mixer_on(comm, build_layout("ring", "fdla", comm.size), dtype=dtype, bits=bits) as mixer:
        mine = before[comm.rank]
        for _ in range(15):
            mine = mix(mixer, mine, 3)
            np.testing.assert_allclose(sum(from_all(comm, mine)) / comm.size, before.mean(axis=0), rtol=0, atol=1e-12)
        assert disagreement(from_all(comm, mine)) < agreement
        assert mixer.traffic.bytes_sent == 45 * 2 * message_bytes


def test_rounds_to_consensus_grow_with_the_root_of_the_gap_only_with_chebyshev(comm):
    base = build_layout("ring", "fdla", comm.size)
    before = vectors(comm)
    gaps = []
    rounds = {"chebyshev": [], "plain": []}
    for share in (0.32, 0.08, 0.02):  # less weight on the edges narrows the gap
        cycle = [base.cycle[0]._replace(values=share * base.cycle[0].values)]
        layout = Layout("ring", base.graph, cycle, spectrum("ring", cycle), [])
        gaps.append(1 - layout.spectrum.alpha)
        for mixing, counts in rounds.items():
            with mixer_on(comm, layout, mixing) as mixer:
                enough = mixer.polynomial.rounds_for(1e-2)
                after_enough = mix_all(comm, mixer, before, enough)
                after_half = mix_all(comm, mixer, before, enough // 2)
            assert disagreement(after_enough) <= 1e-2 * disagreement(before) < disagreement(after_half)
            counts.append(enough)
    slopes = {mixing: np.polyfit(np.log(gaps), np.log(counts), 1)[0] for mixing, counts in rounds.items()}
    assert slopes == pytest.approx({"chebyshev": -0.5, "plain": -1.0}, abs=0.05)
