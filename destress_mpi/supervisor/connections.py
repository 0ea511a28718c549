"""The supervisor's connections to the keepers of its hosts."""

import itertools
import json
import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from typing import IO, Any

from ..runtime.supervision import GREETING, REPORT_MARK
from .clock import Clock
from .launchers import Launcher, Login
from .relay import readable_lines

HERE = "(this machine)"  # in place of a host's name, if the machine that runs the launcher is none of the hosts
PING_SECONDS = 1.0
HOST_PATIENCE = 8.0  # seconds of silence after which a host is lost; TCP has tried five times by then
CONNECT_PATIENCE = 30.0  # seconds for a login and Python's start
RECONNECT_PAUSE = 2.0  # seconds between the first logins to a host that refuses them
RECONNECT_GROWTH = 1.25  # of that pause after each, which spares the host's log and the scheduler
LONGEST_RECONNECT_PAUSE = 30.0  # seconds
REQUEST_PATIENCE = 120.0  # seconds for a host that answers pings, but whose disk is slow
FAREWELL = 3.0  # seconds for a keeper to leave by itself
LAST_LINES = 4  # of a login that fails; through a jump host, ssh gives the cause before its last lines

Reply = dict[str, Any]  # with a "result" or an "error"


class Connection:
    """One keeper, for as long as it lives."""

    def __init__(self, login: Login, clock: Clock) -> None:
        self.opened_at = clock.now
        self.heard_at: float | None = None
        self.last_words: deque[str] = deque(maxlen=LAST_LINES)  # since the last reply, such as ssh's error
        self.replies: dict[int, Reply] = {}
        self.has_ended = False
        self._clock = clock
        self._numbers = itertools.count()
        pipe = subprocess.PIPE
        # `env` turns a missing program into a message. The session keeps the terminal's Ctrl-C away.
        self._process = subprocess.Popen(
            ["env", *login.command], stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, start_new_session=True
        )
        assert self._process.stdin
        # A long script can fill the pipe. With a descriptor of its own, that holds up nothing else.
        script_pipe = os.fdopen(os.dup(self._process.stdin.fileno()), "wb")
        threading.Thread(target=self._listen, args=(script_pipe, login.script), daemon=True).start()

    def _listen(self, script_pipe: IO[bytes], script: str) -> None:
        assert self._process.stdout
        with suppress(OSError), script_pipe:
            script_pipe.write(os.fsencode(script))
        with self._process.stdout as lines:
            for line in lines:
                _, _, after_mark = line.partition(REPORT_MARK)
                try:
                    reply, _ = json.JSONDecoder().raw_decode(after_mark.decode(errors="replace"))
                    self.replies[reply["number"]] = reply
                except (ValueError, KeyError, TypeError):
                    self.last_words.extend(readable_lines(line))
                else:
                    self.heard_at = self._clock.now
                    self.last_words.clear()
        self.has_ended = True

    def send(self, request: str, **arguments: Any) -> int:
        """Returns the number that the reply will have."""
        assert self._process.stdin
        number = next(self._numbers)
        with suppress(OSError, ValueError):
            self._process.stdin.write(json.dumps([number, request, arguments]).encode() + b"\n")
            self._process.stdin.flush()
        return number

    def hang_up(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()

    def close(self, grace: float = 0.0) -> None:
        self.hang_up()
        try:
            self._process.wait(grace)
        except subprocess.TimeoutExpired:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


class Host:
    """Keeps in touch with one host, and connects again whenever its keeper is lost."""

    def __init__(self, login: Login, clock: Clock, is_remote: bool) -> None:
        self.connection = Connection(login, clock)
        self.failure: str | None = None  # how the last connection ended, once one has
        self.heard_at = -float("inf")
        self.activity: dict[str, str] = {}  # of the job's processes, by the last ping
        self._login = login
        self._clock = clock
        self._is_remote = is_remote
        self._reconnect_pause = RECONNECT_PAUSE
        self._ping: int | None = None  # the one that has no answer yet
        self._pinged_at = -float("inf")

    @property
    def silence(self) -> float:
        return self._clock.now - self.heard_at

    @property
    def is_connected(self) -> bool:
        return self.connection.heard_at is not None and not self.connection.has_ended

    @property
    def answers(self) -> bool:
        return self.is_connected and self.silence < HOST_PATIENCE

    def targets(self, name: str) -> list[tuple[str, int]]:
        """Each address and port by which other hosts might reach this one, once it has answered."""
        addresses, port = self.connection.replies[GREETING]["result"]
        return [(address, port) for address in dict.fromkeys([name, *addresses])]

    @property
    def complaint(self) -> str:
        """Why it does not answer, in the words of ssh or the host if there are any."""
        return self.failure or self._last_words() or "it is silent"

    def _last_words(self) -> str:
        return " ".join(self.connection.last_words.copy())

    def tend(self, patience: float | None) -> None:
        """Call this often. `patience` is the silence after which each side gives up the other; None for never."""
        now = self._clock.now
        if self.connection.heard_at is not None:
            self.heard_at = self.connection.heard_at
            self._reconnect_pause = RECONNECT_PAUSE
        if self._ping in self.connection.replies:
            self.activity = self.connection.replies.pop(self._ping).get("result", {})
            self._ping = None
        is_dead = self._is_dead(patience)
        if is_dead:
            self.failure = self._last_words()
        if is_dead and now - self.connection.opened_at > self._reconnect_pause:
            self._reconnect_pause = min(RECONNECT_GROWTH * self._reconnect_pause, LONGEST_RECONNECT_PAUSE)
            self.connection.close()
            self.connection = Connection(self._login, self._clock)
            self.activity = {}
            self._ping = None
        # Until the keeper has greeted, a request would go to the shell that starts it.
        if self.is_connected and self._ping is None and now - self._pinged_at > PING_SECONDS:
            # A keeper on this machine cannot be cut off, and learns from its pipe when the supervisor is gone.
            self._ping = self.connection.send("ping", patience=patience if self._is_remote else None)
            self._pinged_at = now

    def _is_dead(self, patience: float | None) -> bool:
        if self.connection.has_ended:
            return True
        if self.connection.heard_at is None:
            return self._clock.now - self.connection.opened_at > CONNECT_PATIENCE
        return patience is not None and self.silence > patience + PING_SECONDS


class Keepers:
    """The keepers of all hosts, and one on this machine for the launcher itself."""

    def __init__(self, launcher: Launcher, launch_id: str) -> None:
        self.clock = Clock()
        self.patience: float | None = HOST_PATIENCE
        self.names = list(dict.fromkeys(launcher.homes))
        self._working_routes: set[tuple[str, str, str]] = set()  # (from, to, address) of all that ever worked
        self._checks_links = launcher.uses_ssh and len(self.names) > 1
        program = [sys.executable, "-m", f"{__package__}.keeper", launch_id]
        local = Login(program)
        logins = {name: launcher.on_host(name, program) for name in self.names}
        if local not in logins.values():
            logins[HERE] = local
        self.remote = [name for name, login in logins.items() if login != local]
        self.hosts = {name: Host(login, self.clock, name in self.remote) for name, login in logins.items()}

    def tick(self) -> None:
        """Let a moment pass. Whatever waits must do so with this, or the keepers take the supervisor for lost."""
        for host in self.hosts.values():
            host.tend(self.patience)
        self.clock.tick()

    def is_first_contact_over(self) -> bool:
        """Whether every host has answered, refused or taken too long."""
        settled = all(host.answers or host.failure is not None for host in self.hosts.values())
        return settled or self.clock.now > CONNECT_PATIENCE

    def wait_for_the_recently_heard(self) -> None:
        """A host whose keeper has just gone gets the time to log in again."""
        while any(not host.answers and host.silence < HOST_PATIENCE for host in self.hosts.values()):
            self.tick()

    def answering(self) -> list[str]:
        return [name for name in self.names if self.hosts[name].answers]

    def ask(self, names: Collection[str], request: str, **arguments: Any) -> dict[str, Reply]:
        """The replies of those of these hosts that answer."""
        pending = {}
        for name in names:
            connection = self.hosts[name].connection
            if self.hosts[name].answers:
                pending[name] = (connection, connection.send(request, **arguments))
        replies = {}
        deadline = self.clock.now + REQUEST_PATIENCE
        while pending and self.clock.now < deadline:
            self.tick()
            for name, (connection, number) in list(pending.items()):
                if number in connection.replies:
                    replies[name] = connection.replies.pop(number)
                if name in replies or connection.has_ended or not self.hosts[name].answers:
                    del pending[name]
        return {name: replies[name] for name in names if name in replies}

    def results(self, names: Collection[str], request: str, **arguments: Any) -> dict[str, Any]:
        """Like `ask`, for requests in which a host that fails is as good as lost."""
        replies = self.ask(names, request, **arguments)
        return {name: reply["result"] for name, reply in replies.items() if "result" in reply}

    def cut_links(self, names: Collection[str]) -> set[tuple[str, str]]:
        """The links between these hosts that once worked, and now do not. Others may just be behind a firewall."""
        if not self._checks_links:
            return set()
        connected = [name for name in names if self.hosts[name].is_connected]
        ends = [(name, target) for name in connected for target in self.hosts[name].targets(name)]
        answers = self.results(connected, "reaches", targets=[target for _, target in ends])
        cut = set()
        for first in answers:
            for (second, (address, _)), works in zip(ends, answers[first], strict=True):
                route = (first, second, address)
                if works:
                    self._working_routes.add(route)
                elif route in self._working_routes and second in answers and second != first:
                    cut.add((first, second))
        return cut

    def close(self) -> None:
        for host in self.hosts.values():
            host.connection.hang_up()
        for host in self.hosts.values():
            host.connection.close(FAREWELL if host.answers else 0.0)
