"""The figures and tables of the paper's experiments and of the tuned comparison."""

import math
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from destress_mpi import Run
from destress_mpi.report.curves import add_legend, draw_panel
from destress_mpi.report.figures import figure_file

from ..tables import markdown

METHODS = {"destress": "DESTRESS", "gt-sarah": "GT-SARAH", "dsgd": "DSGD"}
GRAPHS = {"er": "Erdős-Rényi", "grid": "grid", "path": "path"}
SHARDS = {"random": "random shards", "label": "label-sorted shards"}
PAPER_PANELS = [(cost, measure) for cost in ("rounds", "gradients") for measure in ("loss", "test_accuracy")]
COMPARISON_PANELS = [("rounds", "loss"), ("rounds", "grad_norm_sq"), ("gradients", "loss"), ("bytes_sent", "loss")]
PAPER_TARGET = 1e-2


def cost_to_reach(run: Run, target: float, cost: str) -> float:
    """What the run had spent when its squared gradient norm first fell to `target`; infinite if it never did."""
    reached = np.flatnonzero(run.metrics["grad_norm_sq"] <= target)
    return float(run.metrics[cost][reached[0]]) if len(reached) and run.status != "diverged" else math.inf


def _costs(rounds: float, gradients: float) -> str:
    return f"{rounds:,.0f} / {gradients / 1000:,.{1 if gradients < 10_000 else 0}f}k"


def _reach(runs: list[Run], target: float) -> str:
    rounds, gradients = (median(cost_to_reach(run, target, cost) for run in runs) for cost in ("rounds", "gradients"))
    return _costs(rounds, gradients) if math.isfinite(rounds) else "not reached"


def _loss(run: Run) -> float:
    return math.inf if run.summary["loss"] is None else float(run.summary["loss"])


def _scores(runs: list[Run]) -> dict[str, str]:
    """The median over the seeds, and the range of the loss."""
    losses = [f"{loss:.3f}" if math.isfinite(loss) else "diverged" for loss in sorted(map(_loss, runs))]
    accuracy = median(run.summary["test_accuracy"] or 0.0 for run in runs)
    spread = f" ({losses[0]} to {losses[-1]})" if len(runs) > 1 else ""
    return {"loss": losses[len(runs) // 2] + spread, "test accuracy": f"{accuracy:.1%}" if accuracy else ""}


def _draw(stem: Path, rows: dict[str, list[Run]], panels: list[tuple[str, str]], names: list[str]) -> None:
    for suffix in (".png", ".pdf"):
        with figure_file(stem.with_name(stem.name + suffix), 12, 0.7 + 2.6 * len(rows)) as figure:
            for row, (title, runs) in zip(figure.subplots(len(rows), 4, squeeze=False), rows.items(), strict=True):
                for axes, (cost, measure) in zip(row, panels, strict=True):
                    draw_panel(axes, [run.metrics for run in runs], cost, measure)
                row[0].set_title(title, loc="left", fontweight="bold")
            add_legend(figure, names)


def _publish(out: Path, sections: dict[str, list[dict[str, Any]]]) -> None:
    text = "\n".join(f"### {title}\n\n{markdown(rows)}" for title, rows in sections.items())
    (out / "tables.md").write_text(text, encoding="utf-8")
    print(f"\n{text}\nThe figures and tables.md are in {out}")


def report_paper(results: dict[str, dict[tuple[str, str], Run]], out: Path) -> None:
    sections = {}
    for name, runs in results.items():
        rows = {f"{title} graph": [runs[graph, method] for method in METHODS] for graph, title in GRAPHS.items()}
        _draw(out / name, rows, PAPER_PANELS, list(METHODS.values()))
        sections[name] = [
            {"graph": GRAPHS[graph], "method": METHODS[method], **_scores([run])}
            | {"rounds / gradients": _costs(run.summary["rounds"], run.summary["gradients"])}
            | {f"to {target:.0e}": _reach([run], target) for target in (PAPER_TARGET, PAPER_TARGET**2)}
            for (graph, method), run in runs.items()
        ]
    _publish(out, sections)


def _settings(run: Run) -> str:
    options = run.summary["options"]
    if options["tune"]:
        return "its own"
    details = {
        "destress": f"K {options['k_in']}",
        "dsgd": options["schedule"],
        "gt-sarah": f"q {options['inner_steps']}",
        "d-get": options["weights"],
    }
    return f"η {options['step_size']:g}, {details[options['algorithm']]}" + ", lazy" * options["lazy"]


def report_comparison(results: dict[str, dict[str, list[Run]]], config: dict[str, Any], out: Path) -> None:
    titles = {partition: SHARDS.get(partition, partition) for partition in results}
    middle = {
        titles[partition]: [sorted(runs, key=_loss)[len(runs) // 2] for runs in methods.values()]
        for partition, methods in results.items()
    }
    _draw(out / "comparison", middle, COMPARISON_PANELS, list(next(iter(results.values()))))
    _publish(out, {
        titles[partition]: [
            {"method": name, "chosen": _settings(runs[0]), **_scores(runs)}
            | {f"to {target:.0e}": _reach(runs, target) for target in config["targets"]}
            for name, runs in methods.items()
        ]
        for partition, methods in results.items()
    })  # fmt: skip
