"""What a run says of itself: the lines before it starts, and summary.json."""

import math
import platform
import resource
import shlex
import sys
from dataclasses import asdict, fields
from typing import Any

import h5py
import mpi4py
import numpy as np

from .. import __version__
from ..options import BUDGETS, Options, flag
from ..runtime.launcher import library_name
from .driver import Driver
from .folder import FORMAT_VERSION
from .monitor import Outcome
from .parameters import METHODS


def method_flags(options: Options) -> list[str]:
    """The options that fix the method, as words of a command."""
    words = ["--algorithm", options.algorithm]
    for spec in fields(METHODS[options.algorithm]):
        words += [flag(spec.name), str(getattr(options, spec.name))]
    return words + ["--guard"] * bool(options.guard) + ["--lazy"] * bool(options.lazy)


def describe_method(options: Options, smoothness: float | None) -> list[str]:
    stops = [f"{flag(name)} {getattr(options, name)}" for name in (*BUDGETS, "tol") if getattr(options, name)]
    measured = f"  (measured smoothness L = {smoothness:.3g})" if smoothness else ""
    return [f"method    {shlex.join(method_flags(options))}", f"until     {' '.join(stops)}{measured}"]


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def summarise(driver: Driver, status: str, outcome: Outcome | None, record: dict[str, Any]) -> dict[str, Any]:
    team, agent, options, progress = driver.team, driver.agent, driver.options, driver.pulse.progress
    mine = [agent.setup_gradients, agent.setup_traffic.bytes_sent, agent.traffic.seconds]
    setup_gradients, setup_bytes, exchange_seconds = (team.sum(mine, "writing the summary") / team.size).tolist()
    scores = {name: getattr(outcome, name, math.nan) for name in Outcome._fields[1:]}
    summary = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "agents": team.size,
        "alpha": agent.place.spectrum.alpha,
        "outer_loops": driver.outer,
        "rounds": progress.rounds,
        "gradients": progress.gradients,
        "bytes_sent": progress.bytes_sent,
        "setup_rounds": agent.setup_traffic.rounds,
        "setup_gradients": setup_gradients,
        "setup_bytes_sent": setup_bytes,
        "monitor_rounds": agent.monitor_traffic.rounds,
        "train_seconds": progress.seconds,
        "exchange_seconds": exchange_seconds,
        "checkpoint_seconds": driver.checkpoint_seconds,
        "peak_memory_bytes": max(team.gather(peak_memory(), "writing the summary")),
        **{name: value if math.isfinite(value) else None for name, value in scores.items()},
        "rows": int(driver.monitor.rows),
        "test_rows": int(driver.monitor.test_rows),
        "parameters": len(driver.state.x),
        "smoothness": record["smoothness"],
        "final_step_size": driver.method.step_size,
        "guard_setbacks": driver.guard.total_setbacks if driver.guard else 0,
        "options": asdict(options),
        "versions": {
            "destress_mpi": __version__, "python": platform.python_version(), "numpy": np.__version__,
            "h5py": h5py.__version__, "mpi4py": mpi4py.__version__, "mpi": library_name(),
        },
    }  # fmt: skip
    if options.tune:
        repeat = shlex.join([*method_flags(options), "--outer-loops", str(driver.outer)])
        summary["tuning"] = {"rounds": record["pilots"][-1]["rounds"], "pilots": record["pilots"], "repeat": repeat}
    return summary
