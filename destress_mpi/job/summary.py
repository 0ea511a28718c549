"""What a run says of itself: the lines before it starts, and summary.json."""

import math
import platform
import shlex
from dataclasses import asdict
from typing import Any

import h5py
import mpi4py
import numpy as np

from .. import __version__, kernels
from ..options import BUDGETS, METHOD_OPTIONS, Options, flag
from ..runtime.launcher import library_name
from ..runtime.memory import peak_memory
from ..storage.folder import FORMAT_VERSION
from ..storage.record import RunRecord
from ..training.driver import Driver
from ..training.plan import Plan
from ..training.result import Ending
from ..training.scoring import Outcome, Scores
from .planning import method_flags

UNFINISHED = 0.05


def _stop_flags(options: Options) -> list[str]:
    return [
        word
        for name in (*BUDGETS, "tol")
        if getattr(options, name)
        for word in (flag(name), str(getattr(options, name)))
    ]


def describe_method(plan: Plan, smoothness: float | None) -> list[str]:
    measured = f"  (measured smoothness L = {smoothness:.3g})" if smoothness else ""
    method, stops = method_flags(plan.options, plan.solver.method), _stop_flags(plan.options)
    until = " ".join(stops)
    if plan.stops_by_itself:
        until = f"it has converged, or {until}"
    return [f"method    {shlex.join(method)}", f"until     {until}{measured}"]


def _far_from_converged(driver: Driver, status: str, outcome: Outcome | None, asked: Options) -> bool:
    """Whether a run that was left to its defaults missed --tol, or still has a good part of its loss to lose."""
    if status != "completed" or not outcome or any(getattr(asked, name) != usual for name, usual in METHOD_OPTIONS):
        return False
    method, scores = driver.solver.method, outcome.scores
    # What as many steps again would take off the loss, if the gradient stayed as it is.
    promised = driver.outer * method.inner_steps * method.step_size * scores.grad_norm_sq
    return bool(asked.tol or promised > UNFINISHED * max(abs(scores.loss), UNFINISHED * abs(driver.first_loss)))


def summarise(driver: Driver, ending: Ending, record: RunRecord, notes: list[str]) -> dict[str, Any]:
    status, outcome, kept_outer = ending
    team, ledger, options, progress = driver.team, driver.agents.ledger, driver.options, driver.progress
    local, scorer = driver.agents.network, driver.monitor.scorer
    mine = [ledger.setup_gradients.sum(), ledger.setup_traffic.bytes_sent.sum(), ledger.traffic.seconds]
    means = team.sum(mine, "writing the summary") / [local.agent_count, local.agent_count, team.size]
    setup_gradients, setup_bytes, exchange_seconds = means.tolist()
    scores = (outcome.scores if outcome else Scores())._asdict()
    summary = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "far_from_converged": _far_from_converged(driver, status, outcome, record.asked),
        "agents": local.agent_count,
        "ranks": team.size,
        "alpha": local.spectrum.alpha,
        "outer_loops": driver.outer,
        "rounds": progress.rounds,
        "gradients": progress.gradients,
        "bytes_sent": progress.bytes_sent,
        "setup_rounds": ledger.setup_traffic.rounds,
        "setup_gradients": setup_gradients,
        "setup_bytes_sent": setup_bytes,
        "monitor_rounds": ledger.monitor_traffic.rounds,
        "train_seconds": progress.seconds,
        "exchange_seconds": exchange_seconds,
        "checkpoint_seconds": driver.checkpoint_seconds,
        "peak_memory_bytes": max(team.gather(peak_memory(), "writing the summary")),
        **{name: value if math.isfinite(value) else None for name, value in scores.items()},
        "rows": scorer.rows,
        "test_rows": scorer.test_rows,
        "validation_rows": scorer.validation_rows,
        "kept_outer_loop": kept_outer,
        "parameters": driver.state.x.shape[1],
        "smoothness": record.smoothness,
        "final_step_size": driver.solver.method.step_size,
        "guard_setbacks": driver.steering.way_back.record.total_setbacks if driver.steering else 0,
        "notes": team.broadcast(list(dict.fromkeys(notes)), "writing the summary"),
        "options": asdict(options),
        "versions": {
            "destress_mpi": __version__, "python": platform.python_version(), "numpy": np.__version__,
            "h5py": h5py.__version__, "mpi4py": mpi4py.__version__, "mpi": library_name(),
            "kernels": "compiled" if kernels.compiled else "numpy",
        },
    }  # fmt: skip
    if options.tune:
        pilots = record.pilots  # only a run of format 1 has any, and they took their share of its budget
        stops = _stop_flags(options)
        if pilots or (driver.plan.stops_by_itself and status == "converged"):
            stops = ["--outer-loops", str(driver.outer)]
        repeat = shlex.join([*method_flags(options, driver.plan.solver.method), *stops])
        summary["tuning"] = {"rounds": pilots[-1]["rounds"] if pilots else 0, "pilots": pilots, "repeat": repeat}
    return summary
