"""The command lines that start ranks on given hosts, and that start one program on one host."""

import os
import re
import shlex
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from itertools import groupby, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..runtime.launcher import LAUNCHER_PROCESSES
from ..runtime.placement import HOSTS, is_this_host
from . import environment
from .hosts import Line

# Where a launcher is told what to use in place of ssh: the word before it in the command, or a variable.
SSH_FLAGS = ("-launcher-exec", "-bootstrap-exec", "plm_rsh_agent", "plm_ssh_agent")
SSH_VARIABLES = ("HYDRA_LAUNCHER_EXEC", "OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent")
PLAIN_SSH = ["ssh", "-x", "-T", "-oBatchMode=yes"]
# Open MPI applies these options, each with one value, only to the part of its command in which they stand.
OPTIONS_OF_A_PART = ("x", "wd", "wdir", "path", "preload-files")


class Login(NamedTuple):
    """How to start a program on one host."""

    command: list[str]
    script: str = ""  # what the command must first read on stdin


class Launcher:
    """The MPI launcher in MPIRUN, which starts all ranks on this machine."""

    uses_ssh = False

    def __init__(self, lines: list[Line]) -> None:
        self.words = shlex.split(os.environ.get("MPIRUN", "")) or [self._usual_program()]
        self.homes = [line.host for line in lines for _ in range(line.ranks)]  # the host of each rank
        self._users = {line.host: line.user for line in lines}
        try:
            asked = subprocess.run([*self.words, "--version"], capture_output=True, text=True, check=False)
        except OSError as error:
            message = f"cannot run {self.words[0]}: {error.strerror}. Put it on PATH, or name the launcher in MPIRUN."
            raise InputError(message) from error
        self._arguments = arguments_for(asked.stdout)

    def _usual_program(self) -> str:
        """That of an MPI wheel if there is one, since mpi4py then loads the wheel's library."""
        beside_python = Path(sys.executable).with_name("mpirun")
        if beside_python.exists() and "MPI4PY_LIBMPI" not in os.environ:
            return str(beside_python)
        return "mpirun"

    def job(self, hosts: Sequence[str], program: list[str], scratch: Path) -> list[str]:
        """The command that runs the program with rank i on `hosts[i]`. It may need files in the folder `scratch`."""
        words = list(self.words)
        if self._arguments is not for_hydra and "--oversubscribe" not in words:
            words.append("--oversubscribe")
        return [*words, "-n", str(len(hosts)), *program]

    def on_host(self, host: str, program: list[str]) -> Login:
        """How to run the program once on this host, in the present folder."""
        return Login(program)

    def what_hosts_need(self) -> str:
        """For an error message, when the launcher fails on hosts that ssh reaches."""
        need = "Each host must run the launcher's own helper, and connect back to this machine on any TCP port"
        if self._arguments is not for_hydra:
            return f"{need}. Check that mpirun is at the same path on all, and their routes and firewalls."
        return (
            f"{need}, by its name {socket.gethostname()}. Check that they resolve that name, and their firewalls, "
            "or give an address: MPIRUN='mpiexec -localhost ADDRESS'."
        )


class HostListLauncher(Launcher):
    """For hosts that are reached by ssh."""

    uses_ssh = True

    def job(self, hosts: Sequence[str], program: list[str], scratch: Path) -> list[str]:
        lines = [Line(host, len(list(ranks)), self._users[host]) for host, ranks in groupby(hosts)]
        checked_program = ["env", f"{HOSTS}={','.join(hosts)}", *program]
        if self._arguments is for_hydra:
            return [*self.words, *for_hydra(lines, scratch, checked_program)]
        common, own = _split_off_options_of_a_part([*self.words, *environment.open_mpi_flags(self.words)])
        return [*common, *self._arguments(lines, scratch, [*own, *checked_program])]

    def on_host(self, host: str, program: list[str]) -> Login:
        if is_this_host(host) or ("-launcher", "fork") in pairwise(self.words):
            return Login(program)
        if self._arguments is for_hydra:
            variables = environment.under_hydra(self.words)
        else:
            variables = environment.under_open_mpi(self.words)
        login = Line(host, 1, self._users[host]).login
        # The user's login shell may be of any kind, so it gets no more to do than this.
        return Login([*self._ssh(), login, "exec sh"], environment.script_for(program, variables))

    def _ssh(self) -> list[str]:
        """The same as the launcher uses."""
        named = [word for flag, word in pairwise(self.words) if flag in SSH_FLAGS]
        named += [os.environ[name] for name in SSH_VARIABLES if os.environ.get(name)]
        if not named:
            return PLAIN_SSH
        first_choice, _, _ = named[0].partition(" : ")  # Open MPI takes a list
        return shlex.split(first_choice)


class SlurmLauncher(HostListLauncher):
    """For the nodes of a Slurm job, which are reached by srun."""

    uses_ssh = False

    def _usual_program(self) -> str:
        return "srun"

    def job(self, hosts: Sequence[str], program: list[str], scratch: Path) -> list[str]:
        is_srun = any(Path(word).name == "srun" for word in self.words)
        as_allocated = list(hosts) == self.homes
        if not is_srun:
            return [*self.words, *program] if as_allocated else super().job(hosts, program, scratch)
        # Without --overlap, the step would wait for what the keepers' steps hold.
        if as_allocated:
            return [*self.words, "--overlap", *program]
        host_file = scratch / "hosts"
        host_file.write_text("".join(f"{host}\n" for host in hosts))
        placing = [f"--ntasks={len(hosts)}", "--distribution=arbitrary", "--overcommit", "--overlap"]
        unset = [f"-u{name}" for name in ("SLURM_NNODES", "SLURM_JOB_NUM_NODES", "SLURM_NTASKS_PER_NODE")]
        return ["env", *unset, f"SLURM_HOSTFILE={host_file}", *self.words, *placing, *program]

    def on_host(self, host: str, program: list[str]) -> Login:
        if host == os.environ.get("SLURMD_NODENAME"):
            return Login(program)
        one_task = ["--nodes=1", "--ntasks=1", f"--nodelist={host}"]
        return Login(["srun", *one_task, "--overlap", "--mpi=none", "--job-name=destress-keeper", *program])


def _split_off_options_of_a_part(words: list[str]) -> tuple[list[str], list[str]]:
    """Open MPI's command without the OPTIONS_OF_A_PART, and those. A wrapper in front of it keeps its own options."""
    start = next((place for place, word in enumerate(words) if Path(word).name.startswith(LAUNCHER_PROCESSES)), 0)
    common = words[:start]
    own = []
    remaining = iter(words[start:])
    for word in remaining:
        if word.startswith("-") and word.lstrip("-") in OPTIONS_OF_A_PART:
            own += [word, *islice(remaining, 1)]
        else:
            common.append(word)
    return common, own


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
