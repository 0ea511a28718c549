"""Options from TOML files."""

import codecs
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from .errors import InputError
from .options import Options, flag
from .options.numbers import whole_number


def suggestion(word: str, known: Collection[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or nothing if none is near."""
    import difflib

    matches = difflib.get_close_matches(word, list(known), n=1)
    if not matches:
        return ""
    return f" (did you mean {matches[0]}?)"


def _decode(content: bytes) -> str:
    """TOML is UTF-8, but Windows tools add a byte order mark or write UTF-16, and both are easy to recognise."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    return content.decode("utf-8-sig")


def read_toml(path: str) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(_decode(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8, which TOML requires. Save it in that encoding.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def option_values(path: str, table: dict[str, Any]) -> dict[str, Any]:
    """A TOML table as arguments of `Options`.

    Keys are the options' names, with dashes or underscores. As on the command line, `no-NAME` negates a switch.
    """
    known = {spec.name: spec.metadata for spec in fields(Options)}
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name.startswith("no_") and name.removeprefix("no_") in known and isinstance(value, bool):
            name = name.removeprefix("no_")
            value = not value
        if name not in known:
            raise InputError(f"{path}: there is no option {key!r}{suggestion(name.lower(), known)}.")
        if name in values:
            raise InputError(f"{path} sets {flag(name)} twice.")
        if known[name]["kind"] is int:  # what is no whole number stays, for the option's own check to refuse
            value = whole_number(value, known[name].get("bytes", False)) or value
        values[name] = value
    return values


def read_config(path: str) -> dict[str, Any]:
    """The options that a TOML file sets."""
    return option_values(path, read_toml(path))
