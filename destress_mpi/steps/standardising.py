"""A linear model's parameters as they would be if its features were standardised."""

import math

import numpy as np

from ..arrays import Array


class Standardising:
    """The change of coordinates x = T z, where z are the parameters for the features (f - shift) / scale.

    A vector holds the features-by-outputs weights, and then the intercepts if there are any; without them the shift
    is 0. A step along T T' gradient is a gradient step on z, so it is as good as if the rows had been standardised.

    The true intercept takes up the shift. A `penalty` on it therefore makes the loss very stiff in one direction of
    z, which T shortens to match. `curvature` is that of a row's loss by its score.
    """

    def __init__(
        self, scale: Array, shift: Array, intercept: bool, outputs: int, penalty: float, curvature: float = 1.0
    ) -> None:
        self._outputs = outputs
        self._intercept = intercept
        self._shift = shift
        self._scale = np.append(scale, 1.0)[:, None] if intercept else scale[:, None]
        stiff = np.append(-shift / scale, 1.0)  # the true intercept is the inner product of z and this
        self._stiff_direction = stiff / np.linalg.norm(stiff)
        self._stiffness = math.sqrt(1 + penalty * (stiff @ stiff))
        # The Hessian's trace bounds its largest eigenvalue, and each row of z adds at most about the curvature.
        self.smoothness = curvature * (len(self._scale) + 1)

    def move(self, z: Array) -> Array:
        """T z"""
        x = self._stretched(self._matrices(z), 1 / self._stiffness) / self._scale
        if self._intercept:
            x[:, -1] -= self._shift @ x[:, :-1]
        return x.reshape(z.shape)

    def point(self, x: Array) -> Array:
        """The z of this x."""
        matrices = self._matrices(x)
        z = matrices * self._scale
        if self._intercept:
            z[:, -1] += self._shift @ matrices[:, :-1]
        return self._stretched(z, self._stiffness).reshape(x.shape)

    def gradient(self, gradient: Array) -> Array:
        """T' gradient"""
        matrices = self._matrices(gradient).astype(float)
        if self._intercept:
            matrices[:, :-1] -= self._shift[:, None] * matrices[:, -1:]
        return self._stretched(matrices / self._scale, 1 / self._stiffness).reshape(gradient.shape)

    def _matrices(self, vectors: Array) -> Array:
        """Agents by features by outputs, with the intercepts as one more feature."""
        return vectors.reshape(len(vectors), -1, self._outputs)

    def _stretched(self, matrices: Array, factor: float) -> Array:
        """By this factor along the stiff direction."""
        if not self._intercept:
            return matrices
        along = self._stiff_direction @ matrices
        return matrices + (factor - 1) * self._stiff_direction[:, None] * along[:, None, :]
