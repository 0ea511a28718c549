"""Measuring the smoothness constant L from gradients alone, so that it works for any model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .local_loss import LocalLoss

ITERATIONS = 12  # Each costs a gradient on the batch, and a step size needs only a rough L.
# A probe from x = 0 may change the gradient by this share of its norm. One that changes it more is no longer local.
LOCAL_CHANGE = 0.05


class Curvature(NamedTuple):
    """An estimate of the Hessian's largest absolute eigenvalue, and its cost."""

    largest: float
    sample_gradients: int


def curvature(
    loss: LocalLoss, x: Array, batch: Array, rng: np.random.Generator, iterations: int = ITERATIONS
) -> Curvature:
    """The largest curvature of the loss on a batch near x.

    This is power iteration on the Hessian, with differences of gradients as its products.
    """
    loss = replace(loss, rows=loss.rows[batch], labels=loss.labels[batch], row_weights=loss.weights_of(batch))
    statistics = loss.model.statistics
    # Normalisation bends the loss quite differently in training, and a seed puts the model in that mode.
    noise = None if statistics is None else 0

    # The square root of the precision is the usual balance between a forward difference's two errors.
    x_norm = float(np.linalg.norm(x))
    precision = max(float(np.finfo(x.dtype).eps), loss.model.rounding())
    radius = precision**0.5 * max(1.0, x_norm)

    _, gradient = loss.loss_and_gradient(x, None, noise)
    evaluations = 1
    local_change = LOCAL_CHANGE * float(np.linalg.norm(gradient))
    direction = rng.standard_normal(len(x))
    largest = 0.0
    for _ in range(iterations):
        probe = (x + direction * (radius / np.linalg.norm(direction))).astype(x.dtype)
        _, at_probe = loss.loss_and_gradient(probe, None, noise)
        evaluations += 1
        direction = (at_probe - gradient).astype(float)
        change = float(np.linalg.norm(direction))
        if not 0 < change < np.inf:
            break
        largest = max(largest, change / radius)
        # Large features bend the loss within the first radius. From zero a smaller one is not lost to rounding.
        if x_norm == 0 and change > local_change > 0:
            radius *= local_change / change

    loss.model.statistics = statistics  # The probes must not count as training.
    return Curvature(largest, evaluations * len(batch))
