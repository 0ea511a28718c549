"""A team of sites. An error may quote a site's cells or name its files, so the others hear only that there was one."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError, JobError, RunError
from ..runtime.signals import StopRequest
from ..runtime.team import Team
from .carrier import SiteCarrier
from .frames import Farewell
from .mesh import Ended


class SiteTeam(Team):
    """Its waits are timed by the mesh, which knows who is missing, and not by a watchdog."""

    is_sites = True

    def __init__(self, carrier: SiteCarrier, timeout: float, stop: StopRequest) -> None:
        super().__init__(carrier, timeout, stop)
        self._names = carrier.names

    def name(self, rank: int) -> str:
        return self._names[rank]

    @contextmanager
    def running(self) -> Iterator[Team]:
        self._is_running = True
        yield self

    def set_timeout(self, timeout: float) -> None:
        self.timeout = timeout

    def first_failure(self, failure: JobError | None, doing: str) -> JobError | None:
        is_bad_input = None if failure is None else isinstance(failure, InputError)
        for rank, found in enumerate(self.gather(is_bad_input, bool | None, doing)):
            if found is not None:
                kind = InputError if found else RunError
                return failure or kind(f"{self.name(rank)} had an error while {doing}. Its own output says what it is.")
        return None

    def wrong_message(self, sender: int, doing: str, fault: object) -> Exception:
        return Ended(Farewell(f"{self.name(sender)} sent a wrong message while {doing}: {str(fault)[:500]}."))
