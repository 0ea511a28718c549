"""The area under the ROC curve of rows that stay on their ranks, from a pooled histogram of their probabilities.

The area is the share of all pairs of a negative and a positive row in which the positive one has the higher
probability; a tie counts half. A histogram orders every pair whose rows are in different bins. A pair within one bin
counts half too, which is wrong by at most a half. So the bins that hold most pairs are split, until few are left.
"""

import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array

Pool = Callable[[Array], Array]  # sums counts over all ranks

TOLERANCE = 1e-4  # the most by which the area can be wrong
NEW_EDGES = 480  # in a pass; their counts for both classes then fit in one short message
SPLIT_BINS = 160  # at most in a pass, so each gets four parts or more. Fewer parts would need more passes to find a tie


def roc_auc(probabilities: Array, positive: Array, pool: Pool, weights: Array | None = None) -> float:
    """Of all ranks' rows, given this rank's. NaN if a class has no row, or if a row's probability is NaN.

    Without weights only whole numbers are pooled, so the result does not depend on which rank has which rows.
    """
    if weights is None:
        weights = np.ones(len(positive), int)
    own_totals = [weights[~positive].sum(), weights[positive].sum(), np.count_nonzero(np.isnan(probabilities))]
    negatives, positives, unknown = pool(np.array(own_totals))
    pairs = negatives * positives
    if unknown or not pairs:
        return math.nan

    keys = _keys(probabilities)
    order = np.argsort(keys)
    keys = keys[order]
    by_class = np.stack([weights * ~positive, weights * positive])[:, order]
    before_row = np.pad(np.cumsum(by_class, axis=1), [(0, 0), (1, 0)])
    histogram = _Histogram(negatives, positives)
    while histogram.unordered_pairs().sum() / 2 > TOLERANCE * pairs:
        edges = histogram.finer_edges()
        own_below = before_row[:, np.searchsorted(keys, edges)]
        histogram.add(edges, pool(own_below))
    return float(histogram.rightly_ordered_pairs() / pairs)


def _keys(probabilities: Array) -> Array:
    """Whole numbers in the same order: the bits of the floats. Bins of these can tell any two probabilities apart."""
    without_sign = np.abs(np.clip(probabilities.astype(np.float64), 0, 1))  # -0.0 has other bits than 0.0
    return without_sign.view(np.int64)


class _Histogram:
    """The rows of all ranks. A bin holds the keys from one edge up to, but without, the next."""

    def __init__(self, negatives: float, positives: float) -> None:
        lowest, highest = _keys(np.array([0.0, 1.0]))
        self._edges = np.array([lowest, highest + 1])
        self._below = np.array([[0, negatives], [0, positives]])  # for each class, its rows below each edge

    def add(self, edges: Array, below: Array) -> None:
        places = np.searchsorted(self._edges, edges)
        self._edges = np.insert(self._edges, places, edges)
        self._below = np.insert(self._below, places, below, axis=1)

    def unordered_pairs(self) -> Array:
        """For each bin. One that holds a single key has none, since its pairs are true ties."""
        negatives, positives = np.diff(self._below)
        return np.where(np.diff(self._edges) > 1, np.maximum(negatives * positives, 0), 0)

    def finer_edges(self) -> Array:
        """Ascending edges that cut the bins with most unordered pairs into equal parts."""
        unordered = self.unordered_pairs()
        count = min(SPLIT_BINS, np.count_nonzero(unordered))
        fullest = np.argsort(-unordered, kind="stable")[:count]
        parts = NEW_EDGES // len(fullest) + 1
        edges: list[int] = []
        for position in np.sort(fullest):
            start, end = self._edges[position : position + 2].tolist()
            width = (end - start + parts - 1) // parts  # rounded up; a float has too few digits for this
            edges += range(start + width, end, width)
        return np.array(edges)

    def rightly_ordered_pairs(self) -> float:
        """Those within a bin count half."""
        negatives, positives = np.diff(self._below)
        negatives_below = self._below[0, :-1]
        return math.fsum(positives * (negatives_below + negatives / 2))
