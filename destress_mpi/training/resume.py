"""Checking that a resumed job is the run that it claims to continue."""

from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

from ..errors import InputError
from ..options import BUDGETS, Options, flag

FREE = frozenset(spec.name for spec in fields(Options) if spec.metadata.get("free"))


def _refuse(folder: str | None, difference: str) -> InputError:
    return InputError(
        f"cannot resume {folder}: {difference}. Put it back as it was, or start a new run from this one's model "
        f"with --init {folder} and another --out."
    )


def _shown(value: Any) -> str:
    return "not set" if value in (None, ()) else str(value)


def inherit(
    options: Options, given: Collection[str], record: dict[str, Any], agents: int
) -> tuple[Options, Options | None]:
    """The run's options as asked and as resolved, with the changes that are allowed.

    What is not `given` keeps its recorded value. A new budget replaces all the old ones.
    """
    if record["agents"] != agents:
        raise _refuse(options.out, f"it ran on {record['agents']} ranks, and this job has {agents}")
    asked = Options(**record["asked"])
    resolved = record["resolved"] and Options(**record["resolved"])
    changed = [
        f"{flag(name)} was {_shown(getattr(resolved or asked, name))} and is now {_shown(getattr(options, name))}"
        for name in sorted(set(given) - FREE)
        if getattr(options, name) not in (getattr(asked, name), getattr(resolved or asked, name))
    ]
    if changed:
        raise _refuse(options.out, "; ".join(changed))
    names = FREE & set(given) | (set(BUDGETS) if any(getattr(options, name) for name in BUDGETS) else set())
    changes = {name: getattr(options, name) for name in names}
    return replace(asked, **changes), resolved and replace(resolved, **changes)


def check_data(options: Options, recorded: list[int], checksums: list[int]) -> None:
    for rank, (old, new) in enumerate(zip(recorded, checksums, strict=True)):
        if old != new:
            raise _refuse(options.out, f"the data changed: rank {rank} has other rows in {options.data} than before")


def check_network(options: Options, recorded: dict[str, Any] | None, network: dict[str, Any] | None, kind: str) -> None:
    """`kind` is the earlier --weights. A job that was killed very early has recorded no network."""
    if not (recorded and network):
        return
    if recorded["edges"] != network["edges"]:
        edge = min(set(map(tuple, recorded["edges"])) ^ set(map(tuple, network["edges"])))
        raise _refuse(options.out, f"the graph (--topology) changed, for one between ranks {edge[0]} and {edge[1]}")
    if recorded["weights"] != network["weights"] or (options.weights == "fdla") != (kind == "fdla"):
        raise _refuse(options.out, f"the weights changed: --weights was {kind}, and {options.weights} now gives others")
