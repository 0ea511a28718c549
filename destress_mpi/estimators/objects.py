"""Labels and groups that are objects, such as dates or intervals, on their way to other ranks.

No object travels, only its description. The receiver builds it again with the class of a value of its own.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

_PLAIN = bool | int | float | str | bytes


@dataclass(frozen=True)
class Described:
    """A value as a message can hold it."""

    content: Any  # a number or a text as it is, and else the object's `str`
    kind: str | None = None  # the name of an object's class
    shown: str = ""  # its `repr`
    parts: "tuple[Described, ...]" = ()  # of a tuple or an interval

    def __str__(self) -> str:
        return str(self.content)


def describe(value: Any) -> Described:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, _PLAIN):
        return Described(value)
    return Described(str(value), type(value).__name__, repr(value), tuple(map(describe, _parts(value))))


def _parts(value: Any) -> tuple[Any, ...]:
    if hasattr(value, "closed_left"):  # an interval of pandas
        return value.left, value.right, value.closed
    return value if isinstance(value, tuple) else ()


def _built_like(example: Any, described: Described) -> Any:
    if described.kind is None:
        return described.content
    kind = type(example)
    if kind.__name__ != described.kind:
        raise TypeError(described.kind)
    parts = [_built_like(*pair) for pair in zip(_parts(example), described.parts, strict=True)]
    if parts:
        return tuple(parts) if kind is tuple else kind(*parts)
    try:
        value = kind(described.content)
    except TypeError:  # Python's own dates and times take no text.
        value = kind.fromisoformat(described.content)
    if str(value) != described.content:
        raise ValueError(described.content)
    return value


def restore(values: list[Described], own: Array) -> list[Any]:
    """Another rank's values, in the classes of this rank's `own`. One that cannot be built stays `Described`."""
    known = {describe(value): value for value in own.tolist()}
    example = own.item(0)
    restored = []
    for described in values:
        value = known.get(described, described)
        if value is described:
            with suppress(Exception):  # a class of the user's may raise any
                value = _built_like(example, described)
        restored.append(value)
    return restored
