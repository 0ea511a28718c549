"""The rules of --earlier-reading that hold for the graph and weight files of this process's job."""

from collections.abc import Iterator
from contextlib import contextmanager

# Shared by all threads, since the graph is built in one of its own. The innermost job's rules come last.
_RULES: list[tuple[str, ...]] = [()]


@contextmanager
def in_force(rules: tuple[str, ...]) -> Iterator[None]:
    _RULES.append(rules)
    try:
        yield
    finally:
        _RULES.pop()


def holds(rule: str) -> bool:
    return rule in _RULES[-1]
