"""How an option is declared, and how a value is checked against its declaration."""

import os
import sys
from collections.abc import Callable
from dataclasses import Field, field
from numbers import Real
from typing import Any, NamedTuple

from ..errors import InputError
from .numbers import whole_number


class Range(NamedTuple):
    """The numbers that an option takes: in words for its error message, and as a test."""

    words: str
    holds: Callable[[float], bool]


class Recorded(int):
    """A count that a stored run began with before it had a limit. The run goes on with it."""


POSITIVE = Range("above 0", lambda value: value > 0)
NOT_NEGATIVE = Range("0 or more", lambda value: value >= 0)
BELOW_ONE = Range("at least 0 and below 1", lambda value: 0 <= value < 1)
PROBABILITY = Range("above 0 and at most 1", lambda value: 0 < value <= 1)

# For each kind of option but whole numbers, the values that convert to it, and what an error message calls them.
_KINDS: dict[type, tuple[type, str]] = {
    float: (Real, "a number"),
    str: (str, "text"),
    bool: (bool, "true or false"),
}


def option(default: Any, kind: type, text: str, allowed: Range | tuple[Any, ...] | None = None, **more: Any) -> Any:
    """Declare an option as a dataclass field. `text` is its help, and the kind `tuple` lets it be given many times.

    `more` may hold:
        group    a section of --help, which starts at this option
        metavar  what --help shows for the value of a repeatable option
        most     the limit of a count that starts work or processes; a budget only says when to stop, and has none
        bytes    True if a whole number may have a unit such as MB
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
    if isinstance(value, Recorded):
        return value
    if "check" in spec.metadata:
        return spec.metadata["check"](value)
    if spec.metadata["kind"] is tuple:
        return tuple(str(item) for item in as_list(value))
    value = _converted(spec, value)
    _check_allowed(spec, value)
    check_limit(flag(spec.name), spec, value)
    return value


def check_limit(name: str, spec: Field[Any], value: Any) -> None:
    """For an option, or a method's own field, which the user knows by this name."""
    if is_past_limit(spec, value):
        raise InputError(f"{name} is {value:,}; the limit is {spec.metadata['most']:,}. Lower it.")


def is_past_limit(spec: Field[Any], value: Any) -> bool:
    return "most" in spec.metadata and isinstance(value, int) and value > spec.metadata["most"]


def as_whole_number(spec: Field[Any], value: Any) -> int:
    in_bytes = spec.metadata.get("bytes", False)
    number = whole_number(value, in_bytes)
    if number is None:
        examples = "2500000, 2.5e6, 2.5MB or 2MiB (B for bytes, as b would be bits)" if in_bytes else "20, 2e4 or 20k"
        raise InputError(f"{flag(spec.name)} must be a whole number, such as {examples}; not {value!r}.")
    return number


def _converted(spec: Field[Any], value: Any) -> Any:
    kind = spec.metadata["kind"]
    if kind is int:
        return as_whole_number(spec, value)
    is_column_number = spec.name in ("label", "subject", "row_weight") and type(value) is int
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
        is_finite = abs(value) <= sys.float_info.max  # math.isfinite would fail on a huge whole number
        if not (is_finite and allowed.holds(value)):
            raise InputError(f"{flag(spec.name)} must be a finite number {allowed.words}, not {value}.")
    elif allowed and value not in allowed:
        raise InputError(f"{flag(spec.name)} must be one of {', '.join(map(str, allowed))}, not {value!r}.")
