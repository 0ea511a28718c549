"""Set-up of the problem: the agents' rows, their model and their losses."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, is_sparse, stored_values
from ..building.models import build
from ..data.schema import Schema
from ..data.shard import Samples, Shard
from ..errors import InputError
from ..models.base import Fitted, Objective
from ..models.block_loss import BlockLoss
from ..models.built_in import BuiltIn
from ..models.catalogue import OBJECT, Blueprint
from ..models.label_scaling import LabelScaling, notes_on_columns
from ..models.local_loss import Penalty
from ..network.local import LocalNetwork
from ..pytorch import is_list_of_items
from ..rows import classes
from ..runtime.team import Team
from ..training.problem import USUAL_SIZES, Problem, class_counts
from . import resume
from .opening import Job
from .request import Request
from .room import Load, check_memory

DOING = "comparing the models"


def build_problem(job: Job, loaded: Shard, local: LocalNetwork) -> Problem:
    options = job.options
    own = local.agents.tolist()
    blueprint = _blueprint(job.request, loaded)
    model, shard, start = _fitted(job, blueprint, loaded, local)
    job.reporter.remark_all(classes.notes_on_several_labels(shard, options))
    own_checksums = _checksums(job, model, shard.with_own_tests())
    if model.regresses and shard.has_labels:  # only now, since a resumed run's checksums cover the classes
        shard = shard._replace(schema=replace(shard.schema, classes=None))
        shard = shard.map_labels(lambda labels: labels.astype(float))
    train, validation = _hold_out(job, shard.train, own)
    test = shard.test
    if train.tags.weights is not None:
        job.team.each(DOING, model.check_weighable)
        train = _with_mean_weight_1(job.team, model, train, "training")
        test = _with_mean_weight_1(job.team, model, test, "test")
        validation = _with_mean_weight_1(job.team, model, validation, "held-out") if validation else None
    label_scaling = _label_scaling(job, blueprint, model, train)
    if label_scaling:
        train = label_scaling.standardised(train)
        test = label_scaling.standardised(test)
        validation = label_scaling.standardised(validation) if validation else None
    if options.class_weight:
        model = _with_class_weights(job, model, train, blueprint.classes)
    _check_same_size(job.team, len(start))
    sizes = np.array(job.team.gather_joined(train.sizes.tolist(), int, DOING))
    checksums = all_checksums(job.team, own, own_checksums)
    units = _units(job, model, train, shard.schema)
    if units is not None:
        start = (start * units).astype(start.dtype)
    curvature = 1.0
    if blueprint.name == "poisson":
        rates = job.pooled.get("mean_counts", lambda: _mean_counts(job.team, train))
        curvature = float(rates.max())
        if blueprint.intercept:
            start[-len(rates) :] = np.log(rates)

    task = _task(model, shard.schema)
    job.reporter.note(f"model     {blueprint.name}: {blueprint.features:,} features, {task}, {len(start):,} parameters")
    shard_weights = _shard_weights(job, model, train, local.agent_count)
    return Problem(
        schema=shard.schema,
        blueprint=blueprint,
        loss=BlockLoss(model, train, shard_weights, _penalty(job, model)),
        test=test,
        validation=validation,
        sizes=sizes,
        checksums=checksums,
        start=start,
        units=units,
        curvature=curvature,
        like_shards=_has_like_shards(job, local.run_agents),
        label_scaling=label_scaling,
    )


def _model_name(request: Request, class_count: int) -> str:
    if request.model is not None:
        return OBJECT
    if request.options.model:
        return request.options.model
    return "mlp" if class_count else "least-squares"


def _blueprint(request: Request, shard: Shard) -> Blueprint:
    options = request.options
    class_count = len(shard.schema.classes or ()) or shard.class_bound
    return Blueprint(
        name=_model_name(request, class_count),
        features=shard.train.rows.shape[1],
        classes=class_count,
        hidden=options.hidden,
        nonlinearity=options.nonlinearity,
        intercept=options.intercept,
        seed=options.seed,
        outputs=math.prod(shard.train.labels.shape[1:]),
    )


def _fitted(job: Job, blueprint: Blueprint, loaded: Shard, local: LocalNetwork) -> Fitted:
    model = job.team.each("building the model", lambda: build(blueprint, job.request.model), slow=True)
    if isinstance(model, BuiltIn):  # its size is known before anything of that size is made
        check_memory(job.team, local, Load(model, model.size, np.dtype(job.options.dtype), loaded.train.sizes))
    return model.set_up(job.set_up, loaded)


def _checksums(job: Job, model: Objective, shard: Shard) -> list[int]:
    """Of this rank's agents; zeros for a run that writes no files."""
    if not job.options.out:
        return [0] * len(shard.train.sizes)
    return job.team.each(DOING, lambda: model.checksums(shard), slow=True)


