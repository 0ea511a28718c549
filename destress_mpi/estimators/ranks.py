"""Checking the input of `fit` on all ranks, so that none is left waiting for one that has given up."""

from collections.abc import Callable
from typing import TypeVar

from ..errors import InputError
from ..runtime.team import Team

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
    for reported in team.gather(message, DOING):
        if reported:
            raise InputError(reported) from failure
    return result
