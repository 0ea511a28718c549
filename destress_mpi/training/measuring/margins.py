"""How sure a test score is: the margin within which the score on new rows lies, with 95% confidence.

The rows of a subject are alike, so errors are summed over each subject before they are squared (Liang and Zeger's
sandwich). Only sums leave a rank.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .roc import Pool

NORMAL_QUANTILE = 1.96
STUDENT_EXCESS = 2.6  # over the degrees of freedom, it brings that within 3% of Student's quantile, from 4 of them on


class Mean(NamedTuple):
    """A weighted mean over the test rows of all ranks."""

    value: float
    variance: float  # of the mean itself
    subjects: int
    alike_subjects: float  # so many of equal weight would tell as much (Kish)

    @classmethod
    def of(cls, values: Array, weights: Array, subjects: Array, pool: Pool) -> "Mean":
        """`subjects` numbers each row's subject from 0, among this rank's."""
        sums = np.bincount(subjects, weights * values)
        sizes = np.bincount(subjects, weights)
        own = [sums.sum(), sizes.sum(), sums @ sums, sums @ sizes, sizes @ sizes, np.count_nonzero(sizes)]
        total, weight, sums_sq, products, sizes_sq, count = pool(np.array(own))
        mean = total / weight
        residuals_sq = max(sums_sq - 2 * mean * products + mean**2 * sizes_sq, 0)
        variance = residuals_sq / weight**2 * count / (count - 1) if count > 1 else math.nan
        return cls(float(mean), float(variance), int(count), float(weight**2 / sizes_sq))


def _share_margin(share: float, variance: float, cases: float) -> float:
    """To the further end of Wilson's interval, which has a width even at 100%. `cases` are counted only there."""
    if math.isnan(share + variance):
        return math.nan
    if 0 < share < 1 and variance:
        cases = share * (1 - share) / variance
    pull = NORMAL_QUANTILE**2 / cases
    centre = (share + pull / 2) / (1 + pull)
    radius = math.sqrt(pull * max(share * (1 - share), 0) + pull**2 / 4) / (1 + pull)
    return abs(centre - share) + radius


def accuracy_margin(hits: Mean) -> float:
    return _share_margin(round(hits.value, 12), hits.variance, hits.alike_subjects)


def area_margin(area: float, positives: Mean) -> float:
    """By Hanley and McNeil's variance, with each subject as one case."""
    cases = positives.alike_subjects
    positive = max(cases * positives.value, 1)
    negative = max(cases - positive, 1)
    of_two_positives = area / (2 - area) - area**2
    of_two_negatives = 2 * area**2 / (1 + area) - area**2
    spread = area * (1 - area) + (positive - 1) * of_two_positives + (negative - 1) * of_two_negatives
    return _share_margin(area, max(spread, 0) / (positive * negative), min(positive, negative))


def rmse_margin(squares: Mean) -> float:
    """Squared errors are skewed, so the interval is formed for the logarithm of their mean."""
    if not (squares.value and squares.subjects > 1):
        return math.nan
    quantile = NORMAL_QUANTILE + STUDENT_EXCESS / (squares.subjects - 1)
    log_radius = quantile * math.sqrt(squares.variance) / squares.value
    return math.sqrt(squares.value) * math.expm1(log_radius / 2)
