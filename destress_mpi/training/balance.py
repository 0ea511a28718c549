"""--balance: how much of a batch each agent takes, so that all need about as long for it.

A batch stays a uniform draw from the agent's rows, and its mean keeps the shard's weight. So the estimate has more
noise from a slow agent, but no bias.
"""

from collections.abc import Collection, Hashable, Sequence
from statistics import mean, median_high
from typing import NamedTuple

import numpy as np

from ..arrays import Array

SLOW_BELOW = 0.75  # of the usual speed. Timings on one kind of machine differ by less than this
SURE_QUANTILE = 0.25  # a rank's sure speed is what it reaches in all but this share of its trials
LEAST_SHARE = 0.05  # below it, one agent's noise would cost the run more than waiting for it does
FEWEST_ROWS = 2  # that batch normalisation takes


class Timing(NamedTuple):
    """What a few trials found of one rank."""

    agents: list[int]  # they take turns, so they have one speed
    speeds: list[float]  # rows a second in each trial, without the time that the rank waited for a core
    core_share: float  # of the time that it did not wait so, in its best trial
    cores: tuple[str, frozenset[int], int]  # its host, cores and priority: equal for ranks that compete on equal terms
    seconds: float = 0.0  # that the trials took


def steady_speeds(timings: Sequence[Timing]) -> dict[int, float]:
    """Each agent's, without what is chance in so short a measurement.

    Which of several ranks on the same cores has to wait is chance, so they share their waiting. Then a rank is taken
    to be as near to the ranks' usual sure speed as any of its trials was.
    """
    core_shares: dict[Hashable, list[float]] = {}
    for timing in timings:
        core_shares.setdefault(timing.cores, []).append(timing.core_share)
    mean_shares = {cores: mean(shares) for cores, shares in core_shares.items()}
    trials: dict[int, Array] = {}
    for timing in timings:
        trials |= dict.fromkeys(timing.agents, mean_shares[timing.cores] * np.array(timing.speeds))
    usual = median_high(np.quantile(speeds, SURE_QUANTILE) for speeds in trials.values())
    return {agent: float(np.clip(usual, min(speeds), max(speeds))) for agent, speeds in trials.items()}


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
