"""A user's own loss."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, Rows
from ..errors import InputError
from .base import Layer, Objective


class Model(Protocol):
    """What a user's loss provides. A third method, `predict(x, rows)`, adds predictions and accuracy.

    Labels arrive as the numbers in the data. Text labels, and all labels if the class sets `classifies = True`,
    arrive as class indices from 0, and `predict` answers in the same terms.

    An attribute `shapes`, such as [(64, 784), (64,), (10, 64), (10,)], says how the flat vector falls into layers,
    which orthogonal steps need.
    """

    def initial(self, rng: np.random.Generator) -> Array:
        """The starting point, as a flat vector. `rng` gives the same numbers on every rank."""

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array) -> tuple[float, Array]:
        """The mean loss over the rows, and its gradient with respect to x."""


class Custom(Objective):
    """Runs a `Model` and checks the shapes of what it returns."""

    def __init__(self, model: Any) -> None:
        self.model = model  # It may be any object until it has passed the checks below.
        self.name = type(model).__name__
        self.classifies = bool(getattr(model, "classifies", False))
        for method in ("initial", "loss_and_gradient"):
            if not callable(getattr(model, method, None)):
                raise InputError(f"the model {self.name} has no method {method}(). See destress_mpi.Model.")

    def initial(self, rng: np.random.Generator) -> Array:
        x = np.array(self.model.initial(rng), float)
        if x.ndim != 1 or not x.size or not np.isfinite(x).all():
            raise InputError(f"{self.name}.initial() must return a flat, finite vector; it gave shape {x.shape}.")
        self.layers = self._layers(len(x))
        return x

    def _layers(self, size: int) -> list[Layer]:
        """The layers that the model's `shapes` declare, which must hold `size` numbers; none if it has no shapes."""
        try:
            shapes = [tuple(map(_length, shape)) for shape in getattr(self.model, "shapes", ())]
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.name}.shapes must be a list of tuples of lengths, such as [(3, 5), (3,)]."
            ) from error
        layers = _layers_from_shapes(shapes)
        declared = sum(layer.size for layer in layers)
        if layers and declared != size:
            raise InputError(f"{self.name}.shapes hold {declared:,} numbers, but initial() gives {size:,}.")
        return layers

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        if self.row_weights is None:
            return self._mean(x, rows, labels)
        # The model gives only means, so it is called for the rows of each weight.
        loss = 0.0
        gradient = np.zeros_like(x)
        for weight in np.unique(self.row_weights).tolist():
            alike = np.flatnonzero(self.row_weights == weight)
            share = weight * len(alike) / len(labels)
            own_loss, own_gradient = self._mean(x, rows[alike], labels[alike])
            loss += share * own_loss
            gradient += share * own_gradient
        return loss, gradient

    def _mean(self, x: Array, rows: Rows, labels: Array) -> tuple[float, Array]:
        loss, gradient = self.model.loss_and_gradient(_read_only(x), rows, labels)
        gradient = np.array(gradient, x.dtype)  # This copies, since the model may reuse its buffer.
        if gradient.shape != x.shape or np.ndim(loss):
            raise InputError(
                f"{self.name}.loss_and_gradient() must return a number and a gradient of shape {x.shape}; "
                f"it gave shapes {np.shape(loss)} and {gradient.shape}."
            )
        return float(loss), gradient

    def predict(self, x: Array, rows: Rows) -> Array | None:
        if not hasattr(self.model, "predict"):
            return None
        predictions = np.asarray(self.model.predict(_read_only(x), rows))
        is_column = predictions.shape[1:] == (1,)
        if predictions.shape[:1] != rows.shape[:1] or is_column:
            raise InputError(f"{self.name}.predict() must return one value a row; it gave shape {predictions.shape}.")
        return predictions


def _length(value: Any) -> int:
    """One entry of a shape, which must be a whole number and not negative."""
    length = int(value)
    if length != value or length < 0:
        raise ValueError(f"{value!r} is no length")
    return length


def _layers_from_shapes(shapes: Iterable[Sequence[int]]) -> list[Layer]:
    """A vector right after a matrix with as many rows is its bias. Any other vector is a layer with one row."""
    layers: list[Layer] = []
    for shape in shapes:
        if len(shape) > 1:
            layers.append(Layer(shape[0], math.prod(shape[1:])))
        elif len(shape) == 1 and layers and layers[-1].outputs == shape[0] and not layers[-1].bias:
            layers[-1] = layers[-1]._replace(bias=True)
        else:
            layers.append(Layer(1, math.prod(shape)))
    return layers


def _read_only(x: Array) -> Array:
    """A view through which a user's code cannot change the iterate."""
    view = x.view()
    view.flags.writeable = False
    return view
