"""`launch --hosts` with the real ssh and sshd."""

import shutil
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from launch.cluster.namespaces import BRIDGE
from tests.support import crashes, jobs
from tests.support.cluster import ADDRESSES, MPIS, SITE_SIZES
from tests.support.sampling import FULL
from tests.support.ssh import FRONT, NODES, PORTS, SshCluster

pytestmark = pytest.mark.cluster
BRIEF = ["--model", "logistic", "--outer-loops", 1]
PACED = ["--model", "tests.support.models:Paced", "--outer-loops", 10**6, "--inner-steps", 3]
ALIASES = ["site-0", "site-1", "site-2"]
AWKWARD = """it's "a" $HOME `b` c!d \\ é\nand a second line"""
WITNESS = '''
import os
from pathlib import Path
from tests.support.models import Quadratic

class Witness(Quadratic):
    """Leaves what its rank got on its host's disk."""

    def initial(self, rng):
        Path("seen").write_text(repr([os.environ.get(name) for name in ("BY_NAME", "BY_VALUE", "UNNAMED")]))
        return super().initial(rng)
'''


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield SshCluster(tmp_path, stack)


def check_all_took_part(job, run):
    jobs.finish(job)
    assert not crashes.said(job)
    assert jobs.summary(run)["rows"] == sum(SITE_SIZES[:3])


def use_aliases(cluster, more=""):
    """Names that only ssh knows, on another port."""
    entries = [f"Host {alias}\n HostName {address}\n" for alias, address in zip(ALIASES, ADDRESSES, strict=False)]
    cluster.configure_ssh("".join(entries) + f"Host site-*\n Port {PORTS[1]}\n{more}")
    cluster.list_hosts(ALIASES)


def test_whatever_a_login_prints(cluster):
    (cluster.login_home / ".bashrc").write_text(r"""
case $(hostname) in
  node-a) printf '\033]0;a title\007' ;;
  node-b) printf '{"number": 0, "result": {}}\n\377\376 no text' ;;
  node-c) printf 'Welcome\n\036' >&2; printf '{"' ;;
esac
""")
    check_all_took_part(cluster.launch(*BRIEF), cluster.disk(0) / "run")


def test_a_jump_host_shared_logins_another_shell_and_an_awkward_folder(cluster):
    sharing = " ControlMaster auto\n ControlPath /run/%C\n ControlPersist 5\n"
    use_aliases(cluster, f"{sharing}Host site-2\n ProxyJump {NODES[0]}\n")
    cluster.set_shell(NODES[1], "tcsh")
    folder = (cluster.home / "pooled").rename(cluster.home / "it's a folder!")
    check_all_took_part(cluster.launch(*BRIEF, cwd=folder), folder / "run")


def python_that_needs_a_library(folder):
    """This Python, but asking for its C library by a name that only `folder` has."""
    (folder / "bin").mkdir(parents=True)
    python = Path(shutil.copy(sys.executable, folder / "bin/python"))
    python.write_bytes(python.read_bytes().replace(b"libc.so.6", b"libq.so.6"))
    [libc] = [mapping.path for mapping in psutil.Process().memory_maps() if mapping.path.endswith("/libc.so.6")]
    (folder / "libq.so.6").symlink_to(libc)
    for name in ("lib", "pyvenv.cfg"):
        (folder / name).symlink_to(Path(sys.prefix, name))
    jobs.finish(jobs.Job([python, "-c", "pass"]), code=127)
    return python


@pytest.mark.parametrize("mpi", MPIS)
def test_every_host_gets_what_python_needs_and_what_the_user_passes_on(cluster, mpi):
    module = cluster.home / "a module"
    python = python_that_needs_a_library(module)
    (module / "witness.py").write_text(WITNESS)
    (module / "sitecustomize.py").write_text("import os\nif 'BY_NAME' not in os.environ: os._exit(9)")
    environment = {"LD_LIBRARY_PATH": str(module), "PYTHONPATH": f"{jobs.ROOT}:{module}"}
    environment |= {"BY_NAME": AWKWARD, "UNNAMED": "a secret"}
    flags = "-genv BY_VALUE 'a b'" if mpi == "mpich" else "-x BY_NAME -x 'BY_VALUE=a b'"
    words = ["--model", "witness:Witness", "--outer-loops", 1]
    job = cluster.launch(*words, mpi=mpi, flags=flags, env=environment, python=python)
    check_all_took_part(job, cluster.disk(0) / "run")
    expected = [AWKWARD, "a b", "a secret" if mpi == "mpich" else None]  # as each launcher does by itself
    assert [(cluster.disk(rank) / "seen").read_text() for rank in range(3)] == [repr(expected)] * 3


