"""Set-up: from options to an agent that has its rows, its model, its neighbours and its starting point."""

import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Stream, generator, is_sparse
from ..data.shard import Shard
from ..errors import InputError
from ..models.base import Objective
from ..models.catalogue import Blueprint, as_objective
from ..models.local_loss import LocalLoss
from ..network.exchange import Exchange
from ..network.neighbourhood import Neighbourhood
from ..options import Options
from ..runtime.team import Team
from . import loading
from .agent import RankAgent
from .parameters import is_lazy
from .reporter import Reporter
from .saved_model import OBJECT, SavedModel

USUAL_SIZES = (1 / 16, 16)  # of features that suit an intercept, and the mlp's plain starting point


@dataclass(frozen=True)
class Inputs:
    """What the Python API can pass in place of files and names."""

    arrays: loading.Pair | None = None
    test: loading.Pair | None = None
    model: Any = None


@dataclass(frozen=True)
class Problem:
    shard: Shard
    blueprint: Blueprint
    model: Objective
    start: Array  # this rank's own; see `common_start`


def build_network(
    team: Team, options: Options, recorded: dict[str, Any] | None, reporter: Reporter
) -> tuple[Neighbourhood, dict[str, Any] | None]:
    """This agent's place, and on rank 0 the whole network's record."""

    def build() -> tuple[list[Neighbourhood], dict[str, Any]]:
        from ..network.layout import build_layout

        seed = options.seed if options.graph_seed is None else options.graph_seed
        layout = build_layout(options.topology, options.weights, team.size, seed, is_lazy(options), recorded)
        if layout.note:
            reporter.note(layout.note)
        return layout.neighbourhoods(), layout.record()

    places, record = team.lead("building the graph and its weights", build, slow=True) or (None, None)
    return team.scatter(places, "receiving its weights"), record


def build_problem(team: Team, options: Options, inputs: Inputs, reporter: Reporter) -> Problem:
    shard = loading.load(team, options, inputs.arrays, inputs.test, reporter)
    loading.agree_on_classes(team, shard, options, own_files=bool(inputs.arrays) or "{rank}" in options.data)
    classes = len(shard.schema.classes or ())
    name = OBJECT if inputs.model is not None else options.model or ("mlp" if classes else "least-squares")
    blueprint = Blueprint(name, shard.rows.shape[1], classes, options.hidden, options.intercept, options.seed)

    def build() -> Problem:
        model = blueprint.build() if inputs.model is None else as_objective(inputs.model)
        if model.classifies and classes < 2:
            raise InputError("the model needs two or more classes. Check the labels, or set --task classification.")
        if not model.classifies:
            loading.restore_values(shard)
        x = model.initial(generator(options.seed, Stream.START)).astype(options.dtype)
        model.loss_and_gradient(x, shard.rows[:2], shard.labels[:2], 0)  # an unfit model fails here, before any output
        return Problem(shard, blueprint, model, x)

    problem = team.each("building the model", build, slow=True)
    if USUAL_SIZES[0] <= (size := _feature_size(team, shard)) <= USUAL_SIZES[1]:
        return problem
    if shard.schema.scaling == "none" and not is_sparse(shard.rows):
        reporter.note(f"note      the features are about {size:.2g} in size; --scale standard may train much faster")
    return replace(problem, start=problem.model.suited_to(problem.start, size))


def _feature_size(team: Team, shard: Shard) -> float:
    """Their root mean square, as a power of two, which the order of a sum does not change."""
    values = (shard.rows.data if is_sparse(shard.rows) else shard.rows).reshape(-1)
    squares, count = team.sum([values @ values, math.prod(shard.rows.shape)], "measuring the features")
    return 2.0 ** round(math.log2(squares / count) / 2) if 0 < squares < math.inf else 1.0


def build_agent(team: Team, options: Options, problem: Problem, place: Neighbourhood) -> RankAgent:
    shard = problem.shard
    rows, sizes = zip(*team.gather((len(shard.labels), len(problem.start)), "comparing the models"), strict=True)
    if len(set(sizes)) > 1:
        raise team.agreed(InputError(f"the ranks' models differ in size: from {min(sizes)} to {max(sizes)}."))
    weight = team.size * len(shard.labels) / sum(rows)
    loss = LocalLoss(problem.model, shard.rows, shard.labels, weight, options.reg, options.l2)
    return RankAgent(team.rank, loss, Exchange(team, place.ranks), place, sizes[0], options)


def _saved_start(path: str, problem: Problem, reporter: Reporter) -> Array:
    saved, schema = SavedModel.read(Path(path)), problem.shard.schema
    old, new = replace(saved.blueprint, seed=0), replace(problem.blueprint, seed=0)
    if len(saved.x) != len(problem.start) or (old.name, old.features) != (new.name, new.features):
        raise InputError(
            f"--init {path} is a {old.name} model with {len(saved.x):,} parameters for {old.features} features, but "
            f"this run's is a {new.name} model with {len(problem.start):,} for {new.features}. "
            "Match --model and --hidden."
        )
    if saved.schema.classes != schema.classes:
        raise InputError(f"--init {path} was trained on other classes than this data has.")
    if not math.isclose(*(float(np.sum(s.scale if s.scale is not None else 0)) for s in (saved.schema, schema))):
        reporter.note(f"the model in {path} was trained on features that were scaled otherwise")
    return saved.x


def common_start(team: Team, options: Options, problem: Problem, agent: RankAgent, reporter: Reporter) -> Array:
    """One starting point for all. If the agents' own differ, rank 0's is handed on between neighbours."""
    doing, x, path = "agreeing on the starting point", problem.start, options.init
    if path and (saved := team.lead(doing, lambda: _saved_start(path, problem, reporter))) is not None:
        x = saved.astype(x.dtype)
    if len(set(team.gather(zlib.crc32(x.data), doing))) > 1:
        x = agent.exact_mixer().spread(x).astype(x.dtype)
    return x
