"""The supervisor's hand on each host: `python -m destress_mpi.supervisor.keeper LAUNCH-ID`.

It greets, and then takes requests on stdin and answers on stdout, as lines of JSON. Once the supervisor is gone or
silent, it ends the job's processes on its host and leaves. So none remain on a host that is cut off, or when the
supervisor is killed.
"""

import json
import os
import queue
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import PARTIAL
from ..runtime.signals import ignore_stop_signals
from ..runtime.supervision import GREETING, REPORT_MARK, process_name
from ..storage import lease
from . import holdings, links, processes

TICK = 0.25  # seconds. Counting ticks, not reading a clock, lets a job that was suspended as a whole go on.
DAEMON_GRACE = 2.0  # seconds for the launcher to remove its own files, once its ranks are gone


class Keeper:
    """Each public method is a request that the supervisor can make."""

    def __init__(self, launch_id: str) -> None:
        self.launch_id = launch_id
        self.patience: float | None = None  # seconds of silence after which the supervisor counts as lost
        self.attempt = 0
        self._folder: Path | None = None
        self._earlier_segments = processes.segments()
        self._seen: dict[int, processes.Process] = {}

    def ping(self, patience: float | None) -> dict[str, str]:
        """Whether each of the job's processes is stopped, busy or asleep."""
        self.patience = patience
        found = self._find(self.attempt)
        states = {process_name(process.pid): self._activity(process) for process in found}
        self._seen = {process.pid: process for process in found}
        return states

    def _find(self, attempt: int) -> list[processes.Process]:
        """Also those that only were marked: a daemon outlives its ranks, and a new title overwrites the mark."""
        found = {process.pid: process for process in processes.marked(self.launch_id, attempt)}
        for pid, before in self._seen.items():
            now = processes.look_up(pid)
            if now and now.started == before.started:
                found[pid] = now
        return list(found.values())

    def _activity(self, process: processes.Process) -> str:
        if process.state == "T":
            return "stopped"
        before = self._seen.get(process.pid)
        if process.state == "S" and before and before.ticks == process.ticks:
            return "asleep"
        return "busy"

    def begin(self, attempt: int, folder: str) -> None:
        """Take charge of this attempt. A keeper that is cut off never hears of later ones, and leaves them alone."""
        self.attempt = attempt
        self._folder = Path(folder)

    def sweep(self, attempt: int) -> None:
        """End all that runs of the attempts up to this one, and remove what it leaves."""
        found = self._find(attempt)
        daemons = [process for process in found if process.is_daemon]
        processes.kill([process for process in found if not process.is_daemon])
        processes.wait_for(daemons, DAEMON_GRACE)
        processes.kill(daemons + processes.marked(self.launch_id, attempt))
        processes.remove_unused(processes.segments() - self._earlier_segments)
        if self._folder:
            lease.remove_if_held_by(self._folder, processes.has_ended)

    def remove_scratch(self, folder: str) -> None:
        """A job removes half-converted data only on the host of rank 0."""
        if not Path(folder, lease.OWNER).exists():
            for path in Path(folder).glob(f".data-*{PARTIAL}"):
                path.unlink(missing_ok=True)

    def config(self, path: str) -> dict[str, Any]:
        from ..config import read_config

        return read_config(path)

    def folder(self, folder: str) -> dict[str, Any]:
        path = Path(folder)
        return {
            "run": holdings.recorded_run(path),
            "occupied": holdings.is_occupied(path),
            "newest_checkpoint": holdings.newest_checkpoint(path),
        }

    def holdings(self, folder: str, run_id: str | None, agents: int, paths: dict[str, str | None]) -> Any:
        return holdings.holdings(Path(folder), run_id, agents, paths)

    def reaches(self, targets: list[tuple[str, int]]) -> list[bool]:
        return links.which_answer(targets)


def _say(reply: dict[str, Any]) -> None:
    """The mark tells a reply from whatever else a login prints, even in the same line."""
    with suppress(OSError):
        sys.stdout.buffer.write(REPORT_MARK + json.dumps(reply, default=str).encode() + b"\n")
        sys.stdout.buffer.flush()


def _answer(keeper: Keeper, line: bytes, writing: threading.Lock) -> None:
    number, request, arguments = json.loads(line)
    try:
        reply = {"number": number, "result": getattr(keeper, request)(**arguments)}
    except (InputError, OSError) as error:
        reply = {"number": number, "error": str(error)}
    with writing:
        _say(reply)


def _read_requests(requests: "queue.Queue[bytes]") -> None:
    """An empty one stands for the end."""
    with suppress(OSError):
        for line in sys.stdin.buffer:
            requests.put(line)
    requests.put(b"")


def serve(keeper: Keeper) -> None:
    """Answer until the supervisor is gone. Each request has a thread, so that a slow disk does not delay a ping."""
    requests: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_read_requests, args=(requests,), daemon=True).start()
    writing = threading.Lock()
    silence = 0.0
    while keeper.patience is None or silence < keeper.patience:
        try:
            line = requests.get(timeout=TICK)
        except queue.Empty:
            silence += TICK
            continue
        if not line:
            return
        silence = 0.0
        threading.Thread(target=_answer, args=(keeper, line, writing), daemon=True).start()


def main(launch_id: str) -> None:
    ignore_stop_signals()  # a scheduler sends them to every process, and the ranks need time for their checkpoint
    keeper = Keeper(launch_id)
    _say({"number": GREETING, "result": links.own_addresses()})
    serve(keeper)
    keeper.sweep(keeper.attempt)
    os._exit(0)  # a thread may still be reading stdin


if __name__ == "__main__":
    main(sys.argv[1])
