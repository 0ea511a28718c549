"""From the declarations in `options` to flags."""

import argparse
from collections.abc import Collection
from dataclasses import Field, fields
from typing import Any, NoReturn

from ..config import suggestion
from ..errors import InputError
from ..options import Options, Reading, flag
from ..options.declaration import as_whole_number
from ..options.numbers import whole_number

UNRECOGNIZED = "unrecognized arguments: "  # how argparse begins that message


class Parser(argparse.ArgumentParser):
    """A parser whose errors are InputErrors, and which suggests the right spelling of an unknown flag."""

    def __init__(self, command: str, description: str | None, **more: Any) -> None:
        super().__init__(f"destress-mpi {command}".strip(), description=description, allow_abbrev=False, **more)

    def error(self, message: str) -> NoReturn:
        if message.startswith(UNRECOGNIZED):
            first_word = message.removeprefix(UNRECOGNIZED).split()[0]
            unknown_flag, _, _ = first_word.partition("=")
            message += suggestion(unknown_flag, self._option_string_actions)
        raise InputError(f"{message}. See `{self.prog} --help`.")


def count(text: str) -> int:
    """The type of a subcommand's own flag that takes a whole number."""
    number = whole_number(text)
    if number is None:
        raise argparse.ArgumentTypeError(f"must be a whole number, not {text!r}")
    return number


def add_options(parser: Parser, names: Collection[str] | None = None, shown: Collection[str] | None = None) -> None:
    """Add these options, or all in their groups. --help lists those that are `shown`, or else all.

    Those not given stay out of the parsed namespace.
    """
    specs = sorted(fields(Options), key=lambda spec: hasattr(Reading, spec.name))  # raw files come last
    section: argparse._ActionsContainer = parser
    for spec in specs:
        if names is None and "group" in spec.metadata:
            section = parser.add_argument_group(spec.metadata["group"])
        if names is None or spec.name in names:
            text = _help(spec) if shown is None or spec.name in shown else argparse.SUPPRESS
            section.add_argument(flag(spec.name), default=argparse.SUPPRESS, help=text, **_syntax(spec))


def _help(spec: Field[Any]) -> str:
    text = spec.metadata["help"]
    if spec.default in (None, (), False):
        return text
    return f"{text} (default: {spec.default})"


def _syntax(spec: Field[Any]) -> dict[str, Any]:
    """How the option is written on the command line, as arguments of `add_argument`."""
    kind = spec.metadata["kind"]
    allowed = spec.metadata["allowed"]
    if kind is bool and spec.default is False:
        return {"action": "store_true"}
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    if kind is tuple:
        return {"action": "append", "metavar": spec.metadata.get("metavar", "COLUMN")}
    metavar = {int: "N", float: "X"}.get(kind, "TEXT")
    if type(allowed) is tuple:  # a list of choices, and not a range, which is a named tuple
        metavar = "{" + "|".join(map(str, allowed)) + "}"
    return {"type": str if kind is int else kind, "metavar": metavar}


def given_options(namespace: argparse.Namespace) -> dict[str, Any]:
    """The options that were on the command line, by their names in `Options`."""
    given = {}
    for spec in fields(Options):
        if hasattr(namespace, spec.name):
            value = getattr(namespace, spec.name)
            given[spec.name] = as_whole_number(spec, value) if spec.metadata["kind"] is int else value
    return given
