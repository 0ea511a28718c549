"""The point that all agents start from."""

import math
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..data.feature_order import feature_order
from ..data.schema import Schema
from ..errors import InputError, listing
from ..models.module_record import ModuleRecord
from ..models.reordering import with_features_in_order
from ..progress import Reporter
from ..runtime.team import Team
from ..storage.saved_model import SavedModel
from ..training.ledger import Ledger
from ..training.problem import Problem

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
            return _saved_vector(saved_model, problem, reporter)
        return x if statistics is None else np.append(x, statistics)

    vector = team.each(DOING, own_vector)
    rows = vector[None] if len(network.agents) == 1 else np.tile(vector, (len(network.agents), 1))
    ranks_differ = len(set(team.gather(zlib.crc32(vector.data), int, DOING))) > 1
    if ranks_differ or (saved_model and network.agent_count > 1):
        rows = ledger.exact.hand_on(rows)
    if statistics is not None:
        problem.loss.statistics = list(rows[:, len(x) :])
    return np.ascontiguousarray(rows[:, : len(x)], x.dtype)


def _saved_vector(path: str, problem: Problem, reporter: Reporter) -> Array:
    """A saved model's parameters, and then its statistics if this run's model has any."""
    saved = SavedModel.read(Path(path))
    _check_fits(path, saved, problem)
    moved = _moved_classes(_class_numbers(saved.module), _class_numbers(problem.loss.model.record))
    if moved:
        reporter.remark(f"the model in {path} has its outputs for other classes: {listing(moved, 4)}")
    saved = _in_feature_order(path, saved, problem, reporter)
    if not math.isclose(_total_scale(saved.schema), _total_scale(problem.schema)):
        reporter.remark(f"the model in {path} was trained on features that were scaled otherwise")
    statistics = problem.loss.model.statistics
    if statistics is None:
        return saved.x.astype(problem.start.dtype)
    if saved.statistics is not None:
        statistics = saved.statistics
    return np.append(saved.x, statistics).astype(float)


def _check_fits(path: str, saved: SavedModel, problem: Problem) -> None:
    old = saved.blueprint
    new = problem.blueprint
    module = problem.loss.model.record
    if saved.module and module and len(saved.x) != len(problem.start):
        raise InputError(
            f"--init {path} trained {len(saved.x):,} parameters, and this module has {len(problem.start):,} to train. "
            "To change what is frozen, write the run into the module with TorchModel(module).load(run) instead."
        )
    if len(saved.x) != len(problem.start) or old.name != new.name or old.features != new.features:
        raise InputError(
            f"--init {path} is a {old.name} model with {len(saved.x):,} parameters for {old.features} features, but "
            f"this run's is a {new.name} model with {len(problem.start):,} for {new.features}. "
            "Match --model and --hidden."
        )
    if old.name == "mlp" and old.nonlinearity != new.nonlinearity:
        raise InputError(f"--init {path} has {old.nonlinearity} units. Use --nonlinearity {old.nonlinearity}.")
    old_numbers = _class_numbers(saved.module)
    are_named_alike = old_numbers and old_numbers == _class_numbers(module)
    if saved.schema.classes != problem.schema.classes and not are_named_alike:
        raise InputError(f"--init {path} was trained on other classes than this data has.")
    if saved.module and module:
        different = saved.module.differences(module.fixed)
        if different:
            raise InputError(f"--init {path} was trained with other frozen weights or layers in eval(): {different}.")
    statistics = problem.loss.model.statistics
    if statistics is not None and saved.statistics is not None and len(statistics) != len(saved.statistics):
        raise InputError(
            f"--init {path} has running statistics for other layers than this module trains. Write it into the module "
            "with TorchModel(module).load(run) instead."
        )


def _class_numbers(module: ModuleRecord | None) -> dict[str, int]:
    return (module.class_numbers or {}) if module else {}


def _moved_classes(old: dict[str, int], new: dict[str, int]) -> list[str]:
    old_names = {number: name for name, number in old.items()}
    return [
        f"{number} was {old_names[number]!r} and is {name!r}"
        for name, number in new.items()
        if old_names.get(number, name) != name
    ]


def _in_feature_order(path: str, saved: SavedModel, problem: Problem, reporter: Reporter) -> SavedModel:
    """The saved model, with its parameters rearranged for the order of this run's columns and categories."""
    order, notes = feature_order(saved.schema, problem.schema, f"--init {path}")
    reporter.remark_all(notes)
    if order == sorted(order):
        return saved
    x = with_features_in_order(problem.loss.model, saved.x, order)
    if x is None:
        raise InputError(
            f"--init {path} has this data's features in another order, and only a built-in model can be rearranged. "
            f"Give the columns as it had them: {listing([*saved.schema.numeric, *saved.schema.categories])}."
        )
    return replace(saved, x=x)


def _total_scale(schema: Schema) -> float:
    return 0.0 if schema.scale is None else float(np.sum(schema.scale))
