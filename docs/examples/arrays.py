"""Train on rows that each rank already holds:  mpirun -n 4 python docs/examples/arrays.py"""

import numpy as np

from destress_mpi import Options, Progress, load_run, train

# isort: split
from mpi4py import MPI  # last, so that a job on one machine stays off the network

comm = MPI.COMM_WORLD
rows = np.random.default_rng(comm.rank).standard_normal((200, 3))
labels = np.where(rows @ [2, -1, 0.5] > 0, "up", "down")


def show(progress: Progress) -> None:
    if comm.rank == 0 and progress.outer % 10 == 0:
        print(f"loop {progress.outer}: loss {progress.loss:.4f}")


options = Options(model="logistic", l2=0.01, topology="ring", tol=1e-8, out="runs/arrays", resume=True)
run = train(rows, labels, options, comm=comm, callback=show)

if comm.rank == 0:
    print(run.status, load_run("runs/arrays").predict([[1, 0, 0], [-1, 0, 0]]))
