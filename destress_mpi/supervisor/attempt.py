"""One start of the job, until nothing of it runs on any host that answers."""

import math
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import TextIO

from ..options import Options
from ..runtime.supervision import Beat, End
from ..runtime.watchdog import GRACE, STALLED
from .connections import HOST_PATIENCE, Keepers
from .placing import Placement
from .relay import Printer, relay
from .stalls import SILENCE, StallDetector

LOOK_SECONDS = 0.25  # between two searches for a stall, each of which goes through all ranks
EXIT_PATIENCE = 5.0  # seconds for the launcher to leave once the job has ended; it waits for ever for a lost host
DRAIN_PATIENCE = 2.0  # seconds for the last output; a process that cannot be ended may hold the pipe open
LINK_CHECK_PAUSE = 10.0  # seconds between checks of the links, which the hosts' logs may show


class Attempt:
    """A running launcher, and what its ranks have reported."""

    def __init__(
        self,
        command: list[str],
        environment: dict[str, str],
        placement: Placement,
        keepers: Keepers,
        printer: Printer,
        detector: StallDetector,
        timeout: float | None,
    ) -> None:
        self.placement = placement
        self.detector = detector
        self.end: End | None = None
        self.trouble: str | None = None  # why the supervisor gave it up
        self.asked_to_stop = False
        self._keepers = keepers
        self._printer = printer
        self._timeout = timeout  # the user's --timeout, which then rules in place of the detector
        self._reports: queue.SimpleQueue[Beat | End] = queue.SimpleQueue()
        self._muted = False
        self._last_texts: dict[TextIO, str] = {}  # what was last shown on each stream
        self._started_at = keepers.clock.now
        self._looked_at = keepers.clock.now
        self._links_checked_at = keepers.clock.now - LINK_CHECK_PAUSE + SILENCE
        self._ended_at = math.inf
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            command, 0, env=environment, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, start_new_session=True
        )
        self._relays = []
        for source, stream in ((self._process.stdout, sys.stdout), (self._process.stderr, sys.stderr)):
            arguments = (source, stream.encoding, partial(self._show, stream), self._reports.put)
            self._relays.append(threading.Thread(target=relay, args=arguments, daemon=True))
            self._relays[-1].start()

    def _show(self, stream: TextIO, text: str) -> None:
        if text and not self._muted:
            self._printer.write(stream, text)
            self._last_texts[stream] = text

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def ask_to_stop(self) -> None:
        """Every launcher hands SIGUSR1 on to the ranks, which then write a checkpoint."""
        self.asked_to_stop = True
        self._process.send_signal(signal.SIGUSR1)

    def is_over(self) -> bool:
        """Call this often."""
        self._read_reports()
        now = self._keepers.clock.now
        if self.exit_code is not None:
            return True
        if self.end:
            patience = GRACE if self.end.reason == STALLED else EXIT_PATIENCE  # time for the other ranks' reports
            return now - self._ended_at > patience
        if now - self._looked_at > LOOK_SECONDS:
            self._looked_at = now
            self.trouble = self._lost_host() or self._failed_start() or self._stall()
        return self.trouble is not None

    def _read_reports(self) -> None:
        now = self._keepers.clock.now
        while not self._reports.empty():
            report = self._reports.get()
            if isinstance(report, Beat):
                self.detector.hear(report, now)
                if report.timeout != Options.timeout:  # a resumed run may bring its own
                    self._timeout = report.timeout
            elif self.end is None:
                self.end = report
                self._ended_at = now
        if self._timeout is not None:
            self._keepers.patience = max(self._timeout, HOST_PATIENCE) if self._timeout else None

    def _lost_host(self) -> str | None:
        patience = self._keepers.patience
        for name in dict.fromkeys(self.placement.hosts):
            if patience and self._keepers.hosts[name].silence > patience:
                return f"{name} has not answered for {patience:g} s"
        return None

    def _failed_start(self) -> str | None:
        """The ranks have no watchdog before MPI has started."""
        timeout = max(self._timeout or 0, Options.timeout)
        if self._timeout == 0 or self.detector.beats or self._keepers.clock.now - self._started_at < timeout:
            return None
        return f"MPI has not started in {timeout:g} s"

    def _stall(self) -> str | None:
        if self._timeout is not None and self.detector.all_started:
            return None
        now = self._keepers.clock.now
        activity = {}
        for host in self._keepers.hosts.values():
            activity.update(host.activity)
        verdict = self.detector.verdict(activity, now)
        if verdict or not self.detector.nobody_works(now) or now - self._links_checked_at < LINK_CHECK_PAUSE:
            return verdict
        self._links_checked_at = now
        cut_links = self._keepers.cut_links(list(dict.fromkeys(self.placement.hosts)))
        if cut_links:
            first, second = min(cut_links)
            return f"{first} no longer reaches {second}"
        return None

    def clean_up(self, number: int) -> None:
        """End what is left of this attempt, which has this number."""
        self._muted = self.trouble is not None  # the launcher would report the supervisor's own kills as failures
        self._keepers.ask(self._keepers.hosts, "sweep", attempt=number)
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)  # its ssh to a lost host, for one
        self._process.wait()
        deadline = self._keepers.clock.now + DRAIN_PATIENCE
        while any(thread.is_alive() for thread in self._relays) and self._keepers.clock.now < deadline:
            self._keepers.tick()
        self._muted = True
        for stream, text in list(self._last_texts.items()):
            if not text.endswith("\n"):
                self._printer.write(stream, "\n")  # or the supervisor's next words would be glued to half a line
        self._read_reports()
        self._keepers.patience = HOST_PATIENCE
