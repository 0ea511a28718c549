"""A trial of the launcher with a program that does nothing. What fails there would fail in every restart too."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress

from .connections import Keepers
from .relay import readable_lines

QUOTED_LINES = 8  # the launcher's first, since what follows the cause is its consequences


def why_it_fails(command: list[str], keepers: Keepers, patience: float, check: Callable[[], None]) -> str | None:
    """Run the command for up to `patience` seconds, and call `check` often meanwhile. None if it succeeds."""
    deadline = keepers.clock.now + patience
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        try:
            while process.poll() is None and keepers.clock.now < deadline:
                check()
                keepers.tick()
            exit_code = process.poll()
        finally:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        words = " ".join(readable_lines(log.read())[:QUOTED_LINES])
    if exit_code == 0:
        return None
    if exit_code is None:
        outcome = f"it has not done so in {patience:g} s, which --timeout can raise"
    else:
        outcome = f"its exit code was {exit_code}"
    return f'{outcome}, and it said "{words}"' if words else outcome
