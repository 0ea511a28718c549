"""The same as `destress-mpi fetch heart`."""

import sys

from destress_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fetch", "heart", *sys.argv[1:]]))
