"""What the linear models and the network have in common."""

import copy
from abc import abstractmethod
from typing import Self

from ..arrays import Array, Rows
from .base import Objective
from .heads import ClassWeighted, Head, RowWeighted


class BuiltIn(Objective):
    """A model that ends in a linear layer and a `Head`. That layer's intercepts, if any, are the end of x."""

    head: Head
    intercept: bool
    size: int
    output_layer: slice  # of x, with the intercepts

    @abstractmethod
    def scores(self, x: Array, rows: Rows) -> Array:
        """What goes into the head: outputs by rows."""

    @property
    def weighted_head(self) -> Head:
        """For the loss of the rows at hand."""
        return self.head if self.row_weights is None else RowWeighted(self.head, self.row_weights)

    def with_class_weights(self, weights: Array) -> Self:
        return self._with_head(ClassWeighted(self.head, weights))

    def unweighted(self) -> Self:
        return self._with_head(self.head.plain) if isinstance(self.head, ClassWeighted) else self

    def _with_head(self, head: Head) -> Self:
        other = copy.copy(self)
        other.head = head
        return other
