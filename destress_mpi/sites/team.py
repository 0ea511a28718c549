"""A team of sites."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

from ..runtime.signals import StopRequest
from ..runtime.team import Team
from .carrier import SiteCarrier
from .frames import Farewell
from .mesh import Ended
from .roster import Roster


class SiteTeam(Team):
    """Its waits are timed by the mesh, which knows who is missing, and not by a watchdog."""

    is_sites = True

    def __init__(self, carrier: SiteCarrier, roster: Roster, stop: StopRequest) -> None:
        super().__init__(carrier, roster.request.options.timeout, stop)
        self._roster = roster
        self._confirmed = hashlib.sha256()

    def name(self, rank: int) -> str:
        return self._roster.present[rank].name

    @contextmanager
    def running(self) -> Iterator[Team]:
        self._is_running = True
        yield self

    def set_timeout(self, timeout: float) -> None:
        self.timeout = timeout

    def confirm(self, view: str, doing: str) -> None:
        """Each signs all that it has confirmed so far. Once that holds a new key of ours, no old signature fits."""
        self._confirmed.update(view.encode())
        digest = self._confirmed.digest()
        signatures = self.gather(self._roster.key.sign(digest), bytes, doing)
        for rank, (card, signature) in enumerate(zip(self._roster.present, signatures, strict=True)):
            if not card.has_signed(digest, signature):
                raise self.wrong_message(
                    rank, doing, "it has signed other terms, or a site on the way has changed them"
                )

    def wrong_message(self, sender: int, doing: str, fault: object) -> Exception:
        return Ended(Farewell(f"{self.name(sender)} sent a wrong message while {doing}: {str(fault)[:500]}."))
