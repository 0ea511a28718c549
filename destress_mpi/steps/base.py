"""What a step rule is. Arrays have a row for each of the rank's agents."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..arrays import Array
from ..models.base import Layer
from .standardising import Standardising

# A rule's state, and so part of a checkpoint. Its arrays are never changed in place. Those whose names start with
# "shared." are the same for all agents.
Memory = dict[str, Array]


class Setting(NamedTuple):
    """What a rule may know of the job."""

    smoothness: float
    layers: list[Layer]
    units: Array | None  # each parameter's natural size, where the features' size is unusual
    total: Callable[[Any], Array]  # sums a few scalars over all ranks
    standardising: Standardising | None = None  # for a linear model whose columns are badly scaled
    pairs: int | None = None  # --pairs
    damping: float | None = None  # --root-damping
    block_size: int | None = None  # --block-size
    has_hessian: bool = False


@dataclass(frozen=True)
class StepRule:
    """Turns gradient estimates into directions. It never changes: what it learns is in the `Memory` it returns.

    A rule needs `direction` and `step`; the rest has defaults.
    """

    setting: Setting
    momentum: float

    usual_momentum: ClassVar[float | None] = None  # None: it takes none
    needs_layers: ClassVar[bool] = False
    searches_line: ClassVar[bool] = False  # its step is 1, or shorter while that would raise the loss
    # The most of a disagreement that a mixing should leave. A rule that sets this gets its K and its whole `step` under
    # every method. Without it, each method takes its own K, and the share of `step` that is safe with that.
    contraction: ClassVar[float | None] = None
    suggestions: ClassVar[dict[str, Any]] = {}  # for options that are left out

    def direction(self, memory: Memory, estimate: Array, x: Array) -> tuple[Array, Memory]:
        """A method steps from x by -eta times this."""
        raise NotImplementedError

    def step(self) -> float:
        """The eta that suits descent with exact gradients."""
        raise NotImplementedError

    def loss_left(self, memory: Memory, estimate: Array) -> float:
        """How far the loss is above its minimum, summed over the agents; NaN if the rule cannot tell."""
        return math.nan

    def vectors(self, parameters: int) -> int:
        """How many arrays like x its memory holds."""
        return 2

    def scaled_point(self, vector: Array) -> Array:
        """A point or a move in the coordinates in which this rule takes lengths to be comparable."""
        return vector

    def scaled_gradient(self, gradient: Array) -> Array:
        """The gradient with respect to those coordinates."""
        return gradient

    def in_units(self, vector: Array) -> Array:
        """The vector times each parameter's natural size, where the setting has such."""
        units = self.setting.units
        if units is None:
            return vector
        return vector * units.astype(vector.dtype, copy=False)
