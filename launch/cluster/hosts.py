"""Train on the hosts in a file, without a scheduler:

    python -m launch.cluster.hosts hosts.txt --data 'site-{rank}.h5' --out runs/sites

This is `destress-mpi launch --hosts hosts.txt -- OPTIONS`, whose --help describes the file.
"""

import sys

from destress_mpi.cli import main as command_line
from destress_mpi.errors import EXIT_BAD_INPUT
from destress_mpi.supervisor.hosts import read_hosts
from destress_mpi.supervisor.launchers import for_hydra

__all__ = ["for_hydra", "main", "read_hosts"]


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0].startswith("-"):
        print(__doc__)
        asked_for_help = bool(arguments) and arguments[0] in ("-h", "--help")
        return 0 if asked_for_help else EXIT_BAD_INPUT
    host_file, *training_options = arguments
    return command_line.main(["launch", "--hosts", host_file, "--", *training_options])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
