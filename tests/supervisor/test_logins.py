"""How `launch` reaches a host, and what it takes there. A shell on this machine stands in for the login."""

import json
import os
import sys
from contextlib import closing

import pytest

from destress_mpi.supervisor import environment, trial
from destress_mpi.supervisor.connections import Keepers
from destress_mpi.supervisor.hosts import Line
from destress_mpi.supervisor.launchers import HostListLauncher
from tests.support import jobs

OPEN_MPI = "Open MPI 4"


@pytest.fixture
def launcher_for(monkeypatch, tmp_path):
    """Makes a launcher for two hosts, from the options in MPIRUN and the script of a stand-in for ssh."""
    monkeypatch.setattr("destress_mpi.supervisor.launchers.is_this_host", lambda _: False)
    for name in environment.START_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYTHONPATH", str(jobs.ROOT))

    def make(options="", mpi="MPICH", ssh=None):
        version = "mpirun (Open MPI) 4.1.4" if mpi == OPEN_MPI else "HYDRA"
        (tmp_path / "mpirun").write_text(f"echo '{version}'")
        if ssh:
            (tmp_path / "ssh").write_text(ssh)
            options += f" -launcher-exec 'sh {tmp_path}/ssh'"
        monkeypatch.setenv("MPIRUN", f"sh -x {tmp_path}/mpirun {options}")
        return HostListLauncher([Line("a", 1, "me"), Line("b", 2)])

    return make


@pytest.mark.parametrize(
    ("options", "ssh"),
    [
        ("", ["ssh", "-x", "-T", "-oBatchMode=yes"]),
        ("-launcher-exec /my/ssh", ["/my/ssh"]),
        ("--mca plm_rsh_agent 'ssh -p 2222 : rsh'", ["ssh", "-p", "2222"]),
    ],
)
def test_a_host_is_reached_as_the_launcher_reaches_it(launcher_for, options, ssh):
    assert launcher_for(options).on_host("a", ["true"]).command == [*ssh, "me@a", "exec sh"]


@pytest.mark.parametrize(
    ("mpi", "options", "expected"),
    [
        ("MPICH", "", {"ONE": "it's\n$one", "TWO": "2"}),
        ("MPICH", "-genvnone -genv TWO 3", {"TWO": "3"}),
        ("MPICH", "-genvlist ONE,UNSET -env TWO=4", {"ONE": "it's\n$one", "TWO": "4"}),
        (OPEN_MPI, "", {}),
        (OPEN_MPI, "-x ONE -x TWO=5", {"ONE": "it's\n$one", "TWO": "5"}),
        (OPEN_MPI, "--mca mca_base_env_list 'TWO;ONE=6'", {"ONE": "6", "TWO": "2"}),
    ],
)
def test_a_keeper_gets_the_variables_that_the_ranks_get(launcher_for, monkeypatch, tmp_path, mpi, options, expected):
    variables = {"ONE": "it's\n$one", "TWO": "2", "LD_LIBRARY_PATH": "/a b", "SSH_CONNECTION": "ours", "not a name": ""}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    program = [sys.executable, "-c", "import json, os; print(json.dumps([os.getcwd(), dict(os.environ)]))"]
    (tmp_path / "script").write_text(launcher_for(options, mpi).on_host("b", program).script)
    output = jobs.finish(jobs.Job(["env", "-i", "sh", "script"], cwd=tmp_path)).output
    folder, seen = json.loads(output)
    assert folder == os.getcwd()
    assert {name: seen[name] for name in variables if name in seen} == expected | {"LD_LIBRARY_PATH": "/a b"}


def test_open_mpi_is_told_for_each_host_what_it_applies_to_one(launcher_for, tmp_path):
    launcher = launcher_for("-x ONE --mca pml ob1 --wdir /there", OPEN_MPI)
    first, second = " ".join(launcher.job("abb", ["program"], tmp_path)).split(" : ")
    assert first.startswith(f"sh -x {tmp_path}/mpirun --mca pml ob1 --bind-to none ")
    for part in (first, second):
        assert part.endswith(" -x ONE --wdir /there -x PYTHONPATH env DESTRESS_HOSTS=a,b,b program")


def test_the_users_own_way_to_pass_a_variable_stands(monkeypatch, launcher_for):
    assert environment.open_mpi_flags(["-x", "PYTHONPATH=/mine"]) == []
    monkeypatch.setenv("OMPI_MCA_mca_base_env_list", "ONE")
    assert environment.open_mpi_flags([]) == []


def test_a_noisy_login_works_and_one_that_fails_late_keeps_its_words(launcher_for, monkeypatch):
    monkeypatch.setattr("destress_mpi.supervisor.connections.RECONNECT_PAUSE", 0.1)
    ssh = """
printf '\\033]0;a title\\007'
[ "$1" = b ] || exec sh -c "$2"
sleep 0.5; echo "the cause" >&2; echo "the end" >&2; exit 255
"""
    with closing(Keepers(launcher_for(ssh=ssh), os.urandom(8).hex())) as keepers:
        while not keepers.is_first_contact_over():
            keepers.tick()
        assert keepers.answering() == ["a"]
        assert keepers.hosts["b"].complaint == "the cause the end"


def test_a_launcher_that_hangs_fails_its_trial(tmp_path):
    command = ["sh", "-c", 'echo ----; echo trying; touch "$0"; sleep 60', str(tmp_path / "hangs")]
    failure = trial.why_it_fails(command, lambda: not (tmp_path / "hangs").exists())
    assert failure == 'it took too long, and --timeout can allow more. It said "trying"'


def test_a_launcher_that_fails_only_once_passes_its_trial(tmp_path):
    command = ["sh", "-c", 'test -e "$0" || { touch "$0"; exit 1; }', str(tmp_path / "failed")]
    assert trial.why_it_fails(command, lambda: True) is None
    assert trial.why_it_fails(["false"], lambda: True) == "its exit code was 1"
