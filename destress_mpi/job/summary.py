"""What a run says of itself: the lines before it starts, and summary.json."""

import math
import platform
import shlex
from dataclasses import asdict
from typing import Any

import h5py
import numpy as np

from .. import __version__, kernels
from ..options import METHOD_OPTIONS, Options
from ..runtime.memory import peak_memory
from ..runtime.mpi.library import binding_version
from ..storage.record import RunRecord
from ..storage.search import Search
from ..storage.versions import FORMAT_VERSION
from ..training.balance import batch_shares
from ..training.course import Course
from ..training.measuring.breakdown import break_down
from ..training.measuring.scoring import Scorer, Scores
from ..training.plan import Plan
from ..training.result import Ending
from ..training.sums import sum_named
from .flags import method_flags, model_flags, stop_flags

DOING = "writing the summary"
UNFINISHED_SHARE = 0.05  # of the loss; a run that could still take off more than this is told of --tune


def describe_method(plan: Plan, smoothness: float | None) -> list[str]:
    until = " ".join(stop_flags(plan.options))
    if plan.stops_by_itself:
        until = f"it has converged, or {until}"
    if smoothness:
        until += f"  (measured smoothness L = {smoothness:.3g})"
    return [f"method    {shlex.join(method_flags(plan.options, plan.solver.method))}", f"until     {until}"]


def summarise(
    course: Course, ending: Ending, record: RunRecord, notes: list[str], classes: list[str] | None
) -> dict[str, Any]:
    """docs/files.md describes the keys."""
    network = course.agents.network
    scorer = course.monitor.scorer
    scores = ending.outcome.scores if ending.outcome else Scores()
    test_breakdown = _test_breakdown(scorer, ending, classes)
    course.faults.tell(course.reporter)
    summary = {
        "format_version": FORMAT_VERSION,
        "status": ending.status,
        "far_from_converged": _far_from_converged(course, ending, record.asked),
        "agents": network.run_agents,
        "absent": list(network.absent),
        "attendance": [asdict(change) | {"absent": list(change.absent)} for change in record.attendance],
        "ranks": course.team.size,
        "alpha": network.spectrum.alpha,
        **_costs(course),
        **_finite_or_none(scores._asdict()),
        "estimates": _estimates(course, ending),
        **test_breakdown,
        "scoring_errors": list(course.faults.told.values()),
        "rows": scorer.rows,
        "test_rows": scorer.test_rows,
        "validation_rows": scorer.validation_rows,
        "kept_outer_loop": ending.outer,
        "parameters": course.state.x.shape[1],
        "smoothness": record.smoothness,
        "final_step_size": course.solver.method.step_size,
        "guard_setbacks": course.steering.rollback.standing.total_setbacks if course.steering else 0,
        "notes": course.team.share_notes(list(dict.fromkeys(notes)) if course.team.speaks else [], DOING),
        "options": asdict(course.options),
        "versions": _versions(course.team.carrier.library),
    }
    if course.options.tune and not course.options.epsilon:
        summary["tuning"] = _tuning(course, ending, record)
    if record.sites:
        summary["sites"] = record.sites
    if record.speeds:
        shares = batch_shares(record.speeds, network.absent)
        summary["balance"] = {"rows_per_second": record.speeds, "batch_shares": shares.tolist()}
    if record.search:
        _add_search(summary, record.search)
    return summary


def _estimates(course: Course, ending: Ending) -> list[str]:
    if ending.outcome and ending.outcome.is_sampled:
        scores = ending.outcome.scores._asdict()
        return [name for name in ("loss", "grad_norm_sq", "train_accuracy") if math.isfinite(scores[name])]
    return ["grad_norm_sq"] if course.plan.averaging.estimates_gradient_norm else []


def _add_search(summary: dict[str, Any], search: Search) -> None:
    """The trials of --model auto count as set-up."""
    spent = {name: getattr(search, name) for name in ("rounds", "gradients", "bytes_sent")}
    for name, amount in spent.items():
        summary[f"setup_{name}"] += amount
    summary["global_sums"] += search.global_sums
    summary["auto"] = {
        "chosen": search.chosen,
        "held_out_losses": search.held_out_losses,
        "trials": search.trials,
        **spent,
        "seconds": search.seconds,
    }


