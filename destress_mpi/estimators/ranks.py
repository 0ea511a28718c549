"""Checking the input of `fit` on all ranks, so that none is left waiting for one that has given up."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..runtime.team import Team
from .columns import Plain, as_plain

DOING = "checking the input of fit"
T = TypeVar("T")


def on_each_rank(team: Team, work: Callable[[], T]) -> T:
    """Do local work. If it fails on any of several ranks, all raise an InputError with the first failure.

    `Team.each` would abort the job here, since scikit-learn refuses input with exceptions of its own.
    """
    if team.size == 1:
        return work()
    failure = None
    message = None
    try:
        result = work()
    except Exception as error:
        failure = error
        message = f"rank {team.rank}: {error}"
    for reported in team.gather(message, str | None, DOING):
        if reported:
            raise InputError(reported) from failure
    return result


def all_columns(team: Team, own: list[Array]) -> list[Array]:
    """The columns of all ranks. An object such as a date cannot be sent, so a rank must have met each one itself."""
    messages = [as_plain(column) if column.dtype == object else column for column in own]
    known = {plain: value for column in own for plain, value in zip(as_plain(column), column.tolist(), strict=True)}
    found = team.gather_joined(messages, Any, DOING)
    has_objects = any(not isinstance(value, Plain) for column in own for value in column.tolist())

    def restored(column: Array | list[Plain]) -> Array:
        if isinstance(column, np.ndarray):
            return column
        unknown = [plain for plain in column if plain not in known]
        if has_objects and unknown:
            raise InputError(f"the class {unknown[0]!s} is only on other ranks. Give such labels as texts or numbers.")
        return np.fromiter((known.get(plain, plain) for plain in column), object)

    return on_each_rank(team, lambda: [restored(column) for column in found])
