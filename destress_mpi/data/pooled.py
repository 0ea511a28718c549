"""What set-up learned from the rows of all agents, such as the classes and the scaling.

While some agents are absent, the others take it from the run folder. The model then goes on meaning what it did.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from .schema import Schema

T = TypeVar("T")


class Findings(NamedTuple):
    """What a folder holds of them, by name."""

    schemas: dict[str, Schema]
    others: dict[str, Any]  # each an array, or what JSON can hold


class Pooled:
    """Set-up's findings by name. With all agents present nothing is `stored`, and all is found anew."""

    def __init__(self, stored: Findings | None = None, is_complete: bool = True) -> None:
        self.is_complete = is_complete  # false for a run that has no such file
        self._stored: dict[str, Any] = stored.others | stored.schemas if stored else {}
        self.values = dict(self._stored)

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def stored(self, name: str) -> Any:
        """None if it is not."""
        return self._stored.get(name)

    def keep(self, name: str, value: object) -> None:
        self.values[name] = value

    def settle(self, name: str, value: object) -> None:
        """So that it is not looked for in the rows."""
        self._stored[name] = self.values[name] = value

    def get(self, name: str, find: Callable[[], T]) -> T:
        """The stored value, or else what `find` gives. All ranks go the same way, so that may be collective."""
        if name in self._stored:
            return self._stored[name]
        value = find()
        self.keep(name, value)
        return value
