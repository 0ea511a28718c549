"""How an option is declared, and how a value is checked against its declaration."""

import math
import os
from collections.abc import Callable
from dataclasses import Field, field
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..errors import InputError


class Range(NamedTuple):
    """The numbers that an option takes: in words for its error message, and as a test."""

    words: str
    holds: Callable[[float], bool]


POSITIVE = Range("above 0", lambda value: value > 0)
NOT_NEGATIVE = Range("0 or more", lambda value: value >= 0)
BELOW_ONE = Range("at least 0 and below 1", lambda value: 0 <= value < 1)
PROBABILITY = Range("above 0 and at most 1", lambda value: 0 < value <= 1)

# For each kind of option, the values that convert to it, and what an error message calls them.
_KINDS: dict[type, tuple[type, str]] = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
    bool: (bool, "true or false"),
}


def option(default: Any, kind: type, text: str, allowed: Range | tuple[Any, ...] | None = None, **more: Any) -> Any:
    """Declare an option as a dataclass field. `text` is its help, and the kind `tuple` lets it be given many times.

    `more` may hold:
        group    a section of --help, which starts at this option
        metavar  what --help shows for the value of a repeatable option
        free     True if it may change on --resume
        field    True if it goes to the method's field of that name
        check    a function that returns the value as it is stored, in place of the usual checks
    """
    return field(default=default, metadata={"kind": kind, "help": text, "allowed": allowed, **more})


def flag(name: str) -> str:
    """How the command line spells an option: --step-size for step_size."""
    return "--" + name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    """The values of a repeatable option, for which a single one needs no list."""
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def checked(spec: Field[Any], value: Any) -> Any:
    """The value as the option stores it. One that the option does not take is refused."""
    if value is None and spec.default is None:
        return None
    if "check" in spec.metadata:
        return spec.metadata["check"](value)
    if spec.metadata["kind"] is tuple:
        return tuple(str(item) for item in as_list(value))
    value = _converted(spec, value)
    _check_allowed(spec, value)
    return value


def _converted(spec: Field[Any], value: Any) -> Any:
    kind = spec.metadata["kind"]
    is_column_number = spec.name == "label" and type(value) is int
    if isinstance(value, os.PathLike) or is_column_number:
        value = str(value)
    accepted, words = _KINDS[kind]
    is_stray_bool = isinstance(value, bool) and kind is not bool  # Python counts True as a number
    if not isinstance(value, accepted) or is_stray_bool or value == "":
        raise InputError(f"{flag(spec.name)} must be {words}, not {value!r}.")
    return kind(value)


def _check_allowed(spec: Field[Any], value: Any) -> None:
    allowed = spec.metadata["allowed"]
    if isinstance(allowed, Range):
        if not (math.isfinite(value) and allowed.holds(value)):
            raise InputError(f"{flag(spec.name)} must be a finite number {allowed.words}, not {value}.")
    elif allowed and value not in allowed:
        raise InputError(f"{flag(spec.name)} must be one of {', '.join(map(str, allowed))}, not {value!r}.")
