"""Robust regression with a loss of your own:  mpirun -n 4 python docs/examples/own_loss.py

The class is also a factory for the command line:  --model own_loss:Cauchy
"""

import numpy as np

from destress_mpi import Options, check_gradient, train


class Cauchy:
    """log(1 + residual^2), which outliers hardly move."""

    def __init__(self, features, classes=0):
        self.features = features

    def initial(self, rng):
        return np.zeros(self.features)

    def loss_and_gradient(self, x, rows, labels):
        residual = rows @ x - labels
        loss = np.log1p(residual**2).mean()
        slopes = 2 * residual / (1 + residual**2)
        gradient = rows.T @ slopes / len(labels)
        return loss, gradient

    def predict(self, x, rows):
        return rows @ x


if __name__ == "__main__":
    from mpi4py import MPI

    rows = np.random.default_rng(MPI.COMM_WORLD.rank).standard_normal((300, 2))
    labels = rows @ [1.0, -0.5]
    labels[::10] += 1000  # Every tenth row is an outlier.

    check_gradient(Cauchy(2), rows, labels)
    run = train(rows, labels, Options(tol=1e-12), model=Cauchy(2))
    if MPI.COMM_WORLD.rank == 0:
        print(run.status, run.x.round(2))
