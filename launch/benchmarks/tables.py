"""Tables to judge predictions on: public ones, and made-up ones of the kinds that invite overfitting."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn import datasets

from destress_mpi.arrays import Array

HOSPITALS = {"cleveland": "Cleveland", "hungarian": "Hungary", "switzerland": "Switzerland", "va": "Long Beach"}
HOSPITAL_FEATURES = 10  # the three columns after these are mostly gaps


class Table(NamedTuple):
    """Rows and their labels, which are whole numbers if they are classes."""

    rows: Array
    labels: Array

    @property
    def has_classes(self) -> bool:
        return self.labels.dtype.kind == "i"


def _complete_rows(path: Path, columns: list[int] | slice = slice(None), delimiter: str = ",", skip: int = 0) -> Array:
    """The cells as text, without the rows that have a gap in these columns."""
    cells = np.loadtxt(path, str, delimiter=delimiter, skiprows=skip, comments=None)[:, columns]
    return cells[(cells != "?").all(axis=1)]


def _classes_last(cells: Array) -> Table:
    _, labels = np.unique(cells[:, -1], return_inverse=True)
    return Table(cells[:, :-1].astype(float), labels)


def hospital(folder: Path, name: str) -> Table:
    values = _complete_rows(folder / f"heart/processed.{name}.data", [*range(HOSPITAL_FEATURES), -1]).astype(float)
    return Table(values[:, :-1], (values[:, -1] > 0).astype(int))


def joined(tables: list[Table]) -> Table:
    return Table(np.vstack([table.rows for table in tables]), np.concatenate([table.labels for table in tables]))


def public_tables(folder: Path) -> dict[str, Table]:
    tables = folder / "tables"
    wine = _complete_rows(tables / "winequality-red.csv", delimiter=";", skip=1).astype(float)
    return {
        "four hospitals": joined([hospital(folder, name) for name in HOSPITALS]),
        "iris": _classes_last(_complete_rows(tables / "iris.csv")),
        "sonar": _classes_last(_complete_rows(tables / "sonar.csv")),
        "spambase": _classes_last(_complete_rows(tables / "spambase.data", skip=1)),
        "wdbc": _classes_last(_complete_rows(tables / "wdbc.data", [*range(2, 32), 1], skip=1)),
        "wisconsin": _classes_last(_complete_rows(tables / "breast-cancer-wisconsin.data", slice(1, None))),
        "wine quality": Table(wine[:, :-1], wine[:, -1]),
    }


def _prices(random_state: int) -> tuple[Array, Array]:
    rows, values = datasets.make_friedman1(1500, noise=1.0, random_state=random_state)
    return rows, 3e6 + 1e5 * values


_MADE_UP: dict[str, Callable[..., tuple[Array, Array]]] = {
    "noisy labels": partial(datasets.make_classification, 1000, 20, n_informative=5, flip_y=0.3),
    "a rare class": partial(datasets.make_classification, 2000, 20, n_informative=4, weights=[0.98], flip_y=0),
    "more columns than rows": partial(datasets.make_classification, 160, 400, n_informative=10),
    "five curved classes": partial(datasets.make_classification, 2000, 12, n_informative=8, n_classes=5),
    "two moons": partial(datasets.make_moons, 600, noise=0.25),
    "prices near 3 million": _prices,
    "wide regression": partial(datasets.make_regression, 150, 200, n_informative=20, noise=20),
}


def made_up_tables() -> dict[str, Table]:
    return {name: Table(*make(random_state=0)) for name, make in _MADE_UP.items()}


def large_tables() -> dict[str, Table]:
    """Of 10,000 rows and 50 columns."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((10_000, 50))
    linear = (rows @ rng.standard_normal(50) / 3 + rng.logistic(size=len(rows)) > 0).astype(int)
    curved = datasets.make_classification(10_000, 50, n_informative=10, random_state=0)
    values = np.tanh(rows[:, :5].sum(axis=1)) + rows[:, 6] * rows[:, 7] + 0.3 * rng.standard_normal(len(rows))
    return {
        "linear classes": Table(rows, linear),
        "curved classes": Table(*curved),
        "curved values": Table(rows, values),
    }
