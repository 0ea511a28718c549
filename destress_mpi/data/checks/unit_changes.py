"""Telling a column in other units from one of unlike patients, by each site's mean and deviation.

Sites differ honestly in their means, and a little in their deviations. A change of unit multiplies both. So a column
is suspect where some usual conversion would make the site far more like the others than it is.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array

# How much honest sites typically differ. Neither is a limit: a gap costs its square in these units.
HONEST_SHIFT = 1.1  # of the means, in deviations
HONEST_SPREAD = 0.1  # of the logarithms of the deviations
EVIDENCE = 6  # twice the log-likelihood that a conversion must gain, beyond what so many comparisons give by luck
LEAST_FACTOR = 2  # pounds and kilograms differ by 2.2
TEMPERATURES = [
    (1.8, 32),
    (1 / 1.8, -32 / 1.8),
    (1, 273.15),
    (1, -273.15),
]  # factor and offset, for °F and K
CODES = ((0, 1), (1, 2), (-1, 1))  # the usual ones for a yes and a no
ROUNDING = 1e-5  # relative, of float32 rows that were scaled


class Spread(NamedTuple):
    """Of each column at a site."""

    filled: Array  # how many of its cells are
    mean: Array
    deviation: Array

    def codes(self) -> Array:
        """For each column, the place in CODES of the two values that it holds; -1 if it holds others."""
        found = np.full(len(self.mean), -1)
        for place, (low, high) in enumerate(CODES):
            variance = (self.mean - low) * (high - self.mean)
            found[(np.abs(self.deviation**2 - variance) < ROUNDING) & (variance > ROUNDING)] = place
        return found

    def is_measured(self) -> Array:
        """As against a constant, a yes and a no, or too few values to tell."""
        varies = self.deviation > ROUNDING * np.abs(self.mean)
        return varies & (self.codes() < 0) & (self.filled > 1)


def typical_sites(sites: list[Spread]) -> Array:
    """For each column, the site whose values are of middling size."""
    sizes = np.array([np.where(site.is_measured(), np.hypot(site.mean, site.deviation), np.inf) for site in sites])
    middle = np.maximum(np.isfinite(sizes).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.argsort(sizes, axis=0, kind="stable"), middle[None], axis=0)[0]


def in_other_units(own: Spread, kurtosis: Array, typical: Spread, comparisons: int) -> Array:
    """For each column. `kurtosis` is that of the site's own values: heavy tails make a deviation unsure."""
    sampling = 1 / own.filled + 1 / typical.filled
    spread_variance = HONEST_SPREAD**2 + (np.maximum(kurtosis, 3) - 1) / 4 * sampling

    def misfit(factor: Array | float, offset: float = 0) -> Array:
        deviation = factor * typical.deviation
        shift = (own.mean - factor * typical.mean - offset) / np.sqrt(own.deviation * deviation)
        return shift**2 / (HONEST_SHIFT**2 + sampling) + np.log(own.deviation / deviation) ** 2 / spread_variance

    fits = [misfit(*conversion) for conversion in TEMPERATURES]
    for ratio in (own.deviation / typical.deviation, np.abs(own.mean / typical.mean)):
        fits += [misfit(np.fmax(ratio, LEAST_FACTOR)), misfit(np.fmin(ratio, 1 / LEAST_FACTOR))]
    gain = misfit(1) - np.fmin.reduce(fits)
    return own.is_measured() & typical.is_measured() & (gain > EVIDENCE + 2 * np.log(comparisons))