def _shard_weights(job: Job, model: Objective, train: Samples, agents: int) -> Array:
    """So that every label counts the same."""
    counted = np.array([model.counted(rows, labels) for rows, labels in train.each()])
    (total,) = job.team.sum([counted.sum()], DOING)
    if not total:
        raise job.team.agreed(InputError(f"every training label is {model.ignored_label}, which the loss ignores."))
    return agents * counted / total


def _task(model: Objective, schema: Schema) -> str:
    if schema.classes:
        return f"{len(schema.classes)} classes"
    if model.has_own_loss:
        return "its own loss"
    return "classes for each token or pixel" if model.classifies else "regression"


def _hold_out(job: Job, samples: Samples, own: list[int]) -> tuple[Samples, Samples | None]:
    """The rows to train on, and those to validate on."""
    fraction = job.options.validation_fraction
    if not fraction:
        return samples, None
    marked = samples.validation_rows(fraction, job.options.seed, own)
    (held_out,) = job.team.sum([marked.sum()], "holding out rows")
    if not (held_out or job.absent):
        raise job.team.agreed(InputError(f"--validation-fraction {fraction} holds out no row. Raise it."))
    return samples.where(~marked), samples.where(marked)


def _with_mean_weight_1(team: Team, model: Objective, samples: Samples, role: str) -> Samples:
    """So that a weighted mean over all ranks' rows is a sum divided by their number, as a plain one is."""
    weights = samples.tags.weights
    assert weights is not None
    counted = weights if model.ignored_label is None else weights[samples.labels != model.ignored_label]
    rows, total = team.sum([len(counted), counted.sum()], DOING)
    if not rows:
        return samples
    if not 0 < total < math.inf:
        raise team.agreed(InputError(f"the weights of the {role} rows add up to {total:g}. Correct them."))
    return samples._replace(tags=replace(samples.tags, weights=weights / total * rows))


def _label_scaling(job: Job, blueprint: Blueprint, model: Objective, train: Samples) -> LabelScaling | None:
    options = job.options
    if not isinstance(model, BuiltIn) or model.classifies:
        if options.scale_labels:
            job.reporter.remark("--scale-labels has no use here: it is for regression with a built-in model")
        return None
    if blueprint.name == "mlp" or job.asked.model == "auto":
        job.reporter.remark_all(notes_on_columns(job.team, train.labels))
    wanted = options.scale_labels
    if job.earlier:
        wanted = bool(job.earlier.resolved.scale_labels)
    if wanted is False or (wanted is None and blueprint.name != "mlp"):
        return None
    _check_is_stored(job, "label_scaling", "its labels were standardised over all of them")

    def measure() -> Array:
        shift, scale, _ = LabelScaling.measure(job.team, train.labels, model)
        return np.append(shift, scale)

    shift_and_scale = job.pooled.get("label_scaling", measure)
    scaling = LabelScaling(shift_and_scale[:-1], float(shift_and_scale[-1]), model)
    size = max(scaling.scale, float(np.abs(scaling.shift).max()))
    is_usual = USUAL_SIZES[0] <= size <= USUAL_SIZES[1]
    if not wanted and options.step_size is not None:  # the user's own step is meant for the labels as they are
        if not is_usual:
            job.reporter.remark(f"the labels are about {size:.2g} in size; --scale-labels may train much better")
        return None
    if not (is_usual or options.scale_labels or job.asked.model == "auto"):
        job.reporter.remark(f"the labels are about {size:.2g} in size, so they are standardised for training")
    return scaling


