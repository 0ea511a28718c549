"""--freeze-statistics: from some point on every agent normalises alike, and the loss is a plain mean over the rows."""

import numpy as np

from ..progress import Progress
from .agents import Agents
from .budget import Budget
from .measuring.scoring import Scorer


def is_due(share: float | None, agents: Agents, budget: Budget, progress: Progress) -> bool:
    """`share` is the option's value. --max-bytes must still hold the next loop afterwards."""
    model = agents.loss.model
    if share is None or model.statistics is None or not model.learns_statistics:
        return False
    averager = agents.averager
    next_loop = budget.loop_price(agents.solver.method)
    return (
        averager.affords(averager.plan.pooling_bytes + next_loop.bytes_sent) and budget.share_spent(progress) >= share
    )


def freeze(agents: Agents, scorer: Scorer) -> None:
    loss = agents.loss
    loss.statistics = list(scorer.pooled(np.array(loss.statistics)))
    loss.model.learns_statistics = False
