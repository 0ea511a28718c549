"""From a model's name, or a user's object, to a `Trainable`."""

from .. import pytorch
from ..errors import InputError
from ..importing import find, is_reference
from ..models.base import Trainable
from ..models.catalogue import BUILT_IN, Blueprint
from ..models.custom import Custom


def as_trainable(model: object) -> Trainable:
    """Wrap a user's `Model` or torch module."""
    if isinstance(model, Trainable):
        return model
    return pytorch.wrapped(model) or Custom(model)


def build(blueprint: Blueprint, passed: object = None) -> Trainable:
    """The object that was passed, or else what the blueprint names: a built-in model, or package.module:factory."""
    name = blueprint.name
    if passed is not None:
        return as_trainable(passed)
    if name in BUILT_IN:
        return blueprint.built_in()
    if not is_reference(name):
        raise InputError(f"unknown --model {name!r}. Use {', '.join(['auto', *BUILT_IN])} or package.module:factory.")
    try:
        factory = find(name)
        pytorch.seed(blueprint.seed)
        model = factory(blueprint.features, blueprint.classes)
    except InputError:
        raise
    except Exception as error:
        module, _, attribute = name.partition(":")
        raise InputError(
            f"--model {name}: calling {attribute}(features, classes) from {module} failed with "
            f"{type(error).__name__}: {error}"
        ) from error
    return as_trainable(model)
