"""Both forms of each kernel against plain formulas, and against each other in whole runs."""

import numpy as np
import pytest
from scipy.special import expit, log_softmax, softmax

from destress_mpi import Options, kernels, train
from destress_mpi.network.codecs import Quantiser
from destress_mpi.network.products import Sums
from tests.support.problems import classification

needs_compiled = pytest.mark.skipif(not kernels.compiled, reason="the kernels were not compiled")


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=needs_compiled)])
def form(request, monkeypatch):
    """Runs a test with each form of the kernels."""
    if request.param == "numpy":
        monkeypatch.setattr(kernels, "compiled", None)


@pytest.fixture(params=["float32", "float64"])
def normal(request, form):
    """Draws arrays of a given shape, in each dtype and for each form."""
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape).astype(request.param)


def assert_near(found, expected, ulps=8, relative=False):
    bound = ulps * np.finfo(found.dtype).eps
    np.testing.assert_allclose(found, expected, rtol=bound, atol=1e-36 if relative else bound)


@pytest.mark.parametrize("shape", [(3, 1), (2, 5, 700)])
def test_the_sigmoid_and_its_slope(normal, shape):
    z = 20 * normal(*shape)
    bias = normal(*shape[:-1], 2)[..., 0]  # not contiguous
    slope = normal(*shape)
    output = kernels.sigmoid(z.copy(), bias)
    assert_near(output, expit((z + bias[..., None]).astype(float)), 4, relative=True)
    expected = slope * output * (1 - output)
    kernels.through_sigmoid(slope, output)
    assert_near(slope, expected)
    assert_near(kernels.sigmoid(np.array([[-np.inf, -1e4, 1e4, np.inf, np.nan]], z.dtype)), [[0, 0, 1, 1, np.nan]])


@pytest.mark.parametrize("shape", [(2, 1), (3, 7, 300)])
def test_the_cross_entropy(normal, shape):
    *stack, classes, rows = shape
    scores = 5 * normal(*shape)
    labels = np.random.default_rng(0).integers(classes, size=(*stack, rows))
    one_hot = labels[..., None, :] == np.arange(classes)[:, None]
    exact = scores.astype(float)
    loss = kernels.cross_entropy(scores, labels, with_loss=True)
    np.testing.assert_allclose(loss, -(one_hot * log_softmax(exact, -2)).sum(axis=-2).mean(axis=-1), 1e-5)
    assert_near(scores, softmax(exact, -2) - one_hot)
    with pytest.raises(IndexError):
        kernels.cross_entropy(scores, labels + classes, with_loss=False)


@pytest.mark.parametrize("width", [1, 255, 601])
@pytest.mark.parametrize("bits", [8, 16])
def test_quantising_and_summing(normal, width, bits):
    vectors, known, base, before = normal(4, 3, width)
    messages = np.zeros(3, Quantiser(bits).layout(width))
    after = kernels.quantise(vectors, known, messages["scales"], messages["levels"])
    sent = messages["levels"] * np.repeat(messages["scales"].astype(float), 256, axis=1)[:, :width]
    assert np.abs(vectors - after).max() <= 0.51 * messages["scales"].max()
    assert np.abs(messages["levels"]).max() == 2 ** (bits - 1) - 1
    assert_near(after, known + sent, 20)
    dense = np.array([[0.5, 0, -0.25], [0, 0, 0], [1, 2, 3]])
    rows, columns = dense.nonzero()
    matrix = Sums([dense[rows, columns]], [rows], [columns], dense.shape, vectors.dtype)
    move = kernels.Move(vectors, before, a=1.5, c=-0.5)
    sums, moved = kernels.weighted_sums(matrix, messages["levels"], messages["scales"], base, move)
    assert_near(sums, base + dense @ sent, 50)
    assert_near(moved, vectors + 1.5 * (base + dense @ sent) - 0.5 * (before - vectors), 80)
    assert_near(matrix @ vectors, dense @ vectors, 20)


@needs_compiled
@pytest.mark.parametrize("options", [{}, {"compress": 8}, {"compress": "top:0.5"}, {"topology": "base:1"}], ids=str)
def test_a_run_is_the_same_without_them(monkeypatch, options):
    data = classification(200, classes=3)
    options = Options(agents=12, hidden=50, outer_loops=2, **options)
    fast = train(*data, options)
    monkeypatch.setattr(kernels, "compiled", None)
    np.testing.assert_allclose(train(*data, options).x, fast.x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("width", [0, 1, 15, 16, 33, 784])
def test_row_products_depend_on_nothing_but_the_row(normal, width):
    rows = normal(9, width)
    vector = np.random.default_rng(1).standard_normal(width)
    products = kernels.row_products(rows, vector)
    np.testing.assert_allclose(products, rows.astype(float) @ vector, rtol=0, atol=1e-12)
    assert np.array_equal(kernels.row_products(rows[:2:-1], vector), products[:2:-1])
    assert np.array_equal(kernels.row_products(np.asfortranarray(rows), vector), products)
    assert kernels.row_products(rows[:0], vector).shape == (0,)


def gram_matrices(normal, size):
    """Full and low ranks, repeated eigenvalues, idle rows, graded and extreme scales, and zero."""
    factors = normal(8, size, 2 * size)
    factors[1, :, 2:] = 0
    factors[2] = np.eye(size, 2 * size)
    factors[3, ::2] = 0
    factors[4] *= np.logspace(0, -12, size)[:, None]
    factors[5] *= 1e15
    factors[6] *= 1e-15
    factors[7] = 0
    return factors @ factors.mT


@pytest.mark.parametrize("size", [1, 7, 8, 9, 33, 64, 128, 129])
def test_eigenvectors(normal, size):
    grams = gram_matrices(normal, size)
    values, vectors = kernels.eigenvectors(grams.copy())
    scales = np.maximum(np.linalg.norm(grams.astype(float), 2, axis=(1, 2)), 1e-37)[:, None, None]
    bound = (8 + size) * np.finfo(grams.dtype).eps
    assert values.dtype == vectors.dtype == grams.dtype
    assert (np.abs(np.sort(values) - np.linalg.eigvalsh(grams.astype(float))) <= bound * scales[:, 0]).all()
    assert (np.abs(vectors * values[:, None] @ vectors.mT - grams) <= bound * scales).all()
    assert np.abs(vectors.mT @ vectors - np.eye(size)).max() <= bound
