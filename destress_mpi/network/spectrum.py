"""How fast a cycle of mixing matrices makes the agents agree."""

from collections.abc import Sequence

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError
from .polynomial import EXACT, Spectrum
from .weights import Weights

ZERO_BELOW = 1e-13  # an eigenvalue or a norm this small is rounding error
SMALLEST_GAP = 1e-10  # a mixing rate that is closer to 1 counts as 1
# The settings of Lanczos's method on large graphs. A larger basis needs fewer restarts, and each costs more.
LANCZOS_BASIS = 40
LANCZOS_RESTARTS = 30  # before shift-invert takes over
LANCZOS_TOLERANCE = 1e-10
POLE_MARGIN = 1e-9  # shift-invert needs a pole that is near the eigenvalue that it seeks, but not on it
MOST_FITTED_AGENTS = 64  # with more, the eigenvalues fill their interval, and Chebyshev's polynomial is as good
EIGENVALUE_ROUNDING = 2e-15


def spectrum(name: str, cycle: Sequence[Weights]) -> Spectrum:
    """The spectrum of a whole cycle. Weights with which gossip would never agree are refused under this name."""
    if cycle[0].graph.agents == 1:
        found = Spectrum(0.0, (0.0, 0.0))
    elif not cycle[0].balanced:
        moduli = np.sort(np.abs(np.linalg.eigvals(product(cycle))))
        found = Spectrum(float(moduli[-2]))  # the largest is the eigenvalue 1
    elif len(cycle) == 1 and cycle[0].symmetric:
        found = _symmetric_spectrum(cycle[0])
    else:
        found = Spectrum(_mixing_rate(cycle))
    if found.alpha > 1 - SMALLEST_GAP:
        raise InputError(
            f"{name} has the mixing rate {found.alpha:.6g}, so gossip would never agree. It must be below 1: "
            "put weight on the diagonal and on edges that connect all agents."
        )
    return found._replace(cycle=len(cycle))


def product(cycle: Sequence[Weights]) -> Array:
    """The dense matrix that a whole cycle applies."""
    matrix = cycle[0].dense()
    for weights in cycle[1:]:
        matrix = weights.dense() @ matrix
    return matrix


def influence(weights: Weights) -> Array:
    """n times each agent's share in the value that gossip agrees on; all 1 if the weights are balanced."""
    agents = weights.graph.agents
    # The equations W' p = p fix p only up to a factor, so the first gives way to sum(p) = n.
    system = weights.dense().T - np.eye(agents)
    system[0] = 1
    right_side = np.zeros(agents)
    right_side[0] = agents
    return np.linalg.solve(system, right_side)


def _symmetric_spectrum(weights: Weights) -> Spectrum:
    if weights.graph.agents > limits.DENSE_AGENTS:
        second, largest = laplacian_ends(weights)
        return Spectrum(max(abs(1 - second), abs(1 - largest)), interval=(1 - largest, 1 - second))
    values = np.linalg.eigvalsh(weights.dense())
    values = np.delete(values, np.abs(values - 1).argmin())  # that one belongs to the constant vector
    values[np.abs(values) < ZERO_BELOW] = 0
    alpha = float(np.abs(values).max())
    is_fitted = weights.graph.agents <= MOST_FITTED_AGENTS and alpha <= 1 - SMALLEST_GAP
    fitted = _fitted_rounds(values) if is_fitted else []
    return Spectrum(alpha, interval=(float(values[0]), float(values[-1])), fitted=fitted)


def _fitted_rounds(eigenvalues: Array) -> list[tuple[float, float, float]]:
    """The method of conjugate residuals: each round leaves the least mean square over the eigenvalues.

    Each eigenvalue is entered a little too low and a little too high, so that the result also holds after rounding.
    """
    flux_rates = np.concatenate([eigenvalues - EIGENVALUE_ROUNDING, eigenvalues + EIGENVALUE_ROUNDING]) - 1
    left = previous = np.ones(len(flux_rates))
    rounds = []
    for _ in flux_rates:
        moves = np.column_stack([flux_rates * left, previous - left])
        coefficients, *_ = np.linalg.lstsq(moves, -left)
        previous = left
        left = left + moves @ coefficients
        most_left = float(np.abs(left).max())
        a, c = coefficients.tolist()
        rounds.append((a, c, most_left))
        if most_left <= EXACT:
            break
    return rounds if most_left <= EXACT else []


