"""The closing lines of a run."""

import shlex
import sys
from typing import TYPE_CHECKING, Any

from ..errors import to_digits
from ..storage.attendance import named

if TYPE_CHECKING:
    from ..inference.result import Run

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


def _divergence(summary: dict[str, Any]) -> str:
    """The error message of a run that diverged."""
    step_size = summary["final_step_size"]
    event = f"the run diverged in outer loop {summary['outer_loops']}, with the step size {step_size:g}"
    if not summary["options"]["guard"]:
        return f"{event}. Lower --step-size, or add --guard."
    if summary["guard_setbacks"]:
        event += f", though the guard had halved it {summary['guard_setbacks']} times"
    if summary["smoothness"] is None:  # it is measured unless the user gave the step size
        return f"{event}. Lower --step-size, or leave it out."
    return f"{event}. Check the size of the features and labels, and the gradient of a model of your own."


def _print_site_scores(summary: dict[str, Any]) -> None:
    """Their range, where agents have test rows of their own. Shares of one test set differ only by chance."""
    options = summary["options"]
    if "{rank}" not in (options["test"] or options["data"]):
        return
    name = next((name for name in ("test_accuracy", "test_rmse") if summary[name] is not None), "test_loss")
    by_agent = {}
    for agent, scores in enumerate(summary["agent_test_scores"]):
        if scores and scores[name] is not None:
            by_agent[agent] = scores[name]
    if len(by_agent) < 2:
        return
    ranked = sorted(by_agent, key=lambda agent: by_agent[agent])
    lowest, highest = (f"{SCORES[name].format(by_agent[agent])} at agent {agent}" for agent in (ranked[0], ranked[-1]))
    print(f"on each agent's own rows: from {lowest} to {highest}")


def _size(bytes_sent: float) -> str:
    if bytes_sent < 1e6:
        return f"{bytes_sent / 1e3:.1f} kB"
    return f"{bytes_sent / 1e6:,.1f} MB"


def _costs(summary: dict[str, Any]) -> str:
    """All that the result needed."""
    rounds, gradients, sent = (
        summary[name] + summary[f"setup_{name}"] for name in ("rounds", "gradients", "bytes_sent")
    )
    return (
        f"{summary['outer_loops']:,} outer loops in {summary['train_seconds']:.1f} s: "
        f"{rounds:,} rounds, {gradients:,.0f} gradients and {_size(sent)} sent per agent, "
        f"with set-up ({summary['setup_rounds']:,} rounds, {_size(summary['setup_bytes_sent'])}); "
        f"{summary['global_sums']:,} global sums"
    )


def _scores(summary: dict[str, Any]) -> str:
    phrases = []
    for name, form in SCORES.items():
        if summary[name] is not None:
            remark = " (an estimate)" if name in summary["estimates"] else ""
            phrases.append(form.format(summary[name]) + remark)
    return ", ".join(phrases)


def _print_margins(summary: dict[str, Any]) -> None:
    margins = summary["test_margins"]
    if not margins:
        return
    basis = f"{summary['test_rows']:,} test rows"
    if summary["test_subjects"]:
        basis += f" of {summary['test_subjects']:,} subjects"
    phrases = []
    for name, margin in margins.items():
        form, factor = MARGINS[name]
        phrases.append(f"{form.format(summary[name])} ± {to_digits(factor * margin, 2)}")
    print(f"with 95% confidence, from {basis}: {', '.join(phrases)}")


def _far_from_converged(summary: dict[str, Any]) -> str:
    """The likely cause, or the remedy."""
    changes = summary["attendance"]
    if changes and changes[-1]["after_outer_loop"] == summary["outer_loops"]:
        return "this run ended far from converged, since it has made no outer loop with its present agents"
    if summary["options"]["tune"]:
        return (
            "this run probably ended far from converged, since its columns differ widely in size; try --scale standard"
        )
    return "this run ended far from converged; --tune usually gets much further in as many rounds"


def print_ending(result: "Run") -> None:
    """What the run cost and reached, what to do next, and where its files are."""
    summary = result.summary
    options = summary["options"]
    if result.status == "diverged":
        print(f"error: {_divergence(summary)}", file=sys.stderr)
        return
    print(f"{result.status} after {_costs(summary)}")
    print(_scores(summary))
    _print_margins(summary)
    _print_site_scores(summary)
    if summary["absent"]:
        verb, whose = ("is", "its") if len(summary["absent"]) == 1 else ("are", "their")
        print(f"{named(summary['absent'])} {verb} absent, and {whose} own rows are in no score")
    if summary["validation_rows"]:
        print(f"the result is that of outer loop {summary['kept_outer_loop']}, which had the best validation loss")
    if result.status == "completed" and options["tol"]:
        print(f"the budget ran out before --tol {options['tol']:g} was reached")
    if summary["far_from_converged"]:
        print(_far_from_converged(summary))
    if "tuning" in summary and not (summary["attendance"] or "balance" in summary):  # no options could repeat those
        replaced = "--model auto --tune" if "auto" in summary else "--tune"
        print(f"to repeat this result, replace {replaced} with: {summary['tuning']['repeat']}")
    if result.status == "interrupted" and options["checkpoint_every"] != 0:
        print(f"to go on, start it again with: {shlex.join(['--resume', '--out', str(result.folder)])}")
    print(f"results are in {result.folder}")
