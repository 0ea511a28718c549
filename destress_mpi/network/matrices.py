"""The matrices by which a `Mixer` multiplies, each made on first use."""

from functools import lru_cache

import numpy as np

from ..arrays import Array
from .exchange import Traffic
from .failures import Failures
from .local import LocalNetwork
from .polynomial import Polynomial
from .products import Sums, flux_matrix, on_grid, round_matrix

# Of each kind. Every accelerated round has its own coefficients, so without a bound a long mixing would keep hundreds.
KEPT_MATRICES = 64


class MixingMatrices:
    """One rank's rows of the matrices of gossip. `one_round`, `flux` and `all_rounds` give them from a cache."""

    def __init__(
        self,
        network: LocalNetwork,
        polynomial: Polynomial,
        dtype: np.dtype,
        traffic: Traffic,
        failures: Failures | None,
    ) -> None:
        self._network = network
        self._polynomial = polynomial
        self._dtype = dtype
        self._traffic = traffic
        self._failures = failures
        kept = 0 if failures else KEPT_MATRICES  # where links fail, no two rounds have the same weights
        self.one_round = lru_cache(kept)(self._one_round)
        self.flux = lru_cache(kept)(self._flux)
        self.all_rounds = lru_cache(kept)(self._all_rounds)

    def _weights(self, phase: int) -> Array:
        """The weights on the arriving arcs, in the round that is about to be sent."""
        wiring = self._network.wirings[phase]
        if self._failures:
            return self._failures.weights(wiring, self._traffic.rounds)
        return wiring.weights

    def _one_round(self, phase: int, a: float, c: float, flipped: bool) -> Sums:
        """y + a (W y - y) + c (y_previous - y); see `round_matrix` for the order of its columns."""
        return round_matrix(self._network.wirings[phase], a * self._weights(phase), c, flipped, self._dtype)

    def _flux(self, phase: int, dtype: np.dtype) -> Sums:
        """W - I."""
        return flux_matrix(self._network.wirings[phase], self._weights(phase), dtype)

    def _all_rounds(self, rounds: int) -> Sums | Array:
        """The whole polynomial in W, for a fixed graph whose agents are all on this rank."""
        if rounds == 1:  # that is as sparse as W
            a, c = next(self._polynomial.steps(1))
            return self.one_round(0, a, c, False)
        current = np.eye(len(self._network.agents))
        previous = current
        flux = self.flux(0, current.dtype)
        for a, c in self._polynomial.steps(rounds):
            following = current + a * (flux @ current) + c * (previous - current)
            previous = current
            current = following
        # Undo the rounding errors that would move the mean: in the symmetry, and in the sums of the rows.
        if self._network.kind == "symmetric":
            current = (current + current.T) / 2
        matrix = on_grid(current, self._dtype)
        matrix += np.diag(1 - matrix.sum(axis=1))
        return matrix.astype(self._dtype)
