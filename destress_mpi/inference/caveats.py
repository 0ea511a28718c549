"""What a reader must know before believing a table of coefficients."""

from typing import Any

from ..errors import listing, to_digits
from ..storage.saved_model import SavedModel
from .uncertainty import ALONE, COLLINEAR, CONSTANT, SEPARATED, Uncertainty

EXPLANATIONS = {
    CONSTANT: "the training rows all have one value there, or none has that category, so they tell nothing of it",
    COLLINEAR: "the rows cannot tell these columns apart, so other estimates would fit just as well. Drop one of them, "
    "or centre any that is far from 0, as --scale standard does",
    ALONE: "all the rows of that category are one subject's, or there is just one, which leaves no robust error",
    SEPARATED: "the classes are separated there, or the counts are all 0. The best estimate is infinite, and the one "
    "shown depends on the penalty or on when the run ended. Merge rare categories, or drop the column",
}
PRIVATE = (
    "a private run has no standard errors. Its estimates have noise, and clipping has moved them, so they serve for "
    "predictions and not as measured effects. Its probabilities tend to be too sure"
)
UNFINISHED_ERRORS = 0.05  # standard errors that the estimates may be away from the optimum without a note
SMALL_GRADIENT = 1e-10  # squared, for a run that has no errors to measure that by
FEW_SUBJECTS = 40  # robust errors need about so many subjects or rows
OVERDISPERSED = 1.5  # the errors are then a fifth too small


def notes_on(
    saved: SavedModel, summary: dict[str, Any], uncertainty: Uncertainty | None, remarks: set[str]
) -> list[str]:
    """`remarks` are those that the table has."""
    if "privacy" in summary:
        return [PRIVATE, *_on_the_columns(saved)]
    notes = [
        *(f"{remark}: {words}" for remark, words in EXPLANATIONS.items() if remark in remarks),
        _on_the_kind(saved, uncertainty) if uncertainty else _on_the_lack(saved, summary),
        _on_convergence(summary, uncertainty),
        *_on_the_objective(saved, summary),
        *_on_the_columns(saved),
    ]
    return [note for note in notes if note]


def _on_the_lack(saved: SavedModel, summary: dict[str, Any]) -> str:
    if saved.information:
        return "there are no standard errors, since the model's scores overflow on its training rows"
    cause = "the run did not keep what they need"
    if "standard_errors" not in summary["options"]:
        cause = "the run is from an earlier release"
    room = ", and perhaps a larger --max-bytes" if summary["options"].get("max_bytes") else ""
    return (
        f"there are no standard errors, and no check for collinear columns or separated classes, since {cause}. "
        f"Run it again with --resume --standard-errors{room}"
    )


def _on_the_kind(saved: SavedModel, uncertainty: Uncertainty) -> str | None:
    information = uncertainty.information
    if not uncertainty.has_enough_rows:
        return "there are too few rows or subjects to estimate standard errors from"
    if uncertainty.is_robust:
        units = f"{information.subjects:,} subjects" if information.subjects else f"{information.rows:,} weighted rows"
        note = f"the errors are the robust kind, and take the {units} as independent"
        is_few = (information.subjects or information.rows) < FEW_SUBJECTS
        return f"{note}. From so few they tend to be too small" if is_few else note
    dispersion = float(uncertainty.dispersions.max())
    if saved.blueprint.name == "poisson" and dispersion > OVERDISPERSED:
        return (
            f"the counts vary {to_digits(dispersion, 2)} times as much as Poisson's, so the errors are too small by "
            f"about the factor {to_digits(dispersion**0.5, 2)}. With --subject on a column of IDs they are robust"
        )
    return None


def _on_convergence(summary: dict[str, Any], uncertainty: Uncertainty | None) -> str | None:
    remedy = "Train with --tune, and with no budget, --tol or --validation-fraction"
    if uncertainty is None:
        norm_sq = summary["grad_norm_sq"]
        if summary["status"] == "converged" or (norm_sq is not None and norm_sq < SMALL_GRADIENT):
            return None
        return f"the run may not have converged, so the estimates may be far from the best ones. {remedy}"
    distance = uncertainty.distance_to_optimum()
    has_come_to_rest = summary["status"] == "converged" and not summary["options"]["tol"]
    is_exact_fit = has_come_to_rest and uncertainty.fits_exactly  # its errors are rounding errors, and no yardstick
    if distance <= UNFINISHED_ERRORS or is_exact_fit or not uncertainty.has_enough_rows:
        return None
    return (
        f"the fit has not converged: estimates may be off by {to_digits(distance, 2)} standard errors or more, and "
        f"their intervals with them. {remedy}"
    )


def _on_the_objective(saved: SavedModel, summary: dict[str, Any]) -> list[str]:
    options = summary["options"]
    plain_fit = f"For the plain fit, train with --model {saved.blueprint.name} --tune, and no --l2 or --reg"
    notes = []
    penalties = [f"--{name} {options[name]:g}" for name in ("l2", "reg") if options[name]]
    if penalties:
        note = f"the fit is penalised by {' and '.join(penalties)}, which shrinks the estimates towards 0"
        if saved.information:
            note += ". The intervals take that penalty as a prior belief, so they are no confidence intervals"
        notes.append(f"{note}. {plain_fit}")
    if summary.get("auto", {}).get("trials"):
        notes.append("--model auto chose the model and its penalty on these same rows, which no interval allows for")
    if options.get("class_weight"):
        notes.append("--class-weight has moved the intercept, which is not that of the rows as they are. Leave it out")
    return notes


def _on_the_columns(saved: SavedModel) -> list[str]:
    schema = saved.schema
    notes = []
    if schema.missing in ("mean", "zero"):
        notes.append(f"any gaps were filled by --missing {schema.missing}, and count as if they had been measured")
    if not saved.blueprint.intercept and schema.shift is not None and schema.shift.any():
        notes.append(
            "with --no-intercept and centred columns, the fit goes through the columns' means, which gives it the "
            "intercept that is shown. For a fit through 0, add --scale none"
        )
    percentages = [repr(name) for name, unit in schema.units.items() if unit == "%" and name in schema.numeric]
    if percentages:
        notes.append(f"one unit of {listing(percentages)} is 100%")
    return notes
