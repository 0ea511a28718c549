"""--standard-errors: pooling a linear model's `Information` by gossip, in the rounds of the final gradient norm."""

import numpy as np

from ...arrays import Array
from ...models.information import Information, row_sums
from ...steps.newton import hessian_cost
from ..agents import Agents


def pool_information(agents: Agents, x: Array, gradients: Array, rows: int) -> tuple[float, Information]:
    """The squared norm of the mean gradient, and the information. All agents hold the same x."""
    loss = agents.loss
    subjects = loss.tags.subjects
    own_subjects = [None] * len(x) if subjects is None else np.split(subjects, np.cumsum(loss.sizes)[:-1])
    sums = [row_sums(part, x[0], own) for part, own in zip(loss.parts, own_subjects, strict=True)]
    matrices = 3 if sums[0].scatter.size else 2
    agents.ledger.setup_gradients += matrices * hessian_cost(x.shape[1]) * loss.sizes
    messages = np.array([own.flat() for own in sums]) * (agents.network.agent_count / rows)
    norm_sq, mean = agents.averager.gradient_norm_sq(gradients, along=messages)

    own_count = sum(len(np.unique(own)) for own in own_subjects if own is not None)
    (subject_count,) = agents.mixer.exchange.team.sum([own_count], "counting the subjects")
    gradient, rest = np.split(mean, [x.shape[1]])
    penalty = np.maximum(loss.penalty.bend(x[0]), 0)
    return norm_sq, Information(rows, int(subject_count), gradient, penalty, **sums[0].fields_of(rest))
