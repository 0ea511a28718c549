"""Hosts as network namespaces, for tests and benchmarks. No traffic can leave the machine. Needs root."""

import os
import signal
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

BRIDGE = "10.77.0.254"
TIMEOUT = 30  # Seconds for a command that should end at once, so that a hang becomes an error.
# Stands in for ssh. Each host has a name and a shared memory of its own, and perhaps a disk, which is mounted over
# the folder of all disks.
SSH = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do [ "$1" = -l ] && echo "$2" >>"{home}/users" && shift; shift; done
case $1 in *@*) echo "${{1%@*}}" >>"{home}/users" ;; esac
host=${{1#*@}}; shift
[ ! -e "{home}/$host.down" ] || {{ echo "ssh: connect to host $host: No route to host" >&2; exit 255; }}
exec ip netns exec "$(cat "{home}/$host.namespace")" unshare --mount --uts --ipc sh -ec '
  hostname "$0"; mount -t tmpfs none /dev/shm
  [ ! -d "{home}/disks" ] || mount --bind "{home}/disks/$0" "{home}/disks"; exec sh -c "$*"
' "$host" "$@"
"""


def ip(*words: str) -> str:
    """Run iproute2's command, and return its output."""
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True, timeout=TIMEOUT).stdout


def inside(name: str, *command: str) -> list[str]:
    """The command, made to run in this namespace."""
    return ["ip", "netns", "exec", name, *command]


def processes_in(name: str) -> list[int]:
    """Only what was started through the namespace can be in it."""
    return [int(pid) for pid in ip("netns", "pids", name).split()]


def signal_all(name: str, number: int) -> None:
    for pid in processes_in(name):
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@contextmanager
def namespace() -> Iterator[str]:
    """The name of a new namespace with only a loopback interface. At the end it goes, with all that runs in it."""
    name = f"destress-{uuid.uuid4().hex[:8]}"
    ip("netns", "add", name)
    try:
        ip("-n", name, "link", "set", "lo", "up")
        yield name
    finally:
        signal_all(name, signal.SIGKILL)
        ip("netns", "delete", name)


class Hosts:
    """Hosts on one bridge, which lies in the namespace `switch`. `home` gets the file `hosts` and the program `ssh`."""

    def __init__(self, home: Path, count: int, cleanup: ExitStack) -> None:
        self.home = home
        self.addresses = [f"10.77.0.{number + 1}" for number in range(count)]
        self.namespaces: list[str] = []
        self.switch = cleanup.enter_context(namespace())
        self._on_switch("link", "add", "bridge0", "up", "type", "bridge")
        self._on_switch("address", "add", f"{BRIDGE}/24", "dev", "bridge0")
        for number, address in enumerate(self.addresses):
            host = cleanup.enter_context(namespace())
            self.namespaces.append(host)
            self._on_switch("link", "add", f"port{number}", "type", "veth", "peer", "eth0", "netns", host)
            self._on_switch("link", "set", f"port{number}", "master", "bridge0", "up")
            ip("-n", host, "address", "add", f"{address}/24", "dev", "eth0")
            ip("-n", host, "link", "set", "eth0", "up")
            (home / f"{address}.namespace").write_text(host)
        (home / "hosts").write_text("\n".join(self.addresses))
        (home / "ssh").write_text(SSH.format(home=home))
        (home / "ssh").chmod(0o755)

    def hydra(self, here: str = BRIDGE) -> str:
        """The command of MPICH's launcher, which reaches the hosts from the address `here`."""
        return f"mpiexec.hydra -launcher ssh -launcher-exec {self.home}/ssh -localhost {here}"

    def cut(self, number: int) -> None:
        """Let a host's packets vanish, and tell nobody. The stand-in for ssh needs no network, and still works."""
        self._on_switch("link", "set", f"port{number}", "nomaster")

    def lose(self, number: int) -> None:
        """Cut a host off, refuse logins to it, and stop all that runs on it, which silences the open logins too."""
        (self.home / f"{self.addresses[number]}.down").touch()
        self.cut(number)
        signal_all(self.namespaces[number], signal.SIGSTOP)

    def power_off(self, number: int) -> None:
        """Lose a host, and end all that runs on it."""
        self.lose(number)
        signal_all(self.namespaces[number], signal.SIGKILL)

    def bring_back(self, number: int) -> None:
        """Undo `cut` or `lose`."""
        self._on_switch("link", "set", f"port{number}", "master", "bridge0")
        signal_all(self.namespaces[number], signal.SIGCONT)
        (self.home / f"{self.addresses[number]}.down").unlink(missing_ok=True)

    def throttle(self, megabits: float) -> None:
        """Let each host send at most so many a second."""
        bucket = f"tc qdisc replace dev eth0 root tbf rate {megabits:g}mbit burst 128kb latency 200ms"
        for host in self.namespaces:
            subprocess.run(inside(host, *bucket.split()), check=True, timeout=TIMEOUT)

    def delay(self, milliseconds: float) -> None:
        """Delay the packets from any host to any other by this much, one way."""
        for number in range(len(self.addresses)):
            self._delay_port(number, milliseconds / 2)  # A packet passes the sender's port and the receiver's.
        time.sleep(1)  # The filters start in the background.

    def _delay_port(self, number: int, milliseconds: float) -> None:
        """Put VDE's wirefilter between a host and the bridge, since not every kernel has netem.

        The path becomes: port - side bridge - near tap - hub - wirefilter - far tap - bridge0.
        """
        side_bridge = f"side{number}"
        near_tap = f"near{number}"
        far_tap = f"far{number}"
        hub = f"{self.home}/hub{number}"
        self._on_switch("link", "add", side_bridge, "up", "type", "bridge")
        self._on_switch("link", "set", f"port{number}", "master", side_bridge)
        for tap, bridge in ((near_tap, side_bridge), (far_tap, "bridge0")):
            self._on_switch("tuntap", "add", tap, "mode", "tap")
            self._on_switch("link", "set", tap, "master", bridge, "up")

        start_hub = f"vde_switch --daemon --hub --tap {near_tap} --sock {hub}"
        # The sleep holds wirefilter's input open.
        run_filter = f"sleep infinity | wirefilter -v {hub}:tap://{far_tap} -d {milliseconds:g}"
        command = inside(self.switch, "sh", "-c", f"{start_hub} && sleep 0.5 && setsid -f sh -c '{run_filter}'")
        with open(f"{hub}.log", "w") as log:
            subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, check=True, timeout=TIMEOUT)

    def _on_switch(self, *words: str) -> None:
        ip("-n", self.switch, *words)
