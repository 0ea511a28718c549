"""A run's cost and scores in words, for its closing lines and for `show`. Older summaries lack some keys."""

from typing import Any

from ..errors import to_digits
from ..storage.attendance import named
from .guarantee import guarantee_lines

# How the last lines show each score of the summary.
SCORES = {
    "loss": "loss {:.6g}",
    "grad_norm_sq": "grad_norm_sq {:.3e}",
    "train_accuracy": "train accuracy {:.2%}",
    "test_accuracy": "test accuracy {:.2%}",
    "test_balanced_accuracy": "test balanced accuracy {:.2%}",
    "test_roc_auc": "test ROC AUC {:.4f}",
    "test_loss": "test loss {:.6g}",
    "test_rmse": "test RMSE {:.6g}",
    "test_r2": "test R2 {:.4f}",
    "validation_loss": "validation loss {:.6g}",
}
# The same for a score with its margin, and the factor to the margin's unit.
MARGINS = {
    "test_accuracy": ("accuracy {:.1%}", 100),
    "test_roc_auc": ("ROC AUC {:.3f}", 1),
    "test_rmse": ("RMSE {:.6g}", 1),
}


def divergence(summary: dict[str, Any]) -> str:
    """The error message of a run that diverged."""
    step_size = summary.get("final_step_size") or summary["options"]["step_size"]
    event = f"the run diverged in outer loop {summary['outer_loops']}, with the step size {step_size:g}"
    if "privacy" in summary:
        return f"{event}. Lower --step-size. What it has spent of --epsilon stays spent."
    if not summary["options"].get("guard"):
        return f"{event}. Lower --step-size, or add --guard."
    if summary["guard_setbacks"]:
        event += f", though the guard had halved it {summary['guard_setbacks']} times"
    if summary["smoothness"] is None:  # it is measured unless the user gave the step size
        return f"{event}. Lower --step-size, or leave it out."
    return f"{event}. Check the size of the features and labels, and the gradient of a model of your own."


def _site_scores(summary: dict[str, Any]) -> str | None:
    """Their range, where agents have test rows of their own. Shares of one test set differ only by chance."""
    options = summary["options"]
    sites = summary.get("sites")
    has_own_rows = sites or "{rank}" in (options["test"] or options["data"])
    if not has_own_rows or not summary.get("agent_test_scores"):
        return None
    name = next((name for name in ("test_accuracy", "test_rmse") if summary[name] is not None), "test_loss")
    by_agent = {}
    for agent, scores in enumerate(summary["agent_test_scores"]):
        if scores and scores[name] is not None:
            by_agent[sites[agent] if sites else f"agent {agent}"] = scores[name]
    if len(by_agent) < 2:
        return None
    ranked = sorted(by_agent, key=lambda agent: by_agent[agent])
    lowest, highest = (f"{SCORES[name].format(by_agent[agent])} at {agent}" for agent in (ranked[0], ranked[-1]))
    return f"on each agent's own rows: from {lowest} to {highest}"


def _size(bytes_sent: float) -> str:
    if bytes_sent < 1e6:
        return f"{bytes_sent / 1e3:.1f} kB"
    return f"{bytes_sent / 1e6:,.1f} MB"


def _costs(summary: dict[str, Any]) -> str:
    """All that the result needed."""
    names = ("rounds", "gradients", "bytes_sent")
    set_up = {name: summary.get(f"setup_{name}", 0) for name in names}
    rounds, gradients, sent = (summary[name] + set_up[name] for name in names)
    words = (
        f"{summary['outer_loops']:,} outer loops in {summary['train_seconds']:.1f} s: "
        f"{rounds:,} rounds, {gradients:,.0f} gradients and {_size(sent)} sent per agent, "
        f"with set-up ({set_up['rounds']:,} rounds, {_size(set_up['bytes_sent'])})"
    )
    return f"{words}; {summary['global_sums']:,} global sums" if "global_sums" in summary else words


def _scores(summary: dict[str, Any]) -> str:
    phrases = []
    for name, form in SCORES.items():
        if summary.get(name) is not None:
            remark = " (an estimate)" if name in summary.get("estimates", ()) else ""
            phrases.append(form.format(summary[name]) + remark)
    return ", ".join(phrases)


def _margins(summary: dict[str, Any]) -> str | None:
    margins = summary.get("test_margins")
    if not margins:
        return None
    basis = f"{summary['test_rows']:,} test rows"
    if summary["test_subjects"]:
        basis += f" of {summary['test_subjects']:,} subjects"
    phrases = []
    for name, margin in margins.items():
        form, factor = MARGINS[name]
        phrases.append(f"{form.format(summary[name])} ± {to_digits(factor * margin, 2)}")
    return f"with 95% confidence, from {basis}: {', '.join(phrases)}"


def _far_from_converged(summary: dict[str, Any]) -> str:
    """The likely cause, or the remedy."""
    changes = summary.get("attendance")
    if changes and changes[-1]["after_outer_loop"] == summary["outer_loops"]:
        return "this run ended far from converged, since it has made no outer loop with its present agents"
    if summary["options"]["tune"]:
        return (
            "this run probably ended far from converged, since its columns differ widely in size; try --scale standard"
        )
    return "this run ended far from converged; --tune usually gets much further in as many rounds"


def closing_lines(summary: dict[str, Any]) -> list[str]:
    """What a run that did not diverge cost and reached."""
    options = summary["options"]
    lines = [f"{summary['status']} after {_costs(summary)}", _scores(summary), _margins(summary), _site_scores(summary)]
    if summary.get("absent"):
        verb, whose = ("is", "its") if len(summary["absent"]) == 1 else ("are", "their")
        lines.append(f"{named(summary['absent'])} {verb} absent, and {whose} own rows are in no score")
    if summary.get("validation_rows"):
        kept = summary["kept_outer_loop"]
        lines.append(f"the result is that of outer loop {kept}, which had the best validation loss")
    if summary["status"] == "completed" and options["tol"]:
        lines.append(f"the budget ran out before --tol {options['tol']:g} was reached")
    if summary.get("far_from_converged"):
        lines.append(_far_from_converged(summary))
    can_be_repeated = not (summary.get("attendance") or "balance" in summary)
    if can_be_repeated and "repeat" in summary.get("tuning", ()):
        replaced = "--model auto --tune" if "auto" in summary else "--tune"
        lines.append(f"to repeat this result, replace {replaced} with: {summary['tuning']['repeat']}")
    if "privacy" in summary:
        lines += guarantee_lines(summary)
    return [line for line in lines if line]
