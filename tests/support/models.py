"""Models for jobs that tests start."""

import os
import time

import numpy as np


class Quadratic:
    """Least squares without an intercept, as a user would write it."""

    def __init__(self, features, classes=0):
        self.features = features

    def initial(self, rng):
        return np.zeros(self.features)

    def loss_and_gradient(self, x, rows, labels):
        residual = rows @ x - labels
        return residual @ residual / (2 * len(labels)), rows.T @ residual / len(labels)

    def predict(self, x, rows):
        return rows @ x


class FailsOnRankOne(Quadratic):
    """Raises on rank 1 alone, once training is under way."""

    calls = 0

    def loss_and_gradient(self, x, rows, labels):
        self.calls += 1
        if self.calls > 100 and "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
            raise ZeroDivisionError("a fault of this rank alone")
        return super().loss_and_gradient(x, rows, labels)


class Paced(Quadratic):
    """Slow for as long as there is a file named `slowly`."""

    def loss_and_gradient(self, x, rows, labels):
        if os.path.exists("slowly"):
            time.sleep(0.1)
        return super().loss_and_gradient(x, rows, labels)
