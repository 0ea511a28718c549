"""Checking the input of `fit` on all ranks, so that none is left waiting for one that has given up."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from ..errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def on_each_rank(comm: "MPI.Intracomm", work: Callable[[], T]) -> T:
    """Do local work. If it fails on any of several ranks, all raise an InputError with the first failure.

    `Team.each` would abort the job here, since scikit-learn refuses input with exceptions of its own.
    """
    if comm.size == 1:
        return work()
    failure = None
    message = None
    try:
        result = work()
    except Exception as error:
        failure = error
        message = f"rank {comm.rank}: {error}"
    for reported in comm.allgather(message):
        if reported:
            raise InputError(reported) from failure
    return result
