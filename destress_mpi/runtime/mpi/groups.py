"""Groups of ranks that work apart, of which one that gets a signal stops the others."""

from collections.abc import Iterable
from typing import cast

from mpi4py import MPI

from ..carrier import Carrier
from .carrier import MpiCarrier

STOP_TAG = 1


class Group:
    """This rank's group. All ranks of the whole job make theirs together."""

    def __init__(self, whole: Carrier, number: int) -> None:
        self._whole = cast(MpiCarrier, whole).comm
        self._notices: list[MPI.Request] = []
        self.carrier = MpiCarrier(cast(MPI.Intracomm, self._whole.Split(number)))

    def stop_all(self) -> None:
        self._notices = [self._whole.Isend(b"", rank, STOP_TAG) for rank in range(self._whole.size)]

    def is_stopped(self) -> bool:
        return self._whole.Iprobe(tag=STOP_TAG)

    def close(self, stoppers: Iterable[int]) -> None:
        """`stoppers` are the ranks that called `stop_all`. MPI wants every message received before it ends."""
        for rank in stoppers:
            self._whole.Recv(bytearray(), rank, STOP_TAG)
        MPI.Request.Waitall(self._notices)
        self.carrier.close()
