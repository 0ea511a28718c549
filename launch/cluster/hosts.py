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
HOST_LINE = re.compile(
    r"""
    (?: (?P<user> \w[\w.-]* ) @ )?
    (?P<host> \w[\w.-]* )  # It cannot start with a hyphen, which ssh would take for an option.
    (?: : (?P<ranks> [1-9]\d* ) )?
    (?P<slots> (?: \s+ (?:max[-_])? slots= [1-9]\d* )* )
    """,
    re.ASCII | re.VERBOSE,
)


class Line(NamedTuple):
    """A line of the host file. A host may have several."""

    host: str
    ranks: int
    user: str | None = None

    @property
    def login(self) -> str:
        return f"{self.user}@{self.host}" if self.user else self.host


def read_hosts(path: str) -> list[Line]:
    lines = []
    for number, text in enumerate(streams.Text.of(path, None, [], has_encoding_option=False).lines(), 1):
        content, _, _comment = text.partition("#")
        if not content.strip():
            continue
        match = HOST_LINE.fullmatch(content.strip())
        if not match:
            raise InputError(f"{path}, line {number}: expected `host`, `host:RANKS` or `host slots=RANKS`.")
        lines.append(Line(match["host"], _rank_count(match), match["user"]))
    if not lines:
        raise InputError(f"{path} names no host.")
    return lines


def _rank_count(match: re.Match[str]) -> int:
    """The first that the line gives of `:RANKS`, `slots` and `max_slots`, or else 1."""
    slots = dict(word.replace("-", "_").split("=") for word in match["slots"].split())
    return int(match["ranks"] or slots.get("slots") or slots.get("max_slots") or 1)


def _ranks_on(host: str, lines: list[Line]) -> int:
    return sum(line.ranks for line in lines if line.host == host)


def for_hydra(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """The arguments for MPICH's launcher. With -f in place of -machinefile, Intel MPI would ignore the counts."""
    text = ""
    for line in lines:
        user = f" user={line.user}" if line.user else ""
        text += f"{line.host}:{line.ranks}{user}\n"
    machine_file = folder / "hosts"
    machine_file.write_text(text)
    ranks = sum(line.ranks for line in lines)
    return ["-machinefile", str(machine_file), "-n", str(ranks), *program]


def for_open_mpi_4(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """The arguments for Open MPI 4, in which each line is a part of the command, with a host file of its own.

    In a single file it wants each host once, and fills its own first. But it numbers a command's parts in order.
    """
    parts = []
    for number, line in enumerate(lines):
        host_file = folder / str(number)
        host_file.write_text(f"{line.login} slots={_ranks_on(line.host, lines)}\n")
        parts.append(["--hostfile", str(host_file), "-n", str(line.ranks), *program])
    return _open_mpi_command(parts)


def for_open_mpi_5(lines: list[Line], folder: Path, program: list[str]) -> list[str]:
    """The arguments for Open MPI 5, which cannot take a file for each part of a command, but can take a host."""
    parts = []
    for line in lines:
        host = f"{line.login}:{_ranks_on(line.host, lines)}"
        parts.append(["--host", host, "-n", str(line.ranks), *program])
    return _open_mpi_command(parts)


def _open_mpi_command(parts: list[list[str]]) -> list[str]:
    first, *others = parts
    words = ["--bind-to", "none", *first]
    for part in others:
        words += [":", *part]
    return words


def arguments_for(version: str) -> Callable[[list[Line], Path, list[str]], list[str]]:
    """The function that suits a launcher, by its answer to --version."""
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
        for number in STOP_SIGNALS:  # A launcher hands SIGUSR1 on to the ranks, which then stop in good order.
            signal.signal(number, lambda *_: job.send_signal(signal.SIGUSR1))
        deadline = threading.Timer(GRACE, os.killpg, (job.pid, signal.SIGKILL))
        stalled = False
        for line in job.stderr or []:
            relay(line, sys.stderr)
            if not stalled and line.startswith(b"error: stalled"):
                stalled = True
                deadline.start()
        code = job.wait()
        output.join()
        deadline.cancel()
    killed_by_signal = code < 0
    return EXIT_FAILED if stalled or killed_by_signal else code


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0].startswith("-"):
        print(__doc__)
        asked_for_help = bool(arguments) and arguments[0] in ("-h", "--help")
        return 0 if asked_for_help else InputError.exit_code
    host_file, *training_options = arguments
    launcher = shlex.split(os.environ.get("MPIRUN", "mpirun"))
    try:
        hosts = read_hosts(host_file)
        version = subprocess.run([*launcher, "--version"], capture_output=True, text=True, check=False).stdout
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return InputError.exit_code
    host_of_each_rank = ",".join(line.host for line in hosts for _ in range(line.ranks))
    program = ["env", f"DESTRESS_HOSTS={host_of_each_rank}", sys.executable, "-m", "destress_mpi", *training_options]
    with tempfile.TemporaryDirectory() as folder:
        words = arguments_for(version)(hosts, Path(folder), program)
        return supervise([*launcher, *words])


if __name__ == "__main__":
    with outlasting_readers():
        sys.exit(main(sys.argv[1:]))
