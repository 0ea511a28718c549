"""--balance: how much of a batch each agent takes, so that all need about as long for it.

A batch stays a uniform draw from the agent's rows, and its mean keeps the shard's weight. So the estimate has more
noise from a slow agent, but no bias.
"""

from collections.abc import Collection, Sequence
from statistics import median_high

import numpy as np

from ..arrays import Array

SLOW_BELOW = 0.75  # of the usual speed. Timings on one kind of machine differ by less than this
LEAST_SHARE = 0.05  # below it, one agent's noise would cost the run more than waiting for it does
FEWEST_ROWS = 2  # that batch normalisation takes


def batch_shares(speeds: Sequence[float | None], absent: Collection[int]) -> Array:
    """For each of the run's agents. The median speed is the usual one, so that one fast agent shrinks no batch."""
    shares = np.ones(len(speeds))
    known = {agent: speed for agent, speed in enumerate(speeds) if speed and agent not in absent}
    if not known:
        return shares
    usual = median_high(known.values())
    for agent, speed in known.items():
        if speed < SLOW_BELOW * usual:
            shares[agent] = max(speed / usual, LEAST_SHARE)
    return shares


def batch_rows(size: float, shard_sizes: Array, shares: Array) -> Array:
    """Each agent's rows in a batch of this size. A whole shard stays whole, since an exact method counts on it."""
    wanted = np.minimum(shard_sizes, size)
    shrunken = np.maximum(np.ceil(wanted * shares), np.minimum(wanted, FEWEST_ROWS))
    return np.where(shard_sizes <= size, shard_sizes, shrunken).astype(shard_sizes.dtype)
