"""Holding a user's method to its side of the bargain, with errors that say what it did wrong and where."""

import traceback
from collections.abc import Iterable
from numbers import Number
from typing import Any, Literal, Protocol, Self

import numpy as np

from ..algorithms.base import Agent, Method
from ..arrays import Array
from ..errors import InputError, JobError
from ..runtime.team import Team

_PACKAGE = __name__.partition(".")[0] + "."


class State(Protocol):
    """A method's state: any NamedTuple of arrays and numbers that has an `x`."""

    x: Array
    _fields: tuple[str, ...]

    def _asdict(self) -> dict[str, Any]: ...

    def _make(self, values: Iterable[Any]) -> Self: ...

    def _replace(self, **changes: Any) -> Self: ...


def point_of_last_pass(state: State) -> Array:
    """Where the method made its last full pass, if it says so, and else its iterate."""
    anchor = getattr(state, "anchor", None)
    return state.x if anchor is None else anchor


class MistakeError(Exception):
    """A call on the agent that cannot be right."""


def is_user_method(method: Method) -> bool:
    """Whether the method is a user's, and not built in."""
    return not type(method).__module__.startswith(_PACKAGE)


def described(value: object) -> str:
    """What a value is, for a message."""
    if isinstance(value, np.ndarray):
        return f"the shape {value.shape}"
    return f"a {type(value).__name__}"


def call(team: Team, method: Method, name: Literal["init", "step"], agent: Agent, argument: Any) -> State:
    """Call `init` with x, or `step` with a state. A user's method gets copies, which it may change in place."""
    function = getattr(method, name)
    if not is_user_method(method):
        return function(agent, argument)
    if name == "init":
        x = argument
        fields = None
        copied = x.copy()
    else:
        x = argument.x
        fields = argument._fields
        copied = argument._make(value.copy() if isinstance(value, np.ndarray) else value for value in argument)
    try:
        state = function(agent, copied)
        _check_state(state, x.shape, fields)
    except JobError:
        raise
    except Exception as error:
        raise team.agreed_if_common(blame(f"{type(method).__name__}.{name}", error)) from error
    return state._replace(x=state.x.astype(x.dtype, copy=False))


def _check_state(state: State, shape: tuple[int, ...], fields: tuple[str, ...] | None) -> None:
    """`shape` is the iterate's, and `fields` are those of the state before, if there was one."""
    if "x" not in getattr(state, "_fields", ()):
        raise MistakeError(f"it must return a NamedTuple that has an x, but returned {described(state)}")
    if fields is not None and state._fields != fields:
        raise MistakeError(f"it returned the fields {state._fields}, but init returned {fields}")
    for name, value in state._asdict().items():
        is_like_x = name == "x" or (name in ("tracker", "anchor") and value is not None)
        if is_like_x and getattr(value, "shape", None) != shape:
            raise MistakeError(f"state.{name} has {described(value)}, but needs {shape}: agents by parameters")
        is_numeric_array = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
        if not (is_numeric_array or value is None or isinstance(value, Number)):
            raise MistakeError(f"state.{name} is a {type(value).__name__}, but a state holds only arrays and numbers")


def blame(what: str, error: Exception) -> InputError:
    """An error for the user, which names the first line of theirs that led to this one."""
    line = _first_user_line(error)
    if isinstance(error, NotImplementedError) and not line:
        return InputError(f"{what} is missing. A method needs init(agent, x) and step(agent, state).")
    where = f" ({line})" if line else ""
    cause = str(error)
    if not isinstance(error, MistakeError):
        cause = f"{type(error).__name__}: {cause}"
    one_line = " ".join(cause.split()).rstrip(".")
    return InputError(f"{what}{where}: {one_line}.")


def _first_user_line(error: Exception) -> str | None:
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not frame.f_globals.get("__name__", "").startswith((_PACKAGE, "torch.")):
            return f"{frame.f_code.co_filename}, line {line}"
    return None
