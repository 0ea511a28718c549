"""Orthogonalised momentum, known as Muon: every direction of a layer's matrix moves about equally far."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import CACHED_NUMBERS, Array
from ..kernels import eigenvectors
from .base import Memory, StepRule

DAMPING = 1e-4  # of the largest eigenvalue; weaker directions are mostly noise
# Of k blocks, all move along the layer's strong directions, which so go sqrt(k) times too far. The weak ones do not.
# Dividing by k to this power shares the error between them.
BLOCK_POWER = 0.25


def orthogonalise(matrices: Array, damping: float = DAMPING, factor: float = 1.0) -> Array:
    """factor (M M' + damping lambda_max I)^(-1/2) M for each matrix of the stack."""
    is_tall = matrices.shape[1] > matrices.shape[2]
    wide = matrices.mT if is_tall else matrices  # so that the Gram matrix is the smaller of the two
    gram = wide @ wide.mT
    if not np.isfinite(gram).all():
        return matrices * np.nan  # this is reported as divergence
    values, vectors = eigenvectors(gram)
    damped = np.maximum(values, 0) + damping * values.max(axis=1, keepdims=True)
    roots = np.sqrt(np.maximum(damped, np.finfo(values.dtype).tiny))
    result = (vectors / (roots / factor)[:, None, :]) @ vectors.mT @ wide
    return result.mT if is_tall else result


class _Block(NamedTuple):
    """Views of some rows or columns of a layer's matrix, for each agent. The biases are its last column, if any."""

    weights: Array
    biases: Array


def _blocks(layer: _Block, size: int | None) -> Iterator[_Block]:
    """The layer's shorter side, cut evenly into the fewest pieces of at most this size."""
    _, rows, inputs = layer.weights.shape
    columns = inputs + layer.biases.shape[2]
    side = min(rows, columns)
    count = math.ceil(side / size) if size else 1
    for first, end in pairwise(side * piece // count for piece in range(count + 1)):
        if rows <= columns:
            yield _Block(layer.weights[:, first:end], layer.biases[:, first:end])
        else:
            yield _Block(layer.weights[:, :, first:end], layer.biases[:, :, : max(end - inputs, 0)])


class Orthogonal(StepRule):
    """m <- beta m + v. Take each layer of v + beta m as a matrix, with its bias as one more column, and
    orthogonalise it. The step's length is then fixed, so it must shrink for a run to settle.

    That costs a parameter about as many operations as the matrix's shorter side is long. So with --block-size, a
    large layer is orthogonalised in pieces.
    """

    usual_momentum = 0.8
    needs_layers = True
    contraction = 0.35
    suggestions = {"schedule": "linear", "inner_steps": 4}  # noqa: RUF012

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        estimate = self.in_units(estimate)
        velocity = np.empty_like(estimate) if memory else estimate
        direction = np.empty_like(estimate)
        at_once = max(CACHED_NUMBERS // estimate.shape[1], 1)
        for first in range(0, len(estimate), at_once):
            agents = slice(first, first + at_once)
            if memory:
                np.multiply(memory["velocity"][agents], self.momentum, out=velocity[agents])
                velocity[agents] += estimate[agents]
            np.multiply(velocity[agents], self.momentum, out=direction[agents])
            direction[agents] += estimate[agents]
            self._orthogonalise_layers(direction[agents])
        return self.in_units(direction), {"velocity": velocity}

    def _orthogonalise_layers(self, direction: Array) -> None:
        damping = self.setting.damping or DAMPING
        for layer in self._layers(direction):
            blocks = list(_blocks(layer, self.setting.block_size))
            factor = len(blocks) ** -BLOCK_POWER
            for weights, biases in blocks:
                result = orthogonalise(np.concatenate([weights, biases], axis=2), damping, factor)
                weights[:] = result[:, :, : weights.shape[2]]
                biases[:] = result[:, :, weights.shape[2] :]

    def _layers(self, vectors: Array) -> Iterator[_Block]:
        start = 0
        for layer in self.setting.layers:
            biases_start = start + layer.outputs * layer.inputs
            end = start + layer.size
            weights = vectors[:, start:biases_start].reshape(len(vectors), layer.outputs, layer.inputs)
            biases = vectors[:, biases_start:end].reshape(len(vectors), layer.outputs, -1)
            yield _Block(weights, biases)
            start = end

    def step(self) -> float:
        """A layer moves by at most this much in the spectral norm, whatever the smoothness."""
        return 0.1
