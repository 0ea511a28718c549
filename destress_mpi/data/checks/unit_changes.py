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
LEAST_FACTOR = 2.2  # of pounds and kilograms
MOST_MISFIT = 25  # that a conversion may leave. Years and IDs differ between sites by far more, and no unit explains it
SMALL_COUNT = 5  # a mean of whole numbers. Such counts vary the more the higher they are, just as in another unit
# The factors and offsets from Celsius to Fahrenheit and to Kelvin, and back.
TEMPERATURES = ((1.8, 32), (1 / 1.8, -32 / 1.8), (1, 273.15), (1, -273.15))
CODES = ((0, 1), (1, 2), (-1, 1))  # the usual ones for a yes and a no
ROUNDING = 1e-5  # relative, of float32 rows that were scaled


class Spread(NamedTuple):
    """Of each column at a site."""

    filled: Array  # its cells that are no gaps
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


class Shape(NamedTuple):
    """What a site knows of its columns besides, and keeps to itself."""

    kurtosis: Array  # heavy tails make a deviation unsure
    is_whole: Array


def typical_sites(sites: list[Spread]) -> Array:
    """For each column, the site whose values are of middling size."""
    sizes = np.array([np.where(site.is_measured(), np.hypot(site.mean, site.deviation), np.inf) for site in sites])
    middle = np.maximum(np.isfinite(sizes).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.argsort(sizes, axis=0, kind="stable"), middle[None], axis=0)[0]


def in_other_units(own: Spread, shape: Shape, typical: Spread, comparisons: int) -> Array:
    """For each column."""
    sampling = 1 / own.filled + 1 / typical.filled
    spread_variance = HONEST_SPREAD**2 + (np.maximum(shape.kurtosis, 3) - 1) / 4 * sampling

    def shift(factor: Array | float, offset: float = 0) -> Array:
        gap = own.mean - factor * typical.mean - offset
        return np.abs(gap) / np.sqrt(own.deviation * factor * typical.deviation)

    def misfit(factor: Array | float, offset: float = 0) -> Array:
        """Infinite for a conversion that mends the deviations only by driving the means apart."""
        of_means = shift(factor, offset) ** 2 / (HONEST_SHIFT**2 + sampling)
        of_deviations = np.log(own.deviation / typical.deviation / factor) ** 2 / spread_variance
        is_plausible = shift(factor, offset) <= np.maximum(shift(1), 2 * HONEST_SHIFT)
        return np.where(is_plausible, of_means + of_deviations, np.inf)

    fits = [misfit(*conversion) for conversion in TEMPERATURES]
    for ratio in (own.deviation / typical.deviation, np.abs(own.mean / typical.mean)):
        fits += [misfit(np.fmax(ratio, LEAST_FACTOR)), misfit(np.fmin(ratio, 1 / LEAST_FACTOR))]
    best = np.fmin.reduce(fits)
    is_explained = (best < MOST_MISFIT) & (misfit(1) - best > EVIDENCE + 2 * np.log(comparisons))
    is_small_count = shape.is_whole & (np.maximum(own.mean, typical.mean) < SMALL_COUNT) & (own.mean > 0)
    return own.is_measured() & typical.is_measured() & is_explained & ~is_small_count
