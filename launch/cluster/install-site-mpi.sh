#!/usr/bin/env bash
# Install against the site's MPI, without root. Load its module first, then from the checkout:
#
#   launch/cluster/install-site-mpi.sh [FOLDER]     (default: .venv)
#
# mpi4py is compiled with $MPICC (default: mpicc; on Cray, "cc -shared"), so it uses that very library.
set -euo pipefail

venv=${1:-.venv}
export MPICC=${MPICC:-mpicc}
if ! command -v "${MPICC%% *}" >/dev/null; then
  echo "error: $MPICC is not on PATH. Load the site's MPI module, or set MPICC." >&2
  exit 2
fi
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
if "$venv/bin/python" -m pip show -q mpich 2>/dev/null; then
  echo "error: $venv holds the mpich wheel, which would hide the site's MPI. Name another folder." >&2
  exit 2
fi
"$venv/bin/python" -m pip install -q --no-cache-dir --force-reinstall --no-binary mpi4py mpi4py
"$venv/bin/python" -m pip install -q "$(cd "$(dirname "$0")/../.." && pwd)"
echo "Installed. Check it inside a job, with the launcher that you will use: srun -n 4 $venv/bin/destress-mpi doctor"
