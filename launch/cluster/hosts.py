"""Train on the hosts in a file, without a scheduler:

    python -m launch.cluster.hosts hosts.txt --data 'site-{rank}.h5' --out runs/sites

Each line is `host`, `host:RANKS` or `host slots=RANKS`, perhaps with `user@` in front; ranks are numbered in that
order, which the job checks. Every host needs ssh without a password, this Python at the same path, and the current
folder.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TextIO

from destress_mpi.cli.pipes import outlasting_readers
from destress_mpi.errors import EXIT_FAILED, InputError
from destress_mpi.formats import streams
from destress_mpi.runtime.signals import STOP_SIGNALS

GRACE = 5.0  # seconds that the launcher gets to end a stalled job by itself


class Line(NamedTuple):
    host: str
    ranks: int
    user: str | None = None


def read_hosts(path: str) -> list[Line]:
    lines = []
    for number, line in enumerate(streams.Text.of(path, None, [], optional=False).lines(), 1):
        if line := line.partition("#")[0].strip():
            form = r"(?:(\w[\w.-]*)@)?(\w[\w.-]*)(?::([1-9]\d*))?((?:\s+(?:max[-_])?slots=[1-9]\d*)*)"
            if not (match := re.fullmatch(form, line, re.ASCII)):
                raise InputError(f"{path}, line {number}: expected `host`, `host:RANKS` or `host slots=RANKS`.")
            counts = dict(word.replace("-", "_").split("=") for word in match[4].split())
            lines.append(Line(match[2], int(match[3] or counts.get("slots") or counts.get("max_slots") or 1), match[1]))
    if not lines:
        raise InputError(f"{path} names no host.")
    return lines


def for_hydra(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """The launcher's arguments. With -f in place of -machinefile, Intel MPI would ignore the counts."""
    text = "".join(f"{host}:{ranks}{f' user={user}' * bool(user)}\n" for host, ranks, user in lines)
    (folder / "hosts").write_text(text)
    return ["-machinefile", str(folder / "hosts"), "-n", str(sum(line.ranks for line in lines)), *program]


def for_open_mpi_4(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """In one file it wants each host once, and fills its own first. But it numbers a command's parts in order."""
    words = []
    for number, (host, ranks, user) in enumerate(lines):
        slots = sum(line.ranks for line in lines if line.host == host)
        (path := folder / str(number)).write_text(f"{f'{user}@' * bool(user)}{host} slots={slots}\n")
        words += [":", "--hostfile", str(path), "-n", str(ranks), *program]
    return ["--bind-to", "none", *words[1:]]


def for_open_mpi_5(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """It cannot take a file for each part of a command, but it can take a host, with its user."""
    words = []
    for host, ranks, user in lines:
        slots = sum(line.ranks for line in lines if line.host == host)
        login = f"{user}@{host}" if user else host
        words += [":", "--host", f"{login}:{slots}", "-n", str(ranks), *program]
    return ["--bind-to", "none", *words[1:]]


def arguments_for(version: str) -> Callable[[list[Line], Path, list[str]], list[str]]:
    """By the launcher's answer to --version."""
    open_mpi = re.search(r"\((?:Open MPI|OpenRTE)\) (\d+)", version)
    if not open_mpi:
        return for_open_mpi_5 if "PRRTE" in version else for_hydra  # PRRTE is Open MPI 5's runtime
    if int(open_mpi[1]) < 5:
        return for_open_mpi_4
    return for_open_mpi_5


def relay(line: bytes, stream: TextIO) -> None:
    stream.write(line.decode(stream.encoding, "backslashreplace"))
    stream.flush()


def relay_output(lines: Iterable[bytes]) -> None:
    """A launcher kills the job if its own output's reader leaves, so it writes to this process."""
    for line in lines:
        relay(line, sys.stdout)


def supervise(command: list[str]) -> int:
    """Pass on signals and output. A launcher waits for ever for a host it cannot reach, so end it after a stall."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, process_group=0, stdin=subprocess.DEVNULL) as job:
        output = threading.Thread(target=relay_output, args=(job.stdout,))
        output.start()
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: job.send_signal(signal.SIGUSR1))
        deadline = threading.Timer(GRACE, os.killpg, (job.pid, signal.SIGKILL))
        stalled = False
        for line in job.stderr or []:
            relay(line, sys.stderr)
            if not stalled and (stalled := line.startswith(b"error: stalled")):
                deadline.start()
        code = job.wait()
        output.join()
        deadline.cancel()
    return EXIT_FAILED if stalled or code < 0 else code


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0].startswith("-"):
        print(__doc__)
        return 0 if arguments[:1] in (["-h"], ["--help"]) else InputError.exit_code
    launcher = shlex.split(os.environ.get("MPIRUN", "mpirun"))
    try:
        hosts = read_hosts(arguments[0])
        version = subprocess.run([*launcher, "--version"], capture_output=True, text=True, check=False).stdout
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return InputError.exit_code
    order = ",".join(line.host for line in hosts for _ in range(line.ranks))
    program = ["env", f"DESTRESS_HOSTS={order}", sys.executable, "-m", "destress_mpi", *arguments[1:]]
    with tempfile.TemporaryDirectory() as folder:
        words = arguments_for(version)(hosts, Path(folder), program)
        return supervise([*launcher, *words])


if __name__ == "__main__":
    with outlasting_readers():
        sys.exit(main(sys.argv[1:]))
