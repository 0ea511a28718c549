"""Three hosts that OpenSSH's own sshd serves, and a machine to launch from. All are namespaces.

Each sees files of the test's in place of /etc/passwd and /etc/hosts, so root's home there is a temporary folder.
"""

import shutil
import subprocess
import sys

from launch.cluster.namespaces import BRIDGE, inside, ip

from . import jobs
from .cluster import ADDRESSES, ENVIRONMENT, LAUNCHERS, OPTIONS, Cluster

FRONT = "front"  # the machine that launches
NODES = ["node-a", "node-b", "node-c"]
PORTS = [22, 2222]
# The arguments are the machine's name, its folder of stand-ins for /etc, and then a command.
BOOT = """
hostname "$1"
for file in "$2"/*; do mount --bind "$file" "/etc/${file##*/}"; done
mount -t tmpfs none /dev/shm
mount -t tmpfs -o mode=755 none /run
mkdir /run/sshd
shift 2
exec "$@"
"""
SERVER = """
HostKey {home}/host-key
PidFile none
UsePAM no
StrictModes no
PasswordAuthentication no
AcceptEnv DESTRESS_TEST_JOB
"""
CLIENT = """
Host *
    SendEnv DESTRESS_TEST_JOB
    KexAlgorithms curve25519-sha256
"""


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True, timeout=30)
    return path.with_name(f"{path.name}.pub").read_text()


class SshCluster(Cluster):
    """As it is made, all machines know each other's names. A test changes that, and then calls `launch`."""

    def __init__(self, home, stack):
        super().__init__(home, stack, len(NODES))
        self.login_home = home / "root"
        self.ssh_folder = self.login_home / ".ssh"
        self.ssh_folder.mkdir(parents=True)
        (self.ssh_folder / "authorized_keys").write_text(make_key(self.ssh_folder / "id_ed25519"))
        (self.ssh_folder / "known_hosts").write_text(f"* {make_key(home / 'host-key')}")
        (home / "sshd_config").write_text(SERVER.format(home=home) + "".join(f"Port {port}\n" for port in PORTS))
        self.configure_ssh("")
        self.list_hosts(NODES)
        for name in [FRONT, *NODES]:
            self.etc(name).mkdir(parents=True)
            (self.etc(name) / "nsswitch.conf").write_text("passwd: files\ngroup: files\nshadow: files\nhosts: files\n")
            (self.etc(name) / "shadow").touch()
            self.set_names(name)
            self.set_shell(name, "bash")
        servers = [stack.enter_context(self._start_server(number)) for number in range(len(NODES))]
        for server in servers:
            jobs.eventually(lambda server=server: server.output or server.process.poll() is not None)
            assert "Server listening" in server.output, server.output

    def _start_server(self, number):
        # sshd wants its full path.
        sshd = [shutil.which("sshd"), "-D", "-e", "-f", self.home / "sshd_config"]
        with_own_disk = ["sh", "-c", 'mount --bind "$1" "$2" && shift 2 && exec "$@"', "sh"]
        command = [*with_own_disk, self.disk(number), self.home / "disks", *sshd]
        return jobs.Job(self._on(NODES[number], self.namespaces[number], command))

    def _on(self, name, namespace, command):
        return inside(
            namespace, "unshare", "--mount", "--uts", "--ipc", "sh", "-ec", BOOT, "sh", name, self.etc(name), *command
        )

    def etc(self, name):
        return self.home / "etc" / name

    def set_names(self, machine, **changes):
        """Write its /etc/hosts. A change gives a name another address, or with None takes it out."""
        addresses = {"localhost": "127.0.0.1", FRONT: BRIDGE} | dict(zip(NODES, ADDRESSES, strict=False)) | changes
        lines = [f"{address} {name}\n" for name, address in addresses.items() if address]
        (self.etc(machine) / "hosts").write_text("".join(lines))

    def set_shell(self, machine, shell):
        users = f"root:*:0:0::{self.login_home}:{shutil.which(shell)}\nsshd:*:100:65534::/run/sshd:/bin/false\n"
        (self.etc(machine) / "passwd").write_text(users)

    def configure_ssh(self, text):
        (self.ssh_folder / "config").write_text(text + CLIENT)

    def list_hosts(self, names):
        (self.home / "hosts").write_text("\n".join(names))

    def cut_between(self, first, second):
        """Let the packets between these two hosts vanish. Both still reach all others."""
        for here, there in ((first, second), (second, first)):
            nobody = ["lladdr", "02:00:00:00:00:01", "dev", "eth0", "nud", "permanent"]
            ip("-n", self.namespaces[here], "neighbour", "replace", ADDRESSES[there], *nobody)

    def launch(self, *words, mpi="mpich", flags="", env=None, python=sys.executable, cwd="disks"):
        """`flags` go to the MPI launcher."""
        launcher, library = LAUNCHERS[mpi]
        environment = ENVIRONMENT | {"MPIRUN": f"{launcher} {flags}", "MPI4PY_LIBMPI": library}
        environment |= {"HOME": str(self.login_home), "SSH_AUTH_SOCK": None, "SSH_CONNECTION": None}
        command = [python, "-m", "destress_mpi", "launch", "--hosts", self.home / "hosts", "--", *OPTIONS, *words]
        return jobs.Job(self._on(FRONT, self.switch, command), cwd=self.home / cwd, env=environment | (env or {}))
