"""Which agent gets which rows. Every agent works out the same assignment from the seed, and keeps its own part."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Stream, generator
from ..errors import InputError
from .tags import Subjects

DEFAULT_CONCENTRATION = 0.1  # of `dirichlet` with no number; so small that most agents get few classes
_OWNER_TYPE = np.uint16  # holds `limits.AGENTS`, and every rank keeps one for each row of the whole data set


def _concentration(partition: str) -> float:
    """The A of `dirichlet:A`."""
    name, _, detail = partition.partition(":")
    try:
        value = float(detail or DEFAULT_CONCENTRATION)
    except ValueError:
        value = math.nan
    if name != "dirichlet" or not 0 < value < math.inf:
        raise InputError(f"unknown --partition {partition!r}. Use random, contiguous, label or dirichlet:A with A > 0.")
    return value


def _random_owners(count: int, agents: int, rng: np.random.Generator) -> Array:
    owners = np.resize(np.arange(agents, dtype=_OWNER_TYPE), count)
    rng.shuffle(owners)
    return owners


def _contiguous_owners(count: int, agents: int) -> Array:
    sizes = np.full(agents, count // agents)
    sizes[: count % agents] += 1
    return np.repeat(np.arange(agents, dtype=_OWNER_TYPE), sizes)


def _label_sorted_owners(labels: Array, agents: int) -> Array:
    """Contiguous pieces of the rows, once they are sorted by label."""
    owners = np.empty(len(labels), _OWNER_TYPE)
    owners[np.argsort(labels, kind="stable")] = _contiguous_owners(len(labels), agents)
    return owners


def _dirichlet_owners(labels: Array, agents: int, concentration: float, rng: np.random.Generator) -> Array:
    """Each class is spread over the agents in proportions drawn from a symmetric Dirichlet distribution."""
    _, classes, class_sizes = np.unique(labels, return_inverse=True, return_counts=True)
    rows_by_class = np.split(np.argsort(classes, kind="stable"), np.cumsum(class_sizes)[:-1])
    owners = np.empty(len(labels), np.int32)
    for rows in rows_by_class:
        proportions = rng.dirichlet(np.full(agents, concentration))
        owners[rows] = rng.choice(agents, len(rows), p=proportions)

    # Every agent needs a row, so one that got none takes one from the agent that has the most.
    for empty_agent in np.flatnonzero(np.bincount(owners, minlength=agents) == 0):
        largest_agent = np.bincount(owners).argmax()
        row = rng.choice(np.flatnonzero(owners == largest_agent))
        owners[row] = empty_agent
    return owners


def _owners(partition: str, count: int, labels: Callable[[], Array], agents: int, seed: int) -> Array:
    """For each row, the agent that gets it."""

    def first_labels() -> Array:
        """Rows that have several labels go by the first."""
        return labels().reshape(count, -1)[:, 0]

    rng = generator(seed, Stream.PARTITION)
    if partition == "random":
        return _random_owners(count, agents, rng)
    if partition == "contiguous":
        return _contiguous_owners(count, agents)
    if partition == "label":
        return _label_sorted_owners(first_labels(), agents)
    concentration = _concentration(partition)
    return _dirichlet_owners(first_labels(), agents, concentration, rng)


def _check_enough(count: int, what: str, agents: int) -> None:
    if count < agents:
        raise InputError(f"the data has {count} training {what} but the job has {agents} agents. Use at most {count}.")


def share_out(
    partition: str,
    count: int,
    labels: Callable[[], Array],
    own: Sequence[int],
    agents: int,
    seed: int,
    subjects: Array | None = None,
) -> list[Array]:
    """The row numbers of each of the `own` agents, ascending. `labels` is called only where it is needed.

    A subject's rows go where its first one does.
    """
    if subjects is None:
        _check_enough(count, "rows", agents)
        owners = _owners(partition, count, labels, agents, seed)
    else:
        whole = Subjects(subjects)
        _check_enough(whole.count, "subjects", agents)
        owners = _owners(partition, whole.count, lambda: labels()[whole.first_rows], agents, seed)[whole.of_rows]
    is_own = np.zeros(agents, bool)
    is_own[list(own)] = True
    own_rows = np.flatnonzero(is_own[owners])
    by_agent = own_rows[np.argsort(owners[own_rows], kind="stable")]
    boundaries = np.searchsorted(owners[by_agent], own[1:])
    return np.split(by_agent, boundaries)


def share_evenly(count: int, own: Sequence[int], agents: int) -> list[Array]:
    """The row numbers of each of the `own` agents, as `numpy.array_split` cuts them. Test rows are shared so."""
    size, extra = divmod(count, agents)

    def first_row(agent: int) -> int:
        return agent * size + min(agent, extra)

    return [np.arange(first_row(agent), first_row(agent + 1)) for agent in own]


class Pool(NamedTuple):
    """The agents that share one set of rows, numbered from 0, and those of them that this rank hosts."""

    own: Sequence[int]
    agents: int
    absent: Sequence[int] = ()

    @classmethod
    def all_here(cls, agents: int) -> "Pool":
        return cls(range(agents), agents)

    def test_shares(self, count: int, subjects: Array | None = None) -> list[Array]:
        """Each own agent's share, and then its part of the absent agents', so that the test set stays whole."""
        if subjects is not None:
            whole = Subjects(subjects)
            return [whole.rows_of(share) for share in self.test_shares(whole.count)]
        shares = share_evenly(count, self.own, self.agents)
        if not self.absent:
            return shares
        left_over = np.concatenate(share_evenly(count, self.absent, self.agents))
        places = (self.own - np.searchsorted(self.absent, self.own)).tolist()  # among the present
        parts = share_evenly(len(left_over), places, self.agents - len(self.absent))
        return [np.concatenate([share, left_over[part]]) for share, part in zip(shares, parts, strict=True)]

    def own_test_sizes(self, count: int, subjects: Array | None = None) -> Array | None:
        """How many rows of each of `test_shares` are the agent's own; None if all are."""
        if not self.absent:
            return None
        return np.array([len(share) for share in self._replace(absent=()).test_shares(count, subjects)])
