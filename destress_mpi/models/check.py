"""The gradient checker."""

from typing import Any

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from .catalogue import as_objective

COORDINATES = 24
STEPS = (1e-4, 1e-6, 1e-8)  # the best of these counts, so that neither the data's scale nor a kink raises an alarm


def check_gradient(model: Any, rows: Rows, labels: Array, x: Array | None = None, tolerance: float = 1e-5) -> float:
    """Compare a model's gradient with central differences of its loss, and return the largest relative error.

    The check runs in float64 along some coordinates and random directions, at x or else near the starting point.
    It raises InputError if the gradient is wrong, or if the loss is not a mean over the rows. It needs no MPI.
    """
    objective, rng = as_objective(model), np.random.default_rng(0)
    rows, labels = rows.tocsr().astype(float) if is_sparse(rows) else np.asarray(rows, float), np.asarray(labels)
    if x is None:
        x = objective.initial(rng)
        x = x + 0.1 * rng.standard_normal(len(x))  # many faults vanish at zero
    x = np.asarray(x, float)
    loss, gradient = objective.loss_and_gradient(x, rows, labels)
    if not (np.isfinite(loss) and np.isfinite(gradient).all()):
        raise InputError("the model's loss or gradient is not finite at the point checked.")

    worst = 0.0
    for coordinate in [*np.sort(rng.permutation(len(x))[:COORDINATES]), None, None, None]:
        direction = rng.standard_normal(len(x)) if coordinate is None else 1.0 * (np.arange(len(x)) == coordinate)
        direction /= np.linalg.norm(direction)
        claimed = float(gradient @ direction)
        ends = [[objective.loss_and_gradient(x + h * direction, rows, labels)[0] for h in (s, -s)] for s in STEPS]
        slopes = [(ahead - behind) / (2 * step) for step, (ahead, behind) in zip(STEPS, ends, strict=True)]
        measured = min(slopes, key=lambda slope: abs(slope - claimed))
        size = max(abs(claimed), abs(measured), float(np.sqrt(np.mean(gradient**2))), 1e-6 * abs(loss), 1e-300)
        error = abs(claimed - measured) / size
        if not error <= tolerance:
            where = "a random direction" if coordinate is None else f"x[{coordinate}]"
            raise InputError(
                f"the gradient is wrong along {where}: the model gives {claimed:.6g}, "
                f"but its loss changes at a rate of {measured:.6g}."
            )
        worst = max(worst, error)

    twice = np.tile(np.arange(len(labels)), 2)
    if not np.isclose(objective.loss_and_gradient(x, rows[twice], labels[twice])[0], loss):
        raise InputError("the loss changes when every row is repeated. Return the mean over the rows, not the sum.")
    return worst
