"""The saved model's parameters, as this run's model needs them."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...data.feature_map import FeatureMap
from ...data.labels import class_vocabulary
from ...data.vocabulary import NOT_FOUND
from ...errors import InputError, listing
from ...models.adapting import adapted
from ...models.catalogue import BUILT_IN, LINEAR_CLASSIFIERS, Blueprint
from ...models.module_record import ModuleRecord
from ...progress import Reporter
from ...storage.saved_model import SavedModel
from ...training.problem import Problem


def saved_vector(path: str, problem: Problem, reporter: Reporter) -> Array:
    """A saved model's parameters, and then its statistics if this run's model has any."""
    saved = SavedModel.read(Path(path))
    _check_same_kind(path, saved.blueprint, problem.blueprint)
    if saved.blueprint.name in BUILT_IN:
        return _built_in_vector(path, saved, problem, reporter).astype(problem.start.dtype)
    _check_users_model(path, saved, problem)
    moved = _moved_classes(_class_numbers(saved.module), _class_numbers(problem.loss.model.record))
    if moved:
        reporter.remark(f"the model in {path} has its outputs for other classes: {listing(moved, 4)}")
    statistics = problem.loss.model.statistics
    if statistics is None:
        return saved.x.astype(problem.start.dtype)
    if saved.statistics is not None:
        statistics = saved.statistics
    return np.append(saved.x, statistics).astype(float)


def _check_same_kind(path: str, old: Blueprint, new: Blueprint) -> None:
    if old.name != new.name and not {old.name, new.name} <= set(LINEAR_CLASSIFIERS):
        raise InputError(f"--init {path} is a {old.name} model, but this run's is a {new.name} model. Match --model.")
    if old.name == "mlp" and (old.hidden, old.nonlinearity) != (new.hidden, new.nonlinearity):
        raise InputError(
            f"--init {path} has {old.hidden} {old.nonlinearity} units. "
            f"Use --hidden {old.hidden} --nonlinearity {old.nonlinearity}."
        )


def _built_in_vector(path: str, saved: SavedModel, problem: Problem, reporter: Reporter) -> Array:
    old = saved.blueprint
    new = problem.blueprint
    if old.intercept and not new.intercept:
        raise InputError(f"--init {path} has intercepts. Leave out --no-intercept.")
    if old.outputs != new.outputs:
        raise InputError(f"--init {path} predicts {old.outputs} labels for a row, but this data has {new.outputs}.")
    features = FeatureMap.between(saved.schema, problem.schema, f"--init {path}")
    reporter.remark_all(features.notes)
    if features.added:
        reporter.remark(f"new since {path}, and starting at the weight 0: {listing(features.added, 5)}")
    return adapted(saved.x, old, new, features, _class_places(path, saved, problem, reporter))


def _class_places(path: str, saved: SavedModel, problem: Problem, reporter: Reporter) -> Array | None:
    """Of this run's classes among the saved ones; None for a regression."""
    old = saved.schema.classes if saved.blueprint.built_in().classifies else None
    new = problem.schema.classes if problem.loss.model.classifies else None
    if not (old or new):
        return None
    if not (old and new):
        task = "classification" if old else "regression"
        raise InputError(f"--init {path} was trained for {task}, and this run is not. Check the labels, and --task.")
    places = class_vocabulary(old).positions(new)
    known = places[places != NOT_FOUND].tolist()
    if len(set(known)) < max(len(known), 1):
        raise InputError(
            f"--init {path} was trained on other classes than this data has: {listing(old)} against {listing(new)}."
        )
    added = [name for name, place in zip(new, places, strict=True) if place == NOT_FOUND]
    lost = [name for place, name in enumerate(old) if place not in known]
    if added:
        start = "as unlikely" if problem.blueprint.intercept else "at the mean of the others' weights"
        reporter.remark(f"new since {path}, and starting {start}: the classes {listing(added)}")
    if lost:
        reporter.remark(f"this data lacks the classes {listing(lost)} of {path}, so the model forgets them")
    return places


def _check_users_model(path: str, saved: SavedModel, problem: Problem) -> None:
    module = problem.loss.model.record
    if len(saved.x) != len(problem.start):
        remedy = "Build the model as it was."
        if saved.module and module:
            remedy = (
                "To change what is frozen, write the run into the module with TorchModel(module).load(run) instead."
            )
        raise InputError(
            f"--init {path} trained {len(saved.x):,} parameters, and this model has {len(problem.start):,} to train. "
            + remedy
        )
    old_numbers = _class_numbers(saved.module)
    are_named_alike = old_numbers and old_numbers == _class_numbers(module)
    if saved.schema.classes != problem.schema.classes and not are_named_alike:
        raise InputError(
            f"--init {path} was trained on other classes than this data has, and only a built-in model can be adapted."
        )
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
