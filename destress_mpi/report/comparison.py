"""The tables of a comparison: a row for each method, and a record of each run."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..inference.result import Run
from ..options import flag

COSTS = ("rounds", "bytes_sent", "gradients")
SCORES = ("loss", "grad_norm_sq", "test_accuracy", "test_loss")
SPENT = "rounds / bytes / gradients, with set-up"
_SI_PREFIXES = ("", "k", "M", "G", "T")


class Target(NamedTuple):
    """A value for a column of metrics.csv to reach: an accuracy from below, and any other from above."""

    measure: str
    value: float


class MethodRuns(NamedTuple):
    """One method's runs in one setting."""

    name: str
    chosen: dict[str, Any]  # the options that the search chose
    runs: list[Run]  # one for each seed; none if the method cannot use the setting


def with_setup(run: Run) -> dict[str, Array]:
    """The run's metrics, with all of its set-up in each row's costs. No loop is a result without that."""
    return run.metrics | {cost: run.metrics[cost] + _setup(run, cost) for cost in COSTS}


def _setup(run: Run, cost: str) -> float:
    return float(run.summary[f"setup_{cost}"])


def cost_to_reach(run: Run, target: Target, cost: str) -> float:
    """What the run's method had spent when a measure first met its target; infinite if it never did.

    A row that the monitor skipped holds NaN, which meets no target. So this is a cost at which the target was seen
    to be met, and never an interpolated one.
    """
    measure, goal = target
    values = run.metrics[measure]
    met = values >= goal if measure == "test_accuracy" else values <= goal
    if run.status == "diverged" or not met.any():
        return math.inf
    first_row = np.argmax(met)
    return float(run.metrics[cost][first_row])


def best_first(methods: list[MethodRuns]) -> list[MethodRuns]:
    """In the order of their median final loss."""

    def loss(method: MethodRuns) -> float:
        return _median_score(method.runs, "loss") if method.runs else math.inf

    return sorted(methods, key=loss)


def summary_table(methods: list[MethodRuns], targets: Sequence[Target]) -> list[dict[str, str]]:
    """A row for each method, best first, without the columns that would be empty."""
    rows = [_summary_row(method, targets) for method in best_first(methods)]
    fullest_row = max(rows, key=len)
    columns = [name for name in fullest_row if any(row.get(name) for row in rows)]
    return [{name: row.get(name, "") for name in columns} for row in rows]


def run_records(setting: str, methods: list[MethodRuns], targets: Sequence[Target]) -> list[dict[str, Any]]:
    """A row of runs.csv for each run."""
    return [_run_record(setting, method, run, targets) for method in methods for run in method.runs]


def _run_record(setting: str, method: MethodRuns, run: Run, targets: Sequence[Target]) -> dict[str, Any]:
    record: dict[str, Any] = {
        "setting": setting,
        "method": method.name,
        "chosen": _describe_chosen(method.chosen, [run]),
    }
    for name in ("seed", "step_size"):
        record[name] = run.summary["options"][name]
    if "privacy" in run.summary:
        record["epsilon"] = run.summary["privacy"]["epsilon"]
    for name in ("status", *SCORES, *COSTS, "setup_rounds", "train_seconds"):
        record[name] = run.summary[name]
    for name in ("setup_bytes_sent", "setup_gradients", "global_sums"):
        record[name] = run.summary.get(name)
    record["estimates"] = " ".join(_estimates(run))
    for target in targets:
        for cost in COSTS:
            heading = f"{cost} to {target.measure} {target.value:g}"
            record[heading] = cost_to_reach(run, target, cost)
            record[f"{heading} with set-up"] = record[heading] + _setup(run, cost)
    record["folder"] = str(run.folder)
    return record


