"""Network namespaces, so that no test's traffic can leave the machine."""

import os
import signal
import subprocess
import uuid
from contextlib import contextmanager, suppress


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True, timeout=30).stdout


@contextmanager
def namespace():
    """A new one, with only a loopback interface."""
    name = f"destress-{uuid.uuid4().hex[:8]}"
    ip("netns", "add", name)
    try:
        ip("-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        for pid in ip("netns", "pids", name).split():  # only what a test started can be in here
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        ip("netns", "delete", name)


def inside(name, *command):
    return ["ip", "netns", "exec", name, *command]
