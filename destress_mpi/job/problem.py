"""Set-up of the problem: the agents' rows, their model, its smoothness and the starting point."""

import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import Array, Stream, generator, is_sparse
from ..data.labels import class_values
from ..data.schema import Schema
from ..data.shard import Samples, Shard
from ..errors import InputError
from ..models.base import Objective
from ..models.block_loss import BlockLoss
from ..models.catalogue import Blueprint, as_objective
from ..models.local_loss import LocalLoss, Penalty
from ..models.smoothness import curvature
from ..network.local import LocalNetwork
from ..options import Options
from ..runtime.team import Team
from ..storage.saved_model import OBJECT, SavedModel
from ..training.ledger import Ledger
from ..training.reporter import Reporter
from . import classes, loading
from .request import Request

USUAL_SIZES = (1 / 16, 16)  # of features that suit an intercept, and the mlp's plain starting point
CURVATURE_ROWS = 256
LONGEST_ROWS = 4


@dataclass(frozen=True)
class Problem:
    schema: Schema
    blueprint: Blueprint
    loss: BlockLoss
    test: Samples
    validation: Samples | None
    sizes: Array  # every agent's training rows, in no order
    checksums: list[int]  # of every agent's rows, by its number; zeros for a run that writes no files
    start: Array  # this rank's own; see `common_start`
    units: Array | None  # see `Objective.units`
    like_shards: bool  # whether all agents' rows are known to come from one distribution


def _build_model(request: Request, shard: Shard) -> tuple[Blueprint, Objective, Shard, Array]:
    options, count = request.options, len(shard.schema.classes or ())
    name = OBJECT if request.model is not None else options.model or ("mlp" if count else "least-squares")
    features, outputs = shard.train.rows.shape[1], math.prod(shard.train.labels.shape[1:])
    blueprint = Blueprint(name, features, count, options.hidden, options.intercept, options.seed, outputs)
    model = blueprint.build() if request.model is None else as_objective(request.model)
    model.expect(count)
    if model.classifies and count < 2:
        raise InputError("the model needs two or more classes. Check the labels, or set --task classification.")
    shard = shard if model.classifies else classes.as_values(shard)
    if model.regresses and shard.schema.classes and class_values(shard.schema.classes).dtype.kind == "U":
        raise InputError(f"the model's loss needs numbers as labels, but they include {shard.schema.classes[-1]!r}.")
    x, statistics = model.initial(generator(options.seed, Stream.START)).astype(options.dtype), model.statistics
    try:  # an unfit model fails before any output
        model.loss_and_gradient(x, shard.train.rows[:2], shard.train.labels[:2], 0)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"the model cannot take these rows of {features:,} features: {' '.join(str(error).split())}"
        ) from error
    model.statistics = statistics
    return blueprint, model, shard, x


def _feature_size(team: Team, samples: Samples) -> float:
    """Their root mean square, as a power of two, which the order of a sum does not change."""
    values = (samples.rows.data if is_sparse(samples.rows) else samples.rows).reshape(-1)
    squares, count = team.sum([values @ values, math.prod(samples.rows.shape)], "measuring the features")
    return 2.0 ** round(math.log2(squares / count) / 2) if 0 < squares < math.inf else 1.0


def _has_like_shards(team: Team, request: Request, agents: int) -> bool:
    """They are if this job deals them out at random from one pool."""
    one_matrix = request.arrays is not None and team.size == 1 and not isinstance(request.arrays[0], list | tuple)
    one_pool = one_matrix or not request.own_data
    return agents == 1 or (one_pool and request.options.partition == "random")


