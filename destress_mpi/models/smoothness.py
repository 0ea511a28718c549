"""Measuring the smoothness constant L from gradients alone, so that it works for any model."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .local_loss import LocalLoss

ITERATIONS = 12


def curvature(loss: LocalLoss, x: Array, batch: Array, rng: np.random.Generator) -> tuple[float, int]:
    """The largest curvature of the loss on a batch near x, and the sample gradients spent on finding it.

    This is power iteration on the Hessian, with differences of gradients as its products.
    """
    loss = replace(loss, rows=loss.rows[batch], labels=loss.labels[batch])
    resolution = float(np.sqrt(np.finfo(x.dtype).eps))
    radius = resolution * max(1.0, float(np.linalg.norm(x)))
    at_x = loss.loss_and_gradient(x)[1]
    direction = rng.standard_normal(len(x))
    largest, evaluations = 0.0, 1
    for _ in range(ITERATIONS):
        moved = (x + direction * (radius / np.linalg.norm(direction))).astype(x.dtype)
        direction = (loss.loss_and_gradient(moved)[1] - at_x).astype(float)
        evaluations += 1
        change = float(np.linalg.norm(direction))
        if not 0 < change < np.inf:
            break
        largest = max(largest, change / radius)
    return largest, evaluations * len(batch)
