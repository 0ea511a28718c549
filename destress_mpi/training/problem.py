"""What is to be minimised."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..data.schema import Schema
from ..data.shard import Samples
from ..models.block_loss import BlockLoss
from ..models.catalogue import Blueprint
from ..models.label_scaling import LabelScaling
from ..runtime.team import Team

if TYPE_CHECKING:
    from ..privacy.releases import Releases

USUAL_SIZES = (1 / 16, 16)  # of features that suit an intercept, and the mlp's plain starting point


@dataclass(frozen=True)
class Problem:
    """What is to be minimised, as one rank holds it."""

    schema: Schema
    blueprint: Blueprint
    loss: BlockLoss
    test: Samples
    validation: Samples | None
    sizes: Array  # every present agent's training rows, rank by rank
    checksums: dict[int, int]  # of every present agent's rows, by its number; zeros for a run that writes no files
    start: Array  # this rank's own; see `start.common_start`
    units: Array | None  # see `Objective.units`
    curvature: float  # about the most of a row's loss by its score, near a fit: the mean count for poisson, else 1
    like_shards: bool  # whether all agents' rows are known to come from one distribution
    label_scaling: LabelScaling | None  # that the labels in `loss`, `test` and `validation` have had
    releases: "Releases | None" = None  # under --epsilon it alone has the rows, and those above are made up

    @property
    def loss_unit(self) -> float:
        """What turns a loss on those labels into one on the labels as they came."""
        return self.label_scaling.scale**2 if self.label_scaling else 1.0


def class_counts(team: Team, labels: Array, classes: int, weights: Array | None = None) -> Array:
    """How many rows each class has on all ranks, or how much weight."""
    return team.sum(np.bincount(labels, weights, minlength=classes), "counting the classes")
