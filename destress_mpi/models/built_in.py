"""What the linear models and the network have in common."""

import copy
from typing import Self

from ..arrays import Array
from .base import Objective
from .heads import BinaryCrossEntropy, ClassWeighted, CrossEntropy, Head


class BuiltIn(Objective):
    """A model that ends in a linear layer and a `Head`. That layer's intercepts, if any, are the end of x."""

    head: Head
    intercept: bool
    size: int
    output_layer: slice  # of x, with the intercepts

    def with_class_weights(self, weights: Array) -> Self:
        assert isinstance(self.head, BinaryCrossEntropy | CrossEntropy)
        return self._with_head(ClassWeighted(self.head, weights))

    def unweighted(self) -> Self:
        return self._with_head(self.head.plain) if isinstance(self.head, ClassWeighted) else self

    def _with_head(self, head: Head) -> Self:
        other = copy.copy(self)
        other.head = head
        return other
