"""Rearranging a built-in model's parameters for features that come in another order."""

from collections.abc import Sequence

from ..arrays import Array
from .base import Objective
from .linear import Linear
from .mlp import Mlp


def with_features_in_order(model: Objective, x: Array, order: Sequence[int]) -> Array | None:
    """Parameters that give for rows[:, order] what x gives for the rows. None if the model's layout is not known."""
    features = len(order)
    reordered = x.copy()
    if isinstance(model, Linear):
        weights = reordered[: model.weight_count].reshape(features, -1)
    elif isinstance(model, Mlp):
        weights = reordered[: model.hidden * features].reshape(model.hidden, features).T
    else:
        return None
    weights[:] = weights[list(order)]  # This is a view into `reordered`, with a row for each feature.
    return reordered
