"""Whether the agents' vectors and the model's activations fit in memory."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..models.base import Objective
from ..models.built_in import BuiltIn
from ..network.local import LocalNetwork
from ..runtime.memory import check_fit
from ..runtime.team import Team
from ..training.problem import Problem

WORKING_VECTORS = 4  # like x, that mixing and the driver hold besides the method's
ACTIVATION_COPIES = 2  # the widest layer's outputs, and the derivatives by them


class Load(NamedTuple):
    """What a rank computes with."""

    model: Objective
    parameters: int
    dtype: np.dtype
    shard_sizes: Array

    @classmethod
    def of(cls, problem: Problem) -> "Load":
        return cls(problem.loss.model, len(problem.start), problem.start.dtype, problem.loss.sizes)


def check_memory(team: Team, local: LocalNetwork, load: Load, solver_vectors: int = WORKING_VECTORS) -> None:
    """`solver_vectors` are the arrays like x that the method and its step rule hold; by default the fewest of any."""
    halo = max(wiring.halo_size for wiring in local.wirings)
    mixing = (len(local.agents) * WORKING_VECTORS + halo) * load.parameters
    numbers = len(local.agents) * solver_vectors * load.parameters + max(mixing, _activations(load))  # they take turns
    remedies = ["fewer --hidden units" if hasattr(load.model, "hidden") else "a smaller model"]
    if local.agent_count > team.size:
        remedies.insert(0, "fewer --agents")
    if load.dtype != np.float32:
        remedies.append("--dtype float32")
    what = f"{local.agent_count:,} agents with {load.parameters:,} parameters"
    check_fit(team, numbers * load.dtype.itemsize, what, f"Use {', '.join(remedies)}, or more hosts.")


def _activations(load: Load) -> int:
    """The numbers that a pass over a shard holds at once. Those of a user's model are unknown."""
    model = load.model
    if not isinstance(model, BuiltIn):
        return 0
    chunk = next(model.chunks(int(load.shard_sizes.max())))
    hidden = [layer.outputs for layer in model.layers[:-1]]  # A linear model's one matrix has a row for each feature.
    return ACTIVATION_COPIES * chunk.stop * max([*hidden, model.head.outputs])
