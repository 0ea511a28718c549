"""A few signed sums of a vector's coordinates, from which the length of a sum over the agents can be estimated.

Each holds several coordinates, so that no global collective carries the vector itself.
"""

import numpy as np

from ...arrays import Array, Stream, generator

FEWEST_PROJECTED = 4  # coordinates in a sum
USUAL_PROJECTED = 16  # likewise, once there are enough sums
ENOUGH_SUMS = 16  # for an estimate that is right to about a third
MOST_SUMS = 128  # and to about an eighth
CHUNK = 2**12  # coordinates of each sum that are added at once, so that no copy of a large model is needed


def sum_count(width: int) -> int:
    few = min(width // FEWEST_PROJECTED, ENOUGH_SUMS)
    return min(max(1, few, width // USUAL_PROJECTED), MOST_SUMS)


def projections(vectors: Array) -> Array:
    """For each agent's row, sums whose squares add up to the row's squared length, on average over the signs."""
    agents, width = vectors.shape
    count = sum_count(width)
    rng = generator(0, Stream.MONITOR, 0, width)
    sums = np.zeros((agents, count))
    for first in range(0, width, CHUNK * count):
        chunk = vectors[:, first : first + CHUNK * count]
        length = chunk.shape[1]
        signed = np.zeros((agents, length + -length % count))
        signed[:, :length] = chunk * rng.choice([-1.0, 1.0], length)
        sums += signed.reshape(agents, -1, count).sum(axis=1)
    return sums
