"""Which training rows are looked at outside the method's own work, where a pass over all would cost too much.

Every model gets the same rows, so that two are compared fairly. None stands for all rows.
"""

import numpy as np

from ...arrays import Array, Stream, generator
from ...models.block_loss import Picks
from ...runtime.team import Team
from ..agents import Agents

FEWEST_ROWS = 2048  # of all agents together; enough to confirm a blow-up, at far less than a pass
AFFORDABLE_SHARE = 0.05  # of the gradients so far
# The same for the result's loss and accuracy, which need no pass backward.
FEWEST_SCORED_ROWS = 10_000
SCORED_SHARE = 0.1


def fewest(agents: Agents) -> Picks:
    """For steering, which may look after any loop."""
    return _drawn(agents, FEWEST_ROWS / agents.network.agent_count)


def affordable(agents: Agents) -> Picks | None:
    """For a look at the start or the end of a rough run, which may be only a few passes long. Any other takes all."""
    if agents.averager.plan.kind != "rough":
        return None
    least = FEWEST_ROWS / agents.network.agent_count
    return _drawn(agents, np.maximum(least, AFFORDABLE_SHARE * agents.ledger.gradients))


def scored(team: Team, agents: Agents, all_rows: int, doing: str) -> Picks | None:
    """For such a run's final loss, the same share of each agent's rows. All ranks call this together.

    Weighted rows all count, since a few may outweigh the rest.
    """
    if agents.loss.tags.weights is not None:
        return None
    (gradients,) = team.sum([agents.ledger.gradients.sum()], doing)
    share = max(FEWEST_SCORED_ROWS, SCORED_SHARE * gradients) / all_rows
    return _drawn(agents, share * agents.loss.sizes) if share < 1 else None


def _drawn(agents: Agents, wanted: Array | float) -> Picks:
    sizes = agents.loss.sizes
    counts = np.minimum(sizes, np.ceil(wanted).astype(int))
    numbers = np.zeros((len(sizes), counts.max()), int)
    for row, agent in enumerate(agents.network.agents.tolist()):
        rng = generator(0, Stream.JUDGING, agent)
        numbers[row, : counts[row]] = rng.choice(sizes[row], counts[row], replace=False)
    return Picks(numbers, counts)
