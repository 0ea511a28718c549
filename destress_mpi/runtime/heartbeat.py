"""A rank's signs of life, for the supervisor. A thread sends them, so they go on however slow the rank's work is."""

import os
import threading
import time
from typing import TYPE_CHECKING

from .supervision import Beat, process_name, report

if TYPE_CHECKING:
    from .team import Team  # which would load numpy

BEAT_SECONDS = 1.0
LEAST_WORK = 0.005  # seconds of processor time in a beat; the rank's own threads use a fifth of that while it sleeps


def start_heartbeat(team: "Team") -> None:
    """Report what the team's watchdog sees, for as long as this process lives."""
    threading.Thread(target=_keep_beating, args=(team,), daemon=True).start()


def _keep_beating(team: "Team") -> None:
    watchdog = team.watchdog
    process = process_name(os.getpid())
    idle = 0.0
    while True:
        beat = Beat(
            rank=team.rank,
            process=process,
            timeout=team.timeout,
            waited=watchdog.waited,
            idle=idle,
            longest_loop=watchdog.longest_loop,
            in_loop=watchdog.in_loop,
        )
        report(beat)
        used_before = time.process_time()
        time.sleep(BEAT_SECONDS)
        if time.process_time() - used_before < LEAST_WORK:
            idle += BEAT_SECONDS
        else:
            idle = 0.0
