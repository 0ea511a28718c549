"""Checking the input of `fit` on all ranks, so that none is left waiting for one that has given up."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..runtime.team import Team
from .objects import Described, describe, restore

DOING = "checking the input of fit"
T = TypeVar("T")


def on_each_rank(team: Team, work: Callable[[], T]) -> T:
    """Do local work. If it fails on any of several ranks, all raise an InputError with the first failure.

    `Team.each` would abort the job here, since scikit-learn refuses input with exceptions of its own.
    """
    if team.size == 1:
        return work()
    failure = None
    refusal = None
    try:
        result = work()
    except Exception as error:
        failure = error
        refusal = InputError(f"{team.own_name}: {error}")
    first = team.first_failure(refusal, DOING)
    if first:
        raise first from failure
    return result


def all_labels(team: Team, own: list[Array]) -> list[Array]:
    """The distinct labels of each part of each rank, given those of this rank's parts."""
    typed = team.gather_joined([labels for labels in own if labels.dtype != object], np.ndarray, DOING)
    objects = [list(map(describe, labels)) for labels in own if labels.dtype == object]
    found = team.gather_joined(objects, list[Described], DOING)
    own_labels = np.concatenate([labels.astype(object) for labels in own])

    def restored(described: list[Described]) -> Array:
        labels = restore(described, own_labels)
        unknown = [label for label in labels if isinstance(label, Described)]
        if unknown:
            raise InputError(
                f"the class {unknown[0]} is a {unknown[0].kind} that only other ranks have, and cannot be sent. "
                "Give all labels as texts or as numbers."
            )
        return np.fromiter(labels, object)

    return typed + on_each_rank(team, lambda: list(map(restored, found)))


def all_groups(team: Team, own: Array | None) -> list[list[Any] | None]:
    """Each rank's distinct groups, given this rank's; None for a rank that has none."""
    described = None if own is None else list(map(describe, own.tolist()))
    found = team.gather(described, list[Described] | None, DOING)
    if own is None:
        return found
    return [None if groups is None else restore(groups, own) for groups in found]
