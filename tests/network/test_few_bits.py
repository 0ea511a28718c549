"""--compress 4 and 2 against their definitions, number by number."""

import numpy as np
import pytest

from destress_mpi import Options, train
from destress_mpi.network.codecs import build_codec
from destress_mpi.network.layout import build_layout
from tests.support import reference
from tests.support.problems import as_lists, shards


def four_bits(block):
    scale = np.float32(np.abs(block).max() / 7)
    return np.rint(block / scale) * scale if scale else block


def two_bits(block):
    magnitudes = np.abs(block)
    if not magnitudes.any():
        return block
    is_large = magnitudes >= np.sqrt(np.mean(magnitudes**2)) * (1 - 1e-7)
    large = magnitudes[is_large].mean()
    small = 0 if is_large.all() else np.rint(127 * magnitudes[~is_large].mean() / large) * large / 127
    return np.where(block < 0, -1, 1) * np.where(is_large, large, small)


def coarse(vectors, bits):
    code = {4: four_bits, 2: two_bits}[bits]
    return np.array([np.concatenate([code(row[at : at + 256]) for at in range(0, len(row), 256)]) for row in vectors])


def sent(vectors, bits):
    """What the neighbours learn of the vectors, and the bytes of a message."""
    codec = build_codec(bits, "float64", np.arange(len(vectors)), 0)
    messages = np.zeros(len(vectors), codec.layout(vectors.shape[1]))
    return codec.encode(vectors, np.zeros_like(vectors), messages, 0), messages.itemsize


@pytest.mark.parametrize("bits", [4, 2])
@pytest.mark.parametrize("width", [1, 3, 255, 256, 257, 700])
def test_a_message_is_as_defined_and_always_tells_something(bits, width):
    rng = np.random.default_rng(width)
    lone = np.eye(width)[0]
    heavy = rng.standard_cauchy(width)
    vectors = np.array([rng.standard_normal(width), heavy, lone, 1e-25 * heavy, 1e25 * heavy, -np.ones(width)])
    found, size = sent(vectors, bits)
    lengths = np.linalg.norm(vectors, axis=1)
    assert (np.linalg.norm(found - coarse(vectors, bits), axis=1) < 1e-5 * lengths).all()
    assert (np.linalg.norm(found - vectors, axis=1) < 0.9 * lengths).all()
    blocks = -(-width // 256)
    assert size == -(-width * bits // 8) + blocks * {4: 4, 2: 5}[bits]
    assert not sent(np.zeros((1, width)), bits)[0].any()


@pytest.mark.parametrize("bits", [4, 2])
def test_what_is_not_finite_stays_so(bits):
    with np.errstate(all="ignore"):
        found, _ = sent(np.array([[1.0, np.nan, 2.0], [1.0, np.inf, 2.0]]), bits)
    assert not np.isfinite(found).all(axis=1).any()


@pytest.mark.parametrize(("bits", "gossip_step"), [(4, None), (2, None), (2, 0.3)])
def test_dsgd_equals_its_dense_form(bits, gossip_step):
    data = shards([12, 21, 30, 17], features=300)
    f = reference.Logistic(data, 0.0)
    flux = build_layout("path", "fdla", 4).matrix - np.eye(4)
    x = known = np.zeros((4, 301))
    for _ in range(6):
        x = x - 0.1 * f.sampled(4, x)
        known = known + coarse(x - known, bits)
        x = x + (gossip_step or {4: 0.8, 2: 0.6}[bits]) * flux @ known
    seen = []
    options = {"algorithm": "dsgd", "step_size": 0.1, "schedule": "constant", "batch_size": 4, "inner_steps": 6}
    options |= {"model": "logistic", "agents": 4, "topology": "path", "outer_loops": 1}
    options = Options(**options, compress=bits, gossip_step=gossip_step)
    train(*as_lists(data), options, callback=lambda at: seen.append(at.x.copy()))
    np.testing.assert_allclose(seen[-1], x, rtol=0, atol=1e-6)


@pytest.mark.parametrize("algorithm", ["dsgt", "network-svrg"])
@pytest.mark.parametrize("bits", [4, 2])
def test_unlike_agents_on_a_directed_ring_come_to_agree(algorithm, bits):
    options = {"algorithm": algorithm, "model": "softmax", "l2": 0.001, "compress": bits, "max_rounds": 600}
    options |= {"agents": 7, "topology": "directed-ring", "partition": "label", "guard": False}
    run = train(options=Options(**options, monitor="exact", averaging="rough"))
    assert run.metrics["consensus_error"][-1] < 0.1
    assert run.metrics["loss"][-1] < 0.9 * run.metrics["loss"][0]
