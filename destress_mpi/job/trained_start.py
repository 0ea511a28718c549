"""How much a model has learned before the run starts. Steps that suit a random start would wreck a trained one."""

import math

import numpy as np

from ..arrays import Array, Stream, generator
from ..models.block_loss import Picks
from ..runtime.team import Team
from ..training.ledger import Ledger
from .problem import Problem

DOING = "scoring the starting point"
SAMPLED_ROWS = 256  # of each agent
UNTRAINED_SHARE = 0.7  # of the blank model's loss; a random start can come down to about this by luck
SHORTEST_STEP_SHARE = 0.02  # of the usual step. It still moves a layer by a good part of its size in a whole run


def step_share(team: Team, problem: Problem, ledger: Ledger, x: Array, seed: int) -> float:
    """The share of the usual step that suits the starting point x, which has a row for each of the rank's agents.

    It is 1 for a start that knows nothing, and for rows so many that they could teach the model all over again.
    """
    rows_per_parameter = float(problem.sizes.sum()) / x.shape[1]
    intercepts = problem.loss.model.intercepts()
    if rows_per_parameter >= 1 or intercepts is None:
        return 1.0
    picks = _sample(problem.loss.sizes, ledger.exact.network.agents, seed)
    blank = x * intercepts  # it may know how common each label is, but no more

    def own_losses() -> list[float]:
        return [problem.loss.loss_and_gradient(point, picks)[0].sum() for point in (x, blank)]

    loss, blank_loss = team.sum(team.each(DOING, own_losses), DOING)
    ledger.setup_gradients += 2 * picks.counts
    if not 0 <= loss < UNTRAINED_SHARE * blank_loss < math.inf:
        return 1.0
    unlearned = float(loss / (UNTRAINED_SHARE * blank_loss))
    share = max(unlearned**2, rows_per_parameter, SHORTEST_STEP_SHARE)
    return float(f"{share:.1g}")  # so that the last bits of a sum do not matter


def _sample(sizes: Array, agents: Array, seed: int) -> Picks:
    counts = np.minimum(sizes, SAMPLED_ROWS)
    numbers = np.zeros((len(sizes), counts.max()), int)
    for row, agent in enumerate(agents.tolist()):
        rng = generator(seed, Stream.JUDGING, agent)
        numbers[row, : counts[row]] = rng.choice(sizes[row], counts[row], replace=False)
    return Picks(numbers, counts)
