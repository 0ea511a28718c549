"""A trial of the launcher with a program that does nothing. What fails there would fail in every restart too."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress

from .relay import readable_lines

TRIES = 2  # a busy sshd turns logins away at random
QUOTED_LINES = 8  # the launcher's first, since what follows the cause is its consequences


def why_it_fails(command: list[str], keep_waiting: Callable[[], bool]) -> str | None:
    """None if the command succeeds. `keep_waiting` lets a moment pass, and says whether there is time left."""
    for _ in range(TRIES):
        exit_code, output = _run(command, keep_waiting)
        if exit_code == 0:
            return None
        if exit_code is None:
            outcome = "it took too long, and --timeout can allow more"
            break
        outcome = f"its exit code was {exit_code}"
    words = " ".join(readable_lines(output)[:QUOTED_LINES])
    if words:
        return f'{outcome}. It said "{words}"'
    return outcome


def _run(command: list[str], keep_waiting: Callable[[], bool]) -> tuple[int | None, bytes]:
    """The exit code, which is None if the time ran out, and the output."""
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        try:
            while process.poll() is None and keep_waiting():
                pass
            exit_code = process.poll()
        finally:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return exit_code, log.read()
