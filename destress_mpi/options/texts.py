"""The checks of options whose text has a form of its own. Each returns the value as it is stored."""

import json
import math
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import InputError
from ..importing import is_reference
from ..method_names import BUILT_IN
from .declaration import as_list


def checked_algorithm(value: object) -> str:
    """A built-in name, or the form of a reference to a class. Nothing is imported yet."""
    if not isinstance(value, str) or not (value in BUILT_IN or is_reference(value)):
        raise InputError(f"--algorithm must be package.module:Class or one of {', '.join(BUILT_IN)}, not {value!r}.")
    return value


def checked_settings(value: object) -> tuple[str, ...]:
    """Sorted `name=value` texts, from such texts or a mapping. The last value for a name counts."""
    if isinstance(value, Mapping):
        value = [f"{name}={_as_text(item)}" for name, item in value.items()]
    settings = {}
    for text in as_list(value):
        match = re.fullmatch(r"\s*(?P<name>[A-Za-z_][\w-]*)\s*=(?P<value>.*)", str(text), re.DOTALL)
        if not match:
            raise InputError(f"--set must be name=value, not {text!r}.")
        name = match["name"].replace("-", "_")
        settings[name] = match["value"].strip()
    return tuple(f"{name}={text}" for name, text in sorted(settings.items()))


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, default=float)  # JSON does not know numpy's numbers


def checked_adapt(value: object) -> str:
    """A list with commas, such as step,rounds."""
    if not isinstance(value, str) or not set(value.split(",")) <= {"step", "rounds", "rule", "batch"}:
        raise InputError(f"--adapt must be step, rounds, rule or batch, or a list with commas, not {value!r}.")
    return value


def _items(value: Any) -> list[str]:
    items = [value]
    if isinstance(value, str):
        items = value.split(",")
    elif isinstance(value, Iterable):
        items = list(value)
    return [str(item).strip() for item in items]


def agent_numbers(value: Any) -> list[int]:
    """The agents that a value of --absent names, ascending. It is a text with commas, a number or several."""
    if value is None or (isinstance(value, str) and value.strip() == "none"):
        return []
    texts = _items(value)
    if not all(re.fullmatch(r"[0-9]{1,9}", text) for text in texts):
        raise InputError(f"--absent must be none, or agents' numbers such as 2,5; not {value!r}.")
    return sorted(set(map(int, texts)))


def is_site_name(text: str) -> bool:
    return text != "none" and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", text))


def checked_absent(value: Any) -> str:
    """Ascending numbers with commas, or the word none. The names of sites stay, for their cards to number."""
    items = _items(value)
    if any(map(is_site_name, items)):
        return ",".join(items)
    return ",".join(map(str, agent_numbers(value))) or "none"


def checked_class_weight(value: object) -> str:
    """The word balanced, or a list of weights with commas."""
    if not isinstance(value, str) or not (value == "balanced" or all(map(_is_weight, value.split(",")))):
        raise InputError(f"--class-weight must be balanced, or numbers above 0 such as '1,5'; not {value!r}.")
    return value


def _is_weight(text: str) -> bool:
    try:
        return 0 < float(text) < math.inf
    except ValueError:
        return False


def checked_compression(value: Any) -> int | str:
    """A number of bits, or the text top:F or random:F."""
    text = str(value)
    if text in ("16", "8", "4", "2"):
        return int(value)
    match = re.fullmatch(r"(top|random):(?P<share>(\d+\.?\d*|\.\d+)(e-\d+)?)", text)
    if not match or not 0 < float(match["share"]) <= 1:
        raise InputError(
            f"--compress must be 16, 8, 4, 2, top:F or random:F, with F above 0 and at most 1; not {value!r}."
        )
    return text


def in_words(value: object) -> str:
    """An option's value, for a message."""
    if value is None or value == ():
        return "not set"
    if isinstance(value, bool):
        return "on" if value else "off"
    return shlex.join(value) if isinstance(value, tuple) else str(value)
