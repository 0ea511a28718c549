"""What a run has to say, as the errors and warnings that users of scikit-learn expect."""

from sklearn.exceptions import ConvergenceWarning

from ..errors import RunError
from ..inference.result import Run


def refuse_divergence(run: Run) -> None:
    if run.status != "diverged":
        return
    summary = run.summary
    remedy = "Check the size of the features and labels, and the gradient of a model of your own."
    if summary["smoothness"] is None:  # it is measured unless the user gave the step size
        remedy = "Lower step_size, or leave it out."
    raise RunError(
        f"the run diverged in outer loop {summary['outer_loops']}, "
        f"with the step size {summary['final_step_size']:g}. {remedy}"
    )


def warnings_of(run: Run, l2: float | None, hidden: int | None) -> list[Warning]:
    """`l2` and `hidden` are as the user gave them."""
    used = run.summary["options"]
    found: list[Warning] = [UserWarning(note) for note in run.summary["notes"]]
    # The model "auto" cannot tell the defaults of `Options` from values that were left out.
    if l2 is not None and l2 != used["l2"]:
        found.append(UserWarning(f"model='auto' chose l2={used['l2']:g}; name a model to train with l2={l2:g}"))
    if hidden is not None and hidden != used["hidden"]:
        found.append(UserWarning(f"model='auto' chose hidden={used['hidden']}; model='mlp' keeps hidden={hidden}"))

    if run.status == "interrupted":
        found.append(ConvergenceWarning("a signal stopped the run before its end"))
    elif run.summary["far_from_converged"] and used["tune"]:
        cause = "the run probably ended far from converged, since its columns differ widely in size"
        found.append(ConvergenceWarning(f"{cause}; try options={{'scale': 'standard'}}"))
    elif run.summary["far_from_converged"]:
        found.append(ConvergenceWarning("the run ended far from converged; tune=True usually gets much further"))
    return found
