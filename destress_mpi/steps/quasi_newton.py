"""L-BFGS (Nocedal and Wright, chapter 7) on the agents' stacked vectors. Only inner products are summed globally."""

from typing import ClassVar, NamedTuple

import numpy as np

from ..arrays import Array, norm_sq
from .base import Memory
from .line_searching import LineSearching

# More pairs tell more of the curvature, but each costs two vectors of memory and their products in every step.
MOST_PAIRS = 40
FEWEST_PAIRS = 5
STORED_NUMBERS = 2**24  # an agent's pairs are fewer where they would hold more than this
LEAST_COSINE = 1e-6  # between a move and the change in the gradient; a flatter pair is left out
# A change in the gradient must be this many times what rounding the iterate would cause. A pair of rounding errors
# says that some direction is flat, and steps along it then grow without bound.
ABOVE_ROUNDING = 1.0


class Pairs(NamedTuple):
    """The last moves s, and the changes y of the estimate that they caused."""

    vectors: Array  # agents by pairs by (s, y) by parameters
    products: Array  # the matrices s_i.y_j and y_i.y_j, summed over all agents

    @property
    def size(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def curvature(self) -> float:
        """The largest that any pair has shown."""
        sy, yy = self.products
        return float(np.max(yy.diagonal() / sy.diagonal(), initial=0.0))

    def newest(self, count: int) -> "Pairs":
        first = max(self.size - count, 0)
        return Pairs(self.vectors[:, first:], self.products[:, first:, first:])


class _Learned(NamedTuple):
    """The pairs that a step uses, and their inner products with its gradient estimate."""

    pairs: Pairs
    with_gradient: Array  # pairs by (s, y)


def _products(vectors: Array, other: Array) -> Array:
    """This rank's part of each pair's two inner products with `other`."""
    return (vectors.reshape(len(vectors), -1, vectors.shape[-1]) @ other[:, :, None]).sum(axis=0).ravel()


class QuasiNewton(LineSearching):
    """Step along H v, where H is the inverse Hessian that the last moves s and changes y of the estimate imply.

    All agents use the same coefficients, so their mean takes the L-BFGS step of the mean. H also magnifies what they
    disagree on, which is why this rule needs strong mixing and an exact estimate.
    """

    contraction: ClassVar[float] = 0.005

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        gradient = self.scaled_gradient(estimate.astype(float))
        point = self.scaled_point(x.astype(float))
        standardised = self.setting.standardising is not None
        pairs = Pairs(np.empty((len(x), 0, 2, x.shape[1])), np.empty((2, 0, 0)))
        learned = _Learned(pairs, np.empty((0, 2)))
        if memory and memory.get("shared.standardised", False) == standardised:
            pairs = Pairs(memory["pairs"], memory["shared.products"])
            rounding_sq = float(np.finfo(x.dtype).eps) ** 2 * norm_sq(point)
            learned = self._learn(pairs, point - memory["point"], gradient - memory["estimate"], gradient, rounding_sq)
            pairs = learned.pairs
        memory = {
            "point": point,
            "estimate": gradient,
            "pairs": pairs.vectors,
            "shared.products": pairs.products,
            "shared.standardised": np.array(standardised),
        }
        if pairs.size:
            direction = self._as_move(self._inverse_hessian_times(learned, gradient))
        else:
            direction = self._safe_direction(estimate)
        return direction.astype(x.dtype), memory

    def _learn(self, pairs: Pairs, move: Array, change: Array, gradient: Array, rounding_sq: float) -> _Learned:
        """Add the new pair, if it tells of a curvature. This makes the step's one global sum."""
        candidates = np.concatenate([pairs.vectors, np.stack([move, change], axis=1)[:, None]], axis=1)
        own = [*_products(candidates, change), *_products(candidates, gradient), norm_sq(move), rounding_sq]
        totals = self.setting.total(own)
        with_change, with_gradient = totals[:-2].reshape(2, -1, 2)
        move_sq, rounding_sq = totals[-2:]

        sy, yy = with_change.T
        bends = np.inf > sy[-1] > LEAST_COSINE * np.sqrt(yy[-1] * move_sq)
        is_rounding_error = yy[-1] < (ABOVE_ROUNDING * pairs.curvature) ** 2 * rounding_sq
        if not bends or is_rounding_error:
            return _Learned(pairs, with_gradient[:-1])
        grown = np.zeros((2, pairs.size + 1, pairs.size + 1))
        grown[:, :-1, :-1] = pairs.products
        grown[0, :, -1] = sy  # only the upper triangle is ever read
        grown[1, :, -1] = grown[1, -1, :] = yy
        kept = Pairs(candidates, grown).newest(self._capacity(move.shape[1]))
        return _Learned(kept, with_gradient[-kept.size :])

    def _inverse_hessian_times(self, learned: _Learned, gradient: Array) -> Array:
        """The compact form of the two-loop recursion."""
        pairs = learned.pairs
        sv, yv = learned.with_gradient.T
        sy, yy = pairs.products
        scale = sy[-1, -1] / yy[-1, -1]
        upper = np.triu(sy)
        first = np.linalg.solve(upper, sv)
        second = np.linalg.solve(upper.T, sy.diagonal() * first + scale * (yy @ first - yv))
        weights = np.column_stack([second, -scale * first]).ravel()
        return scale * gradient + weights @ pairs.vectors.reshape(len(gradient), -1, gradient.shape[1])

    def _capacity(self, parameters: int) -> int:
        """How many pairs are kept."""
        fitting = max(STORED_NUMBERS // (2 * parameters), FEWEST_PAIRS)
        return min(fitting, self.setting.pairs or MOST_PAIRS)

    def vectors(self, parameters: int) -> int:
        """The pairs, as they were and as they become."""
        return 4 * self._capacity(parameters)