def laplacian_ends(weights: Weights) -> tuple[float, float]:
    """The second smallest and the largest eigenvalue of I - W, for a large, symmetric W."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    agents = weights.graph.agents
    laplacian = (eye_array(agents) - weights.sparse()).tocsc()
    norm_bound = abs(laplacian).sum(axis=0).max()
    shifted = laplacian + eye_array(agents)  # on this matrix Lanczos cannot overlook the eigenvalue 0
    settings = {"v0": _lanczos_start(agents), "tol": LANCZOS_TOLERANCE, "return_eigenvectors": False}

    def largest_at_end(count: int, end: str, pole: float) -> float:
        """The largest of the Laplacian's `count` eigenvalues at one end. `pole` is just beyond that end, shifted."""
        try:
            values = eigsh(shifted, count, which=end, ncv=LANCZOS_BASIS, maxiter=LANCZOS_RESTARTS, **settings)
        except ArpackNoConvergence:  # the eigenvalues of a long, thin graph crowd, but its factors stay sparse
            values = eigsh(shifted, count, sigma=pole, **settings)
        return float(values.max()) - 1

    second = largest_at_end(2, "SA", pole=1 - POLE_MARGIN)
    largest = largest_at_end(1, "LA", pole=1 + norm_bound * (1 + POLE_MARGIN))
    return second, largest


def _lanczos_start(agents: int) -> Array:
    """A random vector with a fixed seed, so that the same graph always gives the same bits."""
    return np.random.default_rng(0).random(agents)


def _mixing_rate(cycle: Sequence[Weights]) -> float:
    """|W - 11'/n|, where W is the product of a balanced cycle."""
    agents = cycle[0].graph.agents
    if agents <= limits.DENSE_AGENTS:
        norm = float(np.linalg.norm(product(cycle) - 1 / agents, 2))
        return norm if norm > ZERO_BELOW else 0.0
    if all(_is_circulant(weights) for weights in cycle):
        return _rate_by_fourier(cycle)
    return _rate_by_lanczos(cycle)


def _is_circulant(weights: Weights) -> bool:
    """Whether every agent has the same weights, at the same offsets from its own number."""
    agents = weights.graph.agents
    senders, receivers = weights.graph.arcs.T
    offsets = (receivers - senders) % agents
    kinds_of_arc = np.unique(np.column_stack([offsets, weights.values]), axis=0)
    return len(kinds_of_arc) * agents == len(senders)


def _rate_by_fourier(cycle: Sequence[Weights]) -> float:
    """Circulant matrices share their eigenvectors, and their eigenvalues are the transform of their first row."""
    first_rows = [weights.sparse()[[0]].toarray()[0] for weights in cycle]
    eigenvalues = np.prod([np.fft.fft(row) for row in first_rows], axis=0)
    return float(np.abs(eigenvalues)[1:].max())  # the first belongs to the constant vector


def _rate_by_lanczos(cycle: Sequence[Weights]) -> float:
    """The largest eigenvalue of W'W - 11'/n + I is 1 plus the square of the rate."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    agents = cycle[0].graph.agents
    forwards = [weights.sparse() for weights in cycle]
    backwards = [matrix.T for matrix in reversed(forwards)]

    def apply(vector: Array) -> Array:
        image = vector
        for matrix in forwards + backwards:
            image = matrix @ image
        return image - image.mean() + vector

    operator = LinearOperator((agents, agents), apply, dtype=float)
    (largest,) = eigsh(operator, 1, v0=_lanczos_start(agents), return_eigenvectors=False)
    if largest > 1 + ZERO_BELOW:
        return float(np.sqrt(largest - 1))
    return 0.0
