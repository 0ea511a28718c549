"""The tables and figures of a comparison."""

import math
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files import replacing, slug
from ..inference.result import Run, load_run
from ..options import flag
from .spread import COSTS, draw_methods
from .tables import as_csv, as_latex, as_markdown, in_latex, in_markdown

if TYPE_CHECKING:
    from ..comparison.runner import Done
    from ..comparison.study import Study

Target = tuple[str, float]
SCORES = ("loss", "grad_norm_sq", "test_accuracy", "test_loss")
SPENT = "rounds / bytes / gradients"


def cost_to_reach(run: Run, target: Target, cost: str) -> float:
    """What the run had spent when a measure first met its target; infinite if it never did.

    A row that the monitor skipped holds NaN, which meets no target. So this is a cost at which the target was seen
    to be met, and never an interpolated one.
    """
    values = run.metrics[target[0]]
    reached = np.flatnonzero(values >= target[1] if target[0] == "test_accuracy" else values <= target[1])
    return float(run.metrics[cost][reached[0]]) if len(reached) and run.status != "diverged" else math.inf


def _score(run: Run, name: str) -> float:
    worst = -math.inf if name == "test_accuracy" else math.inf
    return worst if run.summary[name] is None else float(run.summary[name])


def _short(value: float) -> str:
    power = min(int(math.log10(max(float(f"{value:.3g}"), 1)) // 3), 4)
    return f"{value / 1000**power:.3g}{' kMGT'[power]}".strip()


def _costs(rounds: float, sent: float, gradients: float) -> str:
    return f"{rounds:,.0f} / {_short(sent)} / {_short(gradients)}" if math.isfinite(rounds) else "not reached"


def _target_name(target: Target) -> str:
    forms = {"loss": "to loss {:g}", "grad_norm_sq": "to gradient² {:g}", "test_accuracy": "to {:.4g}%"}
    return forms[target[0]].format(target[1] * (100 if target[0] == "test_accuracy" else 1))


def _chosen(values: dict[str, Any], runs: list[Run]) -> str:
    """Without the options that the method had no use for."""
    unused = {note.rpartition(" has no use for ")[2] for run in runs for note in run.summary["notes"]}
    forms = {"step_size": "step {value:.3g}", "step_rule": "{value}"}
    words = (
        name if value is True else forms.get(name, "{name} {value}").format(name=name, value=value)
        for name, value in values.items()
        if value is not False and flag(name) not in unused
    )
    return ", ".join(words).replace("_", " ")


def _row(done: "Done", runs: list[Run], study: "Study") -> dict[str, str]:
    """Medians over the seeds, in which a run that diverged counts as the worst."""
    row = {"method": done.entry.method} | ({"chosen": _chosen(done.chosen, runs)} if study.search else {})
    if not runs:
        return row | {"loss": "cannot use this setting"}
    loss, norm, accuracy = (median(_score(run, name) for run in runs) for name in SCORES[:3])
    losses = sorted(_score(run, "loss") for run in runs)
    low, high = (f"{value:.4g}" if math.isfinite(value) else "diverged" for value in (losses[0], losses[-1]))
    row["loss"] = (f"{loss:.4g}" if math.isfinite(loss) else "diverged") + f" ({low} to {high})" * (low != high)
    row["gradient²"] = f"{norm:.1e}" if math.isfinite(norm) else ""
    row["test accuracy"] = f"{accuracy:.1%}" if math.isfinite(accuracy) else ""
    row[SPENT] = _costs(*(median(run.summary[cost] for run in runs) for cost in COSTS))
    for target in study.targets:
        row[_target_name(target)] = _costs(
            *(median(cost_to_reach(run, target, cost) for run in runs) for cost in COSTS)
        )
    return row


def _record(done: "Done", run: Run, study: "Study") -> dict[str, Any]:
    record = {"setting": done.entry.setting, "method": done.entry.method, "chosen": _chosen(done.chosen, [run])}
    record |= {name: run.summary["options"][name] for name in ("seed", "step_size")}
    record |= {name: run.summary[name] for name in ("status", *SCORES, *COSTS, "setup_rounds", "train_seconds")}
    reach: dict[str, Any] = {
        f"{cost} to {t[0]} {t[1]:g}": cost_to_reach(run, t, cost) for t in study.targets for cost in COSTS
    }
    return record | reach | {"folder": str(run.folder)}


def write_report(study: "Study", results: list["Done"], folder: Path) -> str:
    """Returns the Markdown tables."""
    records, markdown, latex, stems = [], [], [], set[str]()
    for number, setting in enumerate(dict.fromkeys(done.entry.setting for done in results), 1):
        found = [(done, list(map(load_run, done.folders))) for done in results if done.entry.setting == setting]
        records += [_record(done, run, study) for done, runs in found for run in runs]
        ranked = sorted(found, key=lambda item: median([_score(run, "loss") for run in item[1]] or [math.inf]))
        rows = [_row(done, runs, study) for done, runs in ranked]
        columns = [name for name in max(rows, key=len) if any(row.get(name) for row in rows)]
        table = [{name: row.get(name, "") for name in columns} for row in rows]
        markdown.append(f"### {in_markdown(setting)}\n\n{as_markdown(table)}")
        latex.append(f"% {in_latex(setting)}\n{as_latex(table)}")
        stems.add(stem := slug(setting) + f"-{number}" * (slug(setting) in stems))
        curves = {
            done.entry.method: [run.metrics for run in runs]
            for done, runs in (ranked if len(found) > 5 else found)
            if runs
        }
        if curves:
            draw_methods(folder / stem, setting, curves)
    texts = {"tables.md": "\n".join(markdown), "tables.tex": "\n".join(latex), "runs.csv": as_csv(records or [{}])}
    for name, text in texts.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return texts["tables.md"]
