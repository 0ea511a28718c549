"""The point that all agents start from."""

import zlib

import numpy as np

from ..arrays import Array
from ..progress import Reporter
from ..runtime.team import Team
from ..training.ledger import Ledger
from ..training.problem import Problem
from .initial.parameters import saved_vector

DOING = "agreeing on the starting point"


def common_start(team: Team, saved_model: str | None, problem: Problem, ledger: Ledger, reporter: Reporter) -> Array:
    """One starting point, as a row for each agent. `saved_model` is --init.

    Agent 0's point is handed on from neighbour to neighbour if it alone has read it, or if the ranks' own differ.
    """
    network = ledger.exact.network
    x = problem.start
    statistics = problem.loss.model.statistics if saved_model else None  # these travel behind the parameters

    def own_vector() -> Array:
        if saved_model and team.rank == 0:
            return saved_vector(saved_model, problem, reporter)
        return x if statistics is None else np.append(x, statistics)

    if saved_model and team.is_sites and team.rank:
        reporter.remark(f"the run starts from the model of {team.name(0)}, so this site's --init is not read")
    vector = team.each(DOING, own_vector)
    rows = vector[None] if len(network.agents) == 1 else np.tile(vector, (len(network.agents), 1))
    ranks_differ = len(set(team.gather(zlib.crc32(vector.data), int, DOING))) > 1
    if ranks_differ or (saved_model and network.agent_count > 1):
        rows = ledger.exact.hand_on(rows)
    if statistics is not None:
        problem.loss.statistics = list(rows[:, len(x) :])
    return np.ascontiguousarray(rows[:, : len(x)], x.dtype)