def build_problem(team: Team, request: Request, local: LocalNetwork, reporter: Reporter) -> Problem:
    options, own, doing = request.options, local.agents.tolist(), "comparing the models"
    shard, notes = loading.load(team, request, own, local.agent_count, reporter), list[str]()
    shard = classes.agree(team, shard, options, request.own_data, notes)
    for note in notes:
        reporter.remark(note)
    blueprint, model, shard, x = team.each("building the model", lambda: _build_model(request, shard), slow=True)
    mine = dict(zip(own, shard.checksums() if options.out else [0] * len(own), strict=True))
    if model.regresses:  # only now, since a resumed run's checksums cover the classes
        labels = [part.labels.astype(float) for part in shard[:2]]
        shard = shard._replace(schema=replace(shard.schema, classes=None)).relabelled(labels)
    train, validation = shard.train, None
    if options.validation_fraction:
        train, validation = train.split(options.validation_fraction, options.seed, own)
        if not team.sum([len(validation.labels)], doing)[0]:
            raise team.agreed(
                InputError(f"--validation-fraction {options.validation_fraction} holds out no row. Raise it.")
            )
    sums, sizes, lengths = zip(*team.gather((mine, train.sizes.tolist(), len(x)), doing), strict=True)
    if len(set(lengths)) > 1:
        raise team.agreed(InputError(f"the ranks' models differ in size: from {min(lengths)} to {max(lengths)}."))
    units, everyone = None, np.concatenate(sizes)
    if not USUAL_SIZES[0] <= (size := _feature_size(team, train)) <= USUAL_SIZES[1] and not model.takes_indices:
        if shard.schema.scaling == "none" and not is_sparse(train.rows):
            remedy = "standardising them" if request.arrays else "--scale standard"
            reporter.remark(f"the features are about {size:.2g} in size; {remedy} may train much faster")
        units = model.units(size)
    loss = BlockLoss(model, *train, local.agent_count * train.sizes / everyone.sum(), Penalty(options.reg, options.l2))
    checksums = [checksum for _, checksum in sorted(item for part in sums for item in part.items())]
    task = f"{blueprint.classes} classes" if shard.schema.classes else "regression"
    reporter.note(f"model     {blueprint.name}: {blueprint.features:,} features, {task}, {len(x):,} parameters")
    x = x if units is None else (x * units).astype(x.dtype)
    return Problem(
        shard.schema,
        blueprint,
        loss,
        shard.test,
        validation,
        everyone,
        checksums,
        x,
        units,
        _has_like_shards(team, request, local.agent_count),
    )


def _saved_start(path: str, problem: Problem, reporter: Reporter) -> Array:
    saved, schema = SavedModel.read(Path(path)), problem.schema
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
        reporter.remark(f"the model in {path} was trained on features that were scaled otherwise")
    statistics = problem.loss.model.statistics
    return (
        saved.x
        if statistics is None
        else np.append(saved.x, statistics if saved.statistics is None else saved.statistics)
    )


def common_start(team: Team, path: str | None, problem: Problem, ledger: Ledger, reporter: Reporter) -> Array:
    """One starting point, as a row for each agent. If the ranks' own differ, agent 0's is handed on."""
    doing, x, local = "agreeing on the starting point", problem.start, ledger.exact.network

    def read() -> Array:
        """With --init, the model's statistics follow."""
        if path and local.agents[0] == 0:
            return _saved_start(path, problem, reporter).astype(x.dtype if statistics is None else float)
        return np.append(x, statistics) if path and statistics is not None else x

    statistics = problem.loss.model.statistics
    rows = np.tile(first := team.each(doing, read), (len(local.agents), 1))
    if len(set(team.gather(zlib.crc32(first.data), doing))) > 1 or (path and local.agent_count > 1):
        rows = ledger.exact.broadcast(rows)
    if path and statistics is not None:
        problem.loss.statistics = list(rows[:, len(x) :])
    return np.ascontiguousarray(rows[:, : len(x)], x.dtype)


def _curvature(loss: LocalLoss, x: Array, rng: np.random.Generator, worst_row: bool) -> tuple[float, int]:
    rows = len(loss.labels)
    if worst_row:
        lengths = loss.rows.multiply(loss.rows).sum(axis=1) if is_sparse(loss.rows) else None
        order = (np.einsum("ij,ij->i", loss.rows, loss.rows) if lengths is None else np.ravel(lengths)).argsort()
        batches = list(order[-LONGEST_ROWS:, None])
    else:
        batches = [rng.choice(rows, min(rows, CURVATURE_ROWS), replace=False)]
    values, spent = zip(*(curvature(loss, x, batch, rng) for batch in batches), strict=True)
    return max(values), sum(spent)


def measure_smoothness(team: Team, problem: Problem, ledger: Ledger, x: Array, options: Options) -> float:
    """The agents' mean curvature at x. Corollary 1 wants the worst sample's, so it looks at the longest rows."""
    doing, agents = "measuring the smoothness", ledger.exact.network.agents.tolist()
    found = team.each(doing, lambda: [
        _curvature(loss, x, generator(options.seed, Stream.SMOOTHNESS, agent), bool(options.preset))
        for agent, loss in zip(agents, problem.loss.parts, strict=True)
    ])  # fmt: skip
    ledger.setup_gradients += [spent for _, spent in found]
    values = [value for part in team.gather([value for value, _ in found], doing) for value in part]
    return (max(values) if options.preset else math.fsum(values) / len(values)) or 1.0
