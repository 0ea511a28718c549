"""The sums over a linear model's training rows from which its standard errors follow, with no need of the rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..arrays import Array, Rows, from_triangle, is_sparse, transposed, upper_triangle
from ..data.tags import Subjects
from .heads import PoissonDeviance
from .linear import Linear
from .local_loss import LocalLoss

SUBJECTS_AT_ONCE = 512


@dataclass(frozen=True)
class Information:
    """Means over all rows, at the run's result. X is the features, and a column of ones if there is an intercept."""

    rows: int
    subjects: int  # 0 without --subject
    gradient: Array  # of the loss with its penalty
    penalty: Array  # its curvature along each parameter
    hessian: Array  # of the loss alone
    gram: Array  # X'X
    # X' times a column of ones, and then a column for each class or count. Zeros here tell of separation.
    totals: Array
    pearson: Array  # each output's squared residual over its variance under the model
    scatter: Array | None = None  # for robust errors: the outer products of each subject's or row's gradient

    @property
    def outputs(self) -> int:
        return len(self.pearson)

    def for_labels_times(self, factor: float) -> "Information":
        """For least squares."""
        scatter = None if self.scatter is None else factor**2 * self.scatter
        return replace(self, gradient=factor * self.gradient, pearson=factor**2 * self.pearson, scatter=scatter)

    def write(self, file: h5py.File) -> None:
        for name, value in vars(self).items():
            if value is not None:
                file[f"information/{name}"] = value

    @classmethod
    def read(cls, file: h5py.File) -> "Information | None":
        if "information" not in file:
            return None
        return cls(**{name: values[()] for name, values in file["information"].items()})


class RowSums(NamedTuple):
    """The arrays of `Information`, as one agent's sums. Symmetric ones are upper triangles, and may be empty."""

    hessian: Array
    gram: Array
    totals: Array
    pearson: Array
    scatter: Array

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def fields_of(self, flat: Array) -> dict[str, Any]:
        """Those of `Information`, from a vector that is laid out like this one's."""
        parts = RowSums(*np.split(flat, np.cumsum([part.size for part in self[:-1]])))
        return {
            "hessian": from_triangle(parts.hessian),
            "gram": from_triangle(parts.gram),
            "totals": parts.totals.reshape(self.totals.shape),
            "pearson": parts.pearson,
            "scatter": from_triangle(parts.scatter) if parts.scatter.size else None,
        }


def most_numbers(parameters: int) -> int:
    """That `RowSums` can hold for such a model: three triangles, and a little."""
    return 3 * parameters * (parameters + 5) // 2


def row_sums(loss: LocalLoss, x: Array, subjects: Array | None) -> RowSums:
    model = loss.model
    assert isinstance(model, Linear)
    rows = loss.rows
    labels = loss.labels
    count = len(labels)
    scores = model.scores(x.astype(float), rows)
    with model.weighing(loss.row_weights):
        head = model.weighted_head
    bends = head.bend(scores, labels)
    slopes = head.slope(scores.copy(), labels)

    scatter = np.empty((0, 0))
    if subjects is not None:
        scatter = _scatter_of_subjects(model, rows, slopes, Subjects(subjects))
    elif head is not model.unweighted().head:
        scatter = count * model.outer_products(rows, slopes[:, None] * slopes)
    variances = bends.diagonal().T
    pearson = np.divide(np.square(slopes), variances, out=np.zeros_like(slopes), where=variances > 0).sum(axis=1)
    return RowSums(
        hessian=upper_triangle(count * model.outer_products(rows, bends)),
        gram=upper_triangle(model.gram(rows, np.ones(count))),
        totals=_totals(model, rows, labels),
        pearson=pearson,
        scatter=upper_triangle(scatter),
    )


def _totals(model: Linear, rows: Rows, labels: Array) -> Array:
    columns = [np.ones(len(labels))]
    if model.classifies:
        columns += [labels == number for number in range(max(model.head.outputs, 2))]
    elif isinstance(model.head, PoissonDeviance):
        columns.append(labels)
    outcomes = np.column_stack(columns)
    totals = transposed(rows) @ outcomes
    return np.vstack([totals, outcomes.sum(axis=0)]) if model.intercept else totals


def _scatter_of_subjects(model: Linear, rows: Rows, slopes: Array, subjects: Subjects) -> Array:
    total = np.zeros((model.size, model.size))
    for first in range(0, subjects.count, SUBJECTS_AT_ONCE):
        chosen = subjects.rows_of(np.arange(first, min(first + SUBJECTS_AT_ONCE, subjects.count)))
        design = rows[chosen].toarray() if is_sparse(rows) else rows[chosen]
        if model.intercept:
            design = np.column_stack([design, np.ones(len(chosen))])
        by_row = (design[:, :, None] * slopes.T[chosen, None, :]).reshape(len(chosen), -1)
        starts = np.flatnonzero(np.diff(subjects.of_rows[chosen], prepend=-1))
        by_subject = np.add.reduceat(by_row, starts)
        total += by_subject.T @ by_subject
    return total