def _mean_counts(team: Team, train: Samples) -> Array:
    """Of each output, and never 0."""
    counts = train.labels.reshape(len(train.labels), -1)
    own_totals = train.tags.weights_or_ones(len(counts)) @ counts
    negatives, rows, *totals = team.sum([(counts < 0).sum(), len(counts), *own_totals], DOING)
    if negatives:  # Raw rows have been checked as they were read.
        message = f"--model poisson needs counts, but {negatives:,.0f} labels are negative. Use --model least-squares."
        raise team.agreed(InputError(message))
    return np.where(totals, totals, 1) / rows


def _check_is_stored(job: Job, name: str, cause: str) -> None:
    """For what the checksums do not cover, and would change the model's meaning or its loss."""
    if job.absent and name not in job.pooled:
        raise job.team.agreed(resume.needs_all_agents(job.options, cause))


def _with_class_weights(job: Job, model: Objective, train: Samples, classes: int) -> Objective:
    """Balanced weights are scikit-learn's: each class that has rows gets the same total, and the mean weight is 1."""
    if not classes or (isinstance(model, BuiltIn) and not model.classifies):
        raise job.team.agreed(InputError("--class-weight needs classes, but the labels are values. Leave it out."))
    if not isinstance(model, BuiltIn):
        raise job.team.agreed(InputError("--class-weight is for the built-in models. Weigh the classes in your loss."))
    if job.options.class_weight == "balanced":
        _check_is_stored(job, "class_counts", "its classes are weighted by how many of them each has")
        counts = job.pooled.get(
            "class_counts", lambda: class_counts(job.team, train.labels, classes, train.tags.weights)
        )
        return model.with_class_weights(counts.sum() / np.count_nonzero(counts) / np.where(counts > 0, counts, 1))
    weights = np.array(str(job.options.class_weight).split(","), float)
    if len(weights) != classes:
        message = f"--class-weight needs a weight for each of the {classes} classes, and has {len(weights)}."
        raise job.team.agreed(InputError(message))
    return model.with_class_weights(weights)


def _penalty(job: Job, model: Objective) -> Penalty:
    options = job.options
    if options.penalise_intercept:
        return Penalty(options.reg, options.l2)
    intercepts = model.intercepts()
    if intercepts is None:
        message = "--no-penalise-intercept needs to know the bias terms. Give the model an attribute `shapes`."
        raise job.team.agreed(InputError(message))
    return Penalty(options.reg, options.l2, covered=~intercepts)


def all_checksums(team: Team, own: list[int], own_checksums: list[int]) -> dict[int, int]:
    """Every present agent's checksum, by its number and in that order, from those of each rank's `own` agents."""
    return dict(sorted(team.gather_joined(list(zip(own, own_checksums, strict=True)), tuple[int, int], DOING)))


def _check_same_size(team: Team, parameters: int) -> None:
    lengths = team.gather(parameters, int, DOING)
    if min(lengths) != max(lengths):
        raise team.agreed(InputError(f"the ranks' models differ in size: from {min(lengths)} to {max(lengths)}."))


def _feature_size(team: Team, samples: Samples) -> float:
    """Their root mean square, as a power of two, which the order of a sum does not change."""
    rows = samples.rows
    values = stored_values(rows).reshape(-1)
    squares, count = team.sum([float(values @ values), math.prod(rows.shape)], "measuring the features")
    if not 0 < squares < math.inf:
        return 1.0
    return 2.0 ** round(math.log2(squares / count) / 2)


def _units(job: Job, model: Objective, train: Samples, schema: Schema) -> Array | None:
    """The parameters' natural sizes, if the features' size is unusual."""
    if model.reads_rows:
        return None
    size = job.pooled.get("feature_size", lambda: _feature_size(job.team, train))
    smallest, largest = USUAL_SIZES
    if smallest <= size <= largest or model.takes_indices:
        return None
    if schema.scaling == "none" and not is_sparse(train.rows):
        job.reporter.remark(f"the features are about {size:.2g} in size; --scale standard may train much faster")
    return model.units(size)


def _has_like_shards(job: Job, agents: int) -> bool:
    """They are if this job deals them out at random from one pool."""
    one_pool = not job.request.own_data
    if job.request.arrays and job.team.size == 1:
        rows, _ = job.request.arrays
        has_one_for_each = isinstance(rows, list | tuple) and not is_list_of_items(job.request.arguments, job.options)
        one_pool = not has_one_for_each
    return agents == 1 or (one_pool and job.options.partition == "random")
