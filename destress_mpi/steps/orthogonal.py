"""Orthogonalised momentum, known as Muon: every direction of a layer's matrix moves about equally far."""

import numpy as np

from ..arrays import Array
from .base import Memory, StepRule

DAMPING = 1e-4  # of the largest eigenvalue; weaker directions are mostly noise


def orthogonalise(matrices: Array) -> Array:
    """(M M' + 1e-4 lambda_max I)^(-1/2) M for each matrix of the stack."""
    is_tall = matrices.shape[1] > matrices.shape[2]
    wide = matrices.mT if is_tall else matrices  # so that the Gram matrix is the smaller of the two
    gram = wide @ wide.mT
    if not np.isfinite(gram).all():
        return matrices * np.nan  # eigh could raise, and this is reported as divergence
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values + DAMPING * values[:, -1:], np.finfo(values.dtype).tiny))
    result = (vectors / roots[:, None, :]) @ vectors.mT @ wide
    return result.mT if is_tall else result


class Orthogonal(StepRule):
    """m <- beta m + v. Take each layer of v + beta m as a matrix, with its bias as one more column, and
    orthogonalise it. The step's length is then fixed, so it must shrink for a run to settle."""

    usual_momentum = 0.8
    needs_layers = True
    contraction = 0.35
    suggestions = {"schedule": "linear", "inner_steps": 4}  # noqa: RUF012

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        estimate = self.in_units(estimate)
        velocity = estimate
        if memory:
            velocity = self.momentum * memory["velocity"] + estimate
        direction = estimate + self.momentum * velocity
        start = 0
        for layer in self.setting.layers:
            biases_start = start + layer.outputs * layer.inputs
            end = start + layer.size
            # These are views, so writing to them changes the direction.
            weights = direction[:, start:biases_start].reshape(len(x), layer.outputs, layer.inputs)
            biases = direction[:, biases_start:end].reshape(len(x), layer.outputs, -1)
            result = orthogonalise(np.concatenate([weights, biases], axis=2))
            weights[:] = result[:, :, : layer.inputs]
            biases[:] = result[:, :, layer.inputs :]
            start = end
        return self.in_units(direction), {"velocity": velocity}

    def step(self) -> float:
        """A layer moves by at most this much in the spectral norm, whatever the smoothness."""
        return 0.1
