"""From a method's name, or a user's class or object, to its class and the values that the user gave its fields."""

import difflib
import json
from contextlib import suppress
from dataclasses import MISSING, Field, dataclass, fields, replace
from importlib import import_module
from typing import Any, NamedTuple

from .. import algorithms
from ..algorithms.base import Method, Values
from ..errors import InputError, listing
from ..importing import find
from ..method_names import BUILT_IN
from ..options import FIELD_OPTIONS, Options
from ..options.declaration import check_limit
from ..options.numbers import whole_number

# A method may take these over from the step rule and the driver, by having a field of that name.
SHARED_OPTIONS = ("momentum", "schedule", "decay_steps")


class _Accepted(NamedTuple):
    """What --set takes for a field of some type."""

    types: tuple[type, ...]
    words: str


_ACCEPTED = {
    "float": _Accepted((int, float), "a number"),
    "int": _Accepted((int,), "a whole number"),
    "bool": _Accepted((bool,), "true or false"),
}
_JSON_SPELLING = {"True": "true", "False": "false", "None": "null"}


class ChosenMethod(NamedTuple):
    """A method's class. The values of its fields are in the options."""

    kind: type[Method]
    objects: Values  # fields of a user's object that no option can hold, such as arrays

    @property
    def fields(self) -> dict[str, Field[Any]]:
        return {spec.name: spec for spec in fields(self.kind) if spec.init}


def choose_method(options: Options, passed: ChosenMethod | None) -> tuple[Options, ChosenMethod]:
    """Also moves the values of --set that are options to where they are checked as such."""
    chosen = passed or ChosenMethod(_find_class(options.algorithm), {})
    return with_values(options, set_values(options, chosen)), chosen


def built_in(name: str) -> type[Method]:
    module, _, attribute = BUILT_IN[name].partition(":")
    return getattr(import_module(f".{module}", algorithms.__name__), attribute)


def given_fields(options: Options, method: ChosenMethod) -> Values:
    """The values that the options hold for the method's fields."""
    values = {}
    for name in method.fields:
        if is_option(name) and getattr(options, name) is not None:
            values[name] = getattr(options, name)
    return values | set_values(options, method)


def with_values(options: Options, values: Values) -> Options:
    """Options that hold these fields: as options of their own where there are such, and else in --set."""
    named = {name: value for name, value in values.items() if is_option(name)}
    others = {name: value for name, value in values.items() if not is_option(name)}
    return replace(options, **named, set=others)


def is_option(name: str) -> bool:
    """Whether a method's field of this name takes the option of this name."""
    return name in FIELD_OPTIONS or name in SHARED_OPTIONS


def is_plain(value: object) -> bool:
    """Whether --set can hold it."""
    return value is None or isinstance(value, bool | int | float | str)


def has_default(spec: Field[Any]) -> bool:
    if spec.default_factory is not MISSING:
        return True
    if spec.default is MISSING:
        return False
    if spec.name not in FIELD_OPTIONS or spec.default is False:
        return True
    # The fields of `Method` itself, and others that are options, stand at 0 when they have none.
    return bool(spec.default)


def _find_class(name: str) -> type[Method]:
    if name in BUILT_IN:
        return built_in(name)
    try:
        found = find(name)
    except Exception as error:
        raise InputError(f"--algorithm {name}: loading it failed with {type(error).__name__}: {error}") from error
    return checked_class(f"--algorithm {name}", found)


def checked_class(name: str, kind: object) -> type[Method]:
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"{name} is not a subclass of destress_mpi.Method.")
    for needed in ("init", "step"):
        if getattr(kind, needed) is getattr(Method, needed):
            raise InputError(f"{name} has no {needed}. A method needs init(agent, x) and step(agent, state).")
    if "__dataclass_fields__" in vars(kind):
        return kind
    # Without the decorator, its annotated attributes would silently be no fields.
    return dataclass(frozen=True, kw_only=True)(kind)


def set_values(options: Options, method: ChosenMethod) -> Values:
    """The values of --set."""
    values = {}
    for setting in options.set:
        name, _, text = setting.partition("=")
        if name not in method.fields:
            message = f"--set {name}: {options.algorithm} has no such field. It has {listing(method.fields, 20)}."
            for match in difflib.get_close_matches(name, method.fields, 1):
                message += f" Did you mean {match}?"
            raise InputError(message)
        values[name] = _parsed(method.fields[name], text)
    return values


def _parsed(spec: Field[Any], text: str) -> Any:
    """The text as a value of the field's declared type, which may itself be written as text."""
    declared = str(getattr(spec.type, "__name__", spec.type))
    if declared == "str":
        return text
    value = _literal(text)
    if declared in ("int", "int | None") and whole_number(text) is not None:
        value = whole_number(text)
    check_limit(f"--set {spec.name}", spec, value)
    if declared in _ACCEPTED and type(value) not in _ACCEPTED[declared].types:
        raise InputError(f"--set {spec.name} must be {_ACCEPTED[declared].words}, not {text!r}.")
    if declared == "float":
        return float(value)
    if declared == "tuple":
        return tuple(value)
    return value


def _literal(text: str) -> Any:
    """JSON, or else a number as Python writes it, or else the text itself."""
    with suppress(ValueError):
        return json.loads(_JSON_SPELLING.get(text, text))
    with suppress(ValueError):
        return float(text)
    return text