def _finite_or_none(figures: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def _test_breakdown(scorer: Scorer, ending: Ending, classes: list[str] | None) -> dict[str, Any]:
    if not ending.outcome:
        names = ["test_balanced_accuracy", "test_roc_auc", "agent_test_scores", "test_subjects"]
        return {**dict.fromkeys(names), "test_margins": {}}
    breakdown = break_down(scorer, ending.outcome, classes)
    pooled = {"test_balanced_accuracy": breakdown.balanced_accuracy, "test_roc_auc": breakdown.roc_auc}
    by_agent = [_finite_or_none(scores._asdict()) if scores else None for scores in breakdown.agents]
    return {
        **_finite_or_none(pooled),
        "agent_test_scores": by_agent,
        "test_subjects": breakdown.subjects,
        "test_margins": {name: margin for name, margin in breakdown.margins.items() if math.isfinite(margin)},
    }


def _costs(course: Course) -> dict[str, float | None]:
    team = course.team
    ledger = course.agents.ledger
    agent_count = course.agents.network.agent_count
    mine = {
        "setup_gradients": ledger.setup_gradients.sum(),
        "setup_bytes_sent": ledger.setup_traffic.bytes_sent.sum(),
        "exchange_seconds": ledger.traffic.seconds,
    }
    totals = sum_named(team, DOING, mine)
    return {
        "outer_loops": course.outer,
        "rounds": course.progress.rounds,
        "gradients": course.progress.gradients,
        "bytes_sent": course.progress.bytes_sent,
        "setup_rounds": ledger.setup_traffic.rounds,
        "setup_gradients": totals["setup_gradients"] / agent_count,
        "setup_bytes_sent": totals["setup_bytes_sent"] / agent_count,
        "global_sums": ledger.global_sums,
        "monitor_rounds": ledger.monitor_traffic.rounds,
        "train_seconds": course.progress.seconds,
        "exchange_seconds": totals["exchange_seconds"] / team.size,
        "checkpoint_seconds": course.checkpoint_timer.spent,
        "peak_memory_bytes": None if course.options.epsilon else max(team.gather(peak_memory(), int, DOING)),
    }


def _far_from_converged(course: Course, ending: Ending, asked: Options) -> bool:
    """Whether a run that was left to its defaults missed --tol, or still has a good part of its loss to lose;
    or whether --tune was not able to make up for badly scaled columns."""
    if ending.status != "completed" or not ending.outcome:
        return False
    if asked.tune and course.steering and course.solver.rule.setting.standardising:
        return not course.steering.convergence.level
    if any(getattr(asked, name) != default for name, default in METHOD_OPTIONS):
        return False
    if asked.tol:
        return True
    method = course.solver.method
    scores = ending.outcome.scores
    # This is what as many steps again would take off the loss, if the gradient stayed as it is.
    promised = course.outer * course.plan.repeats * method.inner_steps * method.step_size * scores.grad_norm_sq
    loss = max(abs(scores.loss), UNFINISHED_SHARE * abs(course.first_loss))  # a loss near 0 is done in any case
    return promised > UNFINISHED_SHARE * loss


def _tuning(course: Course, ending: Ending, record: RunRecord) -> dict[str, Any]:
    """Only a run of format version 1 has pilots. They took their share of its budget."""
    pilots = record.pilots
    stops = stop_flags(course.options)
    stopped_by_itself = course.plan.stops_by_itself and ending.status == "converged"
    if pilots or stopped_by_itself:
        stops = ["--outer-loops", str(course.outer)]
    words = [*method_flags(course.options, course.plan.solver.method), *stops]
    if record.search:
        words = [*model_flags(course.options), *words]
    return {
        "rounds": pilots[-1]["rounds"] if pilots else 0,
        "pilots": pilots,
        "repeat": shlex.join(words),
    }


def _versions(mpi: str | None) -> dict[str, str | None]:
    return {
        "destress_mpi": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "h5py": h5py.__version__,
        "mpi4py": binding_version(),
        "mpi": mpi,
        "kernels": "compiled" if kernels.compiled else "numpy",
    }
