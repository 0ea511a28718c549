"""Checkpoints of earlier format versions."""

import math
import re
from typing import Any

from ...arrays import Array

_CHANNELS = ("x", "v", "tracker")  # in the order in which every method first mixed them


def upgraded_header(header: dict[str, Any]) -> dict[str, Any]:
    """A file's JSON header, as today's version would have written it."""
    version = header["format_version"]
    if version < 2:
        header = _header_from_version_1(header)
    if version < 3:
        header = _header_from_version_2(header)
    if version < 4:
        header = _header_from_version_3(header)
    return header


def upgraded_arrays(arrays: dict[str, Array], version: int) -> dict[str, Array]:
    """A file's arrays, under today's names and in today's shapes."""
    if version < 2:
        return _arrays_from_version_1(arrays)
    return arrays


def _header_from_version_3(header: dict[str, Any]) -> dict[str, Any]:
    """Global sums were not counted. Every loop made at least one."""
    shared = header["shared"]
    added = {
        "global_sums": header["outer"],
        "widest_message": 0,
        "best_progress": None,
        "monitor_centre": None,
        "learns_statistics": True,
    }
    return header | {"shared": shared | added}


def _header_from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    shared = header["shared"]
    # A call site had no checksum of its code, so it now gets one that matches none.
    channels = {re.sub(r"(:\d+)(?= |$)", r"@unknown\1", site): number for site, number in shared["channels"].items()}
    steering = shared["steering"]
    if steering:
        steering = _steering_from_version_2(steering)
    return header | {"shared": shared | {"channels": channels, "steering": steering}}


def _steering_from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """Either the guard or the tuner steered, and each had a way back of its own."""
    was_tuner = "ceiling" in old
    rollback = {name: old[name] for name in ("first_loss", "best_loss", "best_outer", "setbacks", "total_setbacks")}
    adapting = {}
    recovering = {}
    if was_tuner:
        rollback["best_uncertainty"] = old["best_doubt"]
        adapting = {"too_long": old["ceiling"], "straight": old["straight"], "losses": old["losses"]}
    else:
        recovering = {"calm": old["calm"], "calm_needed": old["calm_needed"]}
    window = old.get("window", [])
    return {
        "rollback": rollback,
        "adapting": adapting,
        "recovering": recovering,
        "rounds_policy": {"disagreements": old.get("disagreements", [])},
        "circling": {"losses": [loss for loss, _ in window], "predictions": [promise for _, promise in window]},
        "convergence": {},
        "shortlist": None,
        "noisy": False,
    }


def _header_from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """A file held one agent, whose number was its rank."""
    agent, outer = header["place"]
    counters = header["agent"]
    traffic = counters["traffic"]
    stream, output_stream = counters["generators"]
    own = {
        "gradients": counters["gradients"],
        "bytes_sent": [meter["bytes_sent"] for meter in traffic],
        "stream": stream,
    }
    shared = {
        "rounds": [meter["rounds"] for meter in traffic],
        "seconds": traffic[0]["seconds"],
        "output_stream": output_stream,
        "coins": 0,
        "channels": {},
        "phases": {},
        "method": {"step_size": header["step_size"]},
        "rule": None,
        "first_loss": header["first_loss"],
        "progress": header["progress"],
        "local": header["local"],
        "dearest": [1, 0, 0],
        "kept": [math.inf, 0],
        "steering": header["guard"],
    }
    return {"run": header["run"], "outer": outer, "agents": [agent], "own": [own], "shared": shared}


def _arrays_from_version_1(arrays: dict[str, Array]) -> dict[str, Array]:
    """Channels went by names and not numbers, and arrays had no axis for the agents."""
    renamed = {"state.velocity": "rule.velocity", "state.steps": "number.steps"}
    channels = [name for name in _CHANNELS if f"sent.{name}.known" in arrays]
    for number, channel in enumerate(channels):
        renamed |= {f"sent.{channel}.{part}": f"sent.{number}.0.0.{part}" for part in ("known", "flux")}
    renamed |= {f"best.{old}": f"best.{new}" for old, new in renamed.items()}
    upgraded = {}
    for name, array in arrays.items():
        upgraded[renamed.get(name, name)] = array[None] if array.ndim else array
    return upgraded