def _summary_row(method: MethodRuns, targets: Sequence[Target]) -> dict[str, str]:
    """Medians over the seeds, in which a run that diverged counts as the worst."""
    runs = method.runs
    row = {"method": method.name, "chosen": _describe_chosen(method.chosen, runs)}
    if not runs:
        return row | {"loss": "cannot use this setting"}

    is_private = "privacy" in runs[0].summary
    row["loss"] = "" if is_private else _describe_losses([_score(run, "loss") for run in runs])
    row["test RMSE"] = _if_finite(_median_score(runs, "test_rmse"), ".4g") if is_private else ""
    row["gradient²"] = _if_finite(_median_score(runs, "grad_norm_sq"), ".1e")
    for heading, name in (("loss", "loss"), ("gradient²", "grad_norm_sq")):
        if row[heading] and any(name in _estimates(run) for run in runs):
            row[heading] = f"about {row[heading]}"
    row["test accuracy"] = _if_finite(_median_score(runs, "test_accuracy"), ".1%")
    spent = {cost: median(run.summary[cost] + _setup(run, cost) for run in runs) for cost in COSTS}
    row[SPENT] = _describe_costs(**spent)
    sums = [run.summary["global_sums"] for run in runs if "global_sums" in run.summary]  # older runs lack it
    row["global sums"] = f"{median(sums):,.0f}" if sums else ""
    row["seconds"] = f"{median(run.summary['train_seconds'] for run in runs):.3g}"
    for target in targets:
        needed = {cost: median(cost_to_reach(run, target, cost) + _setup(run, cost) for run in runs) for cost in COSTS}
        row[_heading(target)] = _describe_costs(**needed)
    return row


def _estimates(run: Run) -> list[str]:
    """The scores that are only estimates. Older runs had none."""
    return list(run.summary.get("estimates", []))


def _score(run: Run, name: str) -> float:
    """A final score. A run that lacks it, such as one that diverged, gets the worst there is."""
    if run.summary[name] is not None:
        return float(run.summary[name])
    return -math.inf if name == "test_accuracy" else math.inf


def _median_score(runs: list[Run], name: str) -> float:
    return median(_score(run, name) for run in runs)


def _if_finite(value: float, form: str, otherwise: str = "") -> str:
    return format(value, form) if math.isfinite(value) else otherwise


def _describe_losses(losses: list[float]) -> str:
    """The median, and the range if the seeds differ."""
    low, middle, high = (_if_finite(loss, ".4g", "diverged") for loss in (min(losses), median(losses), max(losses)))
    if low == high:
        return middle
    return f"{middle} ({low} to {high})"


def _describe_costs(rounds: float, bytes_sent: float, gradients: float) -> str:
    if not math.isfinite(rounds):
        return "not reached"
    return f"{rounds:,.0f} / {_with_si_prefix(bytes_sent)} / {_with_si_prefix(gradients)}"


def _with_si_prefix(value: float) -> str:
    """Three digits, as in 12.3k."""
    rounded = float(f"{value:.3g}")  # The prefix must suit the rounded value: 999,999 is 1M.
    thousands = int(math.log10(max(rounded, 1)) // 3)
    thousands = min(thousands, len(_SI_PREFIXES) - 1)
    return f"{value / 1000**thousands:.3g}{_SI_PREFIXES[thousands]}"


def _heading(target: Target) -> str:
    if target.measure == "test_accuracy":
        return f"to {100 * target.value:.4g}%"
    if target.measure == "grad_norm_sq":
        return f"to gradient² {target.value:g}"
    return f"to loss {target.value:g}"


def _describe_chosen(chosen: dict[str, Any], runs: list[Run]) -> str:
    """The search's choice in words, without the options that are off or that the method had no use for."""
    unused_flags = set()
    for run in runs:
        for note in run.summary["notes"]:
            _, _, unused = note.rpartition(" has no use for ")
            unused_flags.add(unused)

    phrases = [
        _describe_option(name, value)
        for name, value in chosen.items()
        if value is not False and flag(name) not in unused_flags
    ]
    return ", ".join(phrases).replace("_", " ")


def _describe_option(name: str, value: object) -> str:
    if value is True:
        return name
    if name == "step_size":
        return f"step {value:.3g}"
    if name == "step_rule":
        return str(value)
    return f"{name} {value}"
