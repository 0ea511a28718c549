"""The gradient checker."""

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from ..models.base import Loss
from .models import as_trainable

# Coordinates show where a fault is, and random directions cover all the others. Each costs two losses for every step.
COORDINATES = 24
RANDOM_DIRECTIONS = 3
STEPS = (1e-4, 1e-6, 1e-8)  # The best of these counts, so that neither the data's scale nor a kink raises an alarm.
START_OFFSET = 0.1  # The point checked lies off the start, since many faults vanish at zero.
LOSS_RESOLUTION = 1e-6  # A slope below this share of the loss is mostly the rounding of the differences.
TINY = 1e-300  # keeps a flat loss of zero from dividing by zero


def check_gradient(model: object, rows: Rows, labels: Array, x: Array | None = None, tolerance: float = 1e-5) -> float:
    """Compare a model's gradient with central differences of its loss, and return the largest relative error.

    The check runs in float64 along some coordinates and random directions, at x or else near the starting point.
    It raises InputError if the gradient is wrong, or if the loss is not a mean over the rows. It needs no MPI.
    """
    objective = as_trainable(model).as_it_is_now()
    rng = np.random.default_rng(0)
    rows = rows.tocsr().astype(float) if is_sparse(rows) else np.asarray(rows, float)
    labels = np.asarray(labels)
    if x is None:
        start = objective.initial(rng)
        x = start + START_OFFSET * rng.standard_normal(len(start))
    x = np.asarray(x, float)
    objective.fit_shapes(x, rows, labels)

    loss, gradient = objective.loss_and_gradient(x, rows, labels)
    if not (np.isfinite(loss) and np.isfinite(gradient).all()):
        raise InputError("the model's loss or gradient is not finite at the point checked.")

    def loss_at(point: Array) -> Loss:
        value, _ = objective.loss_and_gradient(point, rows, labels)
        return value

    # A slope that happens to be near zero is judged against the size of the others.
    typical_slope = float(np.sqrt(np.mean(gradient**2)))
    least_scale = max(typical_slope, LOSS_RESOLUTION * abs(float(loss)), TINY)
    worst = 0.0
    for name, direction in _directions(len(x), rng):
        claimed = float(gradient @ direction)
        measured = _nearest_difference(loss_at, x, direction, claimed)
        error = abs(claimed - measured) / max(abs(claimed), abs(measured), least_scale)
        if not error <= tolerance:  # NaN fails too
            raise InputError(
                f"the gradient is wrong along {name}: the model gives {claimed:.6g}, "
                f"but its loss changes at a rate of {measured:.6g}."
            )
        worst = max(worst, error)

    twice = np.tile(np.arange(len(labels)), 2)
    loss_on_repeats, _ = objective.loss_and_gradient(x, rows[twice], labels[twice])
    if not np.isclose(loss_on_repeats, loss):
        raise InputError("the loss changes when every row is repeated. Return the mean over the rows, not the sum.")
    return worst


def _directions(size: int, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
    """The unit vectors to check along, each after its name."""
    for coordinate in np.sort(rng.permutation(size)[:COORDINATES]):
        direction = np.zeros(size)
        direction[coordinate] = 1
        yield f"x[{coordinate}]", direction
    for _ in range(RANDOM_DIRECTIONS):
        direction = rng.standard_normal(size)
        yield "a random direction", direction / np.linalg.norm(direction)


def _nearest_difference(loss_at: Callable[[Array], Loss], x: Array, direction: Array, claimed: float) -> float:
    """Of the central differences with each of the steps, the one that is nearest to the claimed slope."""
    slopes = []
    for step in STEPS:
        ahead = loss_at(x + step * direction)
        behind = loss_at(x - step * direction)
        slopes.append(float(ahead - behind) / (2 * step))
    return min(slopes, key=lambda slope: abs(slope - claimed))
