"""Training a regression on standardised labels, so that their unit does not matter.

A network starts with outputs of about 1, and its steps are sized to match. It learns little from prices in millions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..data.shard import Samples
from ..runtime.team import Team
from .built_in import BuiltIn

DOING = "measuring the labels"
UNLIKE_COLUMNS = 10  # in their deviations; the smaller one then has a hundredth of the weight in the loss
_LOSSES = ("loss", "test_loss", "validation_loss")  # the keys of a summary that are in the square of the labels' unit


class LabelScaling(NamedTuple):
    """Training sees (label - shift) / scale. Each output has a shift, but all share the scale, and so their weights."""

    shift: Array
    scale: float
    model: BuiltIn

    @classmethod
    def measure(cls, team: Team, labels: Array, model: BuiltIn) -> "LabelScaling":
        """From all ranks' training labels. Only an intercept can take the shift back."""
        columns = labels.reshape(len(labels), -1).astype(float)
        (rows,) = team.sum([len(columns)], DOING)
        shift = np.zeros(columns.shape[1])
        if model.intercept:
            shift = team.sum(columns.sum(axis=0), DOING) / rows
        (squares,) = team.sum([np.square(columns - shift).sum()], DOING)
        scale = math.sqrt(squares / rows / len(shift))
        is_constant = scale <= 1e-12 * np.abs(shift).max()  # but for rounding
        return cls(shift, 1.0 if is_constant else scale, model)

    def standardised(self, samples: Samples) -> Samples:
        shift = self.shift.reshape(samples.labels.shape[1:])
        return samples._replace(labels=(samples.labels - shift) / self.scale)

    def for_raw_labels(self, x: Array) -> Array:
        """The parameters that predict the labels themselves: the last layer takes the scaling in."""
        raw = x.astype(float)
        raw[..., self.model.output_layer] *= self.scale
        if self.model.intercept:
            raw[..., -len(self.shift) :] += self.shift
        return raw.astype(x.dtype)

    def for_standardised_labels(self, x: Array) -> Array:
        """The inverse of `for_raw_labels`."""
        return LabelScaling(-self.shift / self.scale, 1 / self.scale, self.model).for_raw_labels(x)

    def restore_units(self, summary: dict[str, Any]) -> None:
        """Put a summary's figures back in the labels' unit."""
        factors = dict.fromkeys(_LOSSES, self.scale**2) | {"test_rmse": self.scale}
        for scores in (summary, summary["test_margins"], *(summary["agent_test_scores"] or ())):
            for name, factor in factors.items():
                if scores and scores.get(name) is not None:
                    scores[name] *= factor


def notes_on_columns(team: Team, labels: Array) -> list[str]:
    """Squared errors add up over the label columns, so one with small values hardly counts."""
    if labels.ndim == 1:
        return []
    columns = labels.reshape(len(labels), -1).astype(float)
    (rows,) = team.sum([len(columns)], DOING)
    means = team.sum(columns.sum(axis=0), DOING) / rows
    spreads = np.sqrt(team.sum(np.square(columns - means).sum(axis=0), DOING))
    varying = spreads[spreads > 0]
    ratio = varying.max() / varying.min() if len(varying) else 1.0
    if ratio <= UNLIKE_COLUMNS:
        return []
    return [
        f"one label column varies {ratio:.2g} times as much as another, which then hardly counts; give them like units"
    ]