@pytest.mark.parametrize("mpi", MPIS)
def test_a_rank_that_alone_cannot_start_says_why(cluster, mpi):
    """Its disk has a package that hides the real one."""
    (cluster.disk(1) / "mpi4py").mkdir()
    (cluster.disk(1) / "mpi4py/__init__.py").write_text("class rc: pass")
    (cluster.disk(1) / "mpi4py/MPI.py").write_text("raise ImportError('libfabric.so.1 is missing')")
    job = jobs.finish(cluster.launch(*BRIEF, mpi=mpi), code=2)
    [error] = job.errors
    assert error.startswith(f"error: rank 1 on {NODES[1]} cannot start: ") and "libfabric.so.1 is missing" in error
    assert not crashes.said(job)


def command_lines(job):
    lines = []
    for pid in job.processes():
        with suppress(psutil.Error):
            lines.append(" ".join(psutil.Process(pid).cmdline()))
    return "\n".join(lines)


@pytest.mark.parametrize("mpi", MPIS if FULL else MPIS[:1])
def test_a_cut_link_between_aliases_drops_one_host(cluster, mpi):
    use_aliases(cluster)
    for name in [FRONT, *NODES]:
        cluster.set_names(name, **{node: None for node in NODES if node != name})
    flags = "" if mpi == "mpich" else "-x TOKEN"
    with cluster.launch(*PACED, mpi=mpi, flags=flags, env={"TOKEN": "a-secret"}) as job:
        jobs.eventually(lambda: crashes.has_checkpoint(cluster.disk(0) / "run") or job.process.poll() is not None)
        running = command_lines(job)
        assert running.count("supervisor.keeper") == 4 and "a-secret" not in running, job.output
        cluster.cut_between(1, 2)
        cut_at = time.monotonic()
        [line] = jobs.eventually(lambda: crashes.said(job), 40)
        print(f"after {time.monotonic() - cut_at:.0f} s: {line}")
        assert "restart 1 of 20 without site-2, with agent 2 absent" in line
        jobs.eventually(lambda: "resuming after" in job.output)
        job.process.terminate()
        assert job.wait(30).code == 75, job.output
        jobs.eventually(lambda: not job.processes(), 10)


@pytest.mark.parametrize(
    ("nodes", "address", "cause"),
    [(NODES, None, f"unable to get host address for {FRONT}"), (NODES[1:2], "127.0.1.1", "Connection refused")],
    ids=["no host knows the name", "one takes it for its own"],
)
def test_hosts_that_cannot_connect_back_give_one_error(cluster, nodes, address, cause):
    for node in nodes:
        cluster.set_names(node, front=address)
    job = jobs.finish(cluster.launch(*BRIEF), code=1)
    [error] = job.output.splitlines()
    assert cause in error and f"connect back to this machine on any TCP port, by its name {FRONT}" in error
    assert "--resume" not in error
    remedy = f"-localhost {BRIDGE}"
    check_all_took_part(cluster.launch(*BRIEF, flags=remedy), cluster.disk(0) / "run")


@pytest.mark.parametrize("mpi", MPIS[1:])
def test_a_launcher_whose_helper_does_not_start_gives_one_error(cluster, mpi):
    agent = "orte_launch_agent" if mpi == "open mpi" else "prte_launch_agent"
    job = jobs.finish(cluster.launch(*BRIEF, mpi=mpi, flags=f"--mca {agent} /nowhere/helper"), code=1)
    [error] = job.output.splitlines()
    assert "/nowhere/helper: No such file" in error and "mpirun is at the same path on all" in error


def test_each_failed_login_is_told_in_the_words_of_ssh(cluster):
    """They fail at different times: only after seconds does the kernel give up a host that is off the network."""
    cluster.cut(2)
    unknown_key = "Host unknown\n HostName node-a\n UserKnownHostsFile /dev/null\n GlobalKnownHostsFile /dev/null\n"
    cluster.configure_ssh(f"{unknown_key}Host behind\n HostName {ADDRESSES[2]}\n ProxyJump node-a\n")
    cluster.list_hosts([*NODES, "unknown", "behind", "nameless"])
    job = jobs.finish(cluster.launch(*BRIEF), code=1)
    complaints = dict(line.split(" does not answer: ") for line in crashes.said(job))
    assert list(complaints) == ["node-c", "unknown", "behind", "nameless"]
    assert complaints["node-c"] == "ssh: connect to host node-c port 22: No route to host"
    assert "Host key verification failed" in complaints["unknown"]
    assert "No route to host" in complaints["behind"]
    assert "Could not resolve hostname nameless" in complaints["nameless"]
