"""Small seeded problems."""

import csv

import h5py
import numpy as np

from destress_mpi import Options, train
from tests.support.ranks import from_all


class Squares:
    """Least squares without an intercept, as a user's `Model`."""

    def __init__(self, features):
        self.features = features

    def initial(self, rng):
        return np.zeros(self.features)

    def loss_and_gradient(self, x, rows, labels):
        errors = rows @ x - labels
        return errors @ errors / 2 / len(labels), rows.T @ errors / len(labels)

    def predict(self, x, rows):
        return rows @ x


def classification(rows, features=5, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features))
    scores = X @ rng.standard_normal((features, classes)) + rng.gumbel(size=(rows, classes))
    return X, scores.argmax(axis=1)


def visits(patients, signal=1.0, seed=0):
    """A frame with five like rows for each patient."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    typical = rng.standard_normal((patients, 8))
    labels = signal * typical[:, 0] + rng.logistic(size=patients) > 0
    rows = typical.repeat(5, axis=0) + 0.05 * rng.standard_normal((5 * patients, 8))
    table = pd.DataFrame(rows, columns=[f"m{number}" for number in range(8)])
    table.insert(0, "patient", np.repeat([f"P{1000 + number}" for number in range(patients)], 5))
    return table.assign(label=labels.astype(int).repeat(5))


def shards(sizes, **more):
    """An (X, y) for each agent, with these numbers of rows."""
    X, y = classification(sum(sizes), **more)
    cuts = np.cumsum(sizes)[:-1]
    return list(zip(np.split(X, cuts), np.split(y, cuts), strict=True))


def as_lists(data):
    """Shards as `train` takes them on one rank: a list of each agent's X, and a list of each agent's y."""
    return [X for X, _ in data], [y for _, y in data]


def write_plain(path, X, y, test=None):
    """An HDF5 file with just the arrays, as a user would make it."""
    with h5py.File(path, "w") as file:
        file["train/X"] = X
        file["train/y"] = y
        if test:
            file["test/X"], file["test/y"] = test
    return str(path)


def write_table(path, **columns):
    """A CSV file with these columns, and all digits of their numbers."""
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True))
    return str(path)


def traced(comm, shard, **options):
    """The run, and its iterates as loops by agents by parameters."""
    mine = []
    run = train(*shard, Options(**options), comm=comm, callback=lambda progress: mine.append(progress.x.copy()))
    return run, np.swapaxes(from_all(comm, mine), 0, 1)
