"""The table of a linear model's coefficients."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.catalogue import LINEAR
from ..storage.saved_model import SavedModel
from . import caveats
from .terms import INTERCEPT, Term, list_terms, parameter_matrix
from .uncertainty import CONSTANT, Uncertainty

UPPER_QUANTILE = 0.975  # of a 95% interval
RATIOS = {"logistic": "odds_ratio", "softmax": "odds_ratio", "poisson": "rate_ratio"}


class Coefficients(NamedTuple):
    """docs/coefficients.md describes the columns. NaN stands for a figure that cannot be given."""

    columns: dict[str, Array]
    meaning: str
    notes: list[str]

    @property
    def full_names(self) -> list[str]:
        pairs = zip(self.columns["name"], self.columns["reference"], strict=True)
        return [f"{name} (against {reference})" if reference else name for name, reference in pairs]


def coefficients_of(saved: SavedModel, summary: dict[str, Any]) -> Coefficients:
    model = saved.blueprint.name
    if model not in LINEAR:
        raise InputError(f"only a built-in linear model has coefficients, and this run's model is {model}.")
    uncertainty = _uncertainty(saved, summary)
    terms = list_terms(saved, *((uncertainty.empty, uncertainty.poor_references) if uncertainty else ((), ())))
    numbered = [str(number) for number in range(saved.blueprint.classes)]
    classes = summary.get("class_names") or saved.schema.classes or numbered
    prefixes, contrasts = _outcomes(saved, classes)
    parameters = parameter_matrix(saved)
    by_term = np.array([np.array([*term.factors.values()]) @ parameters[[*term.factors]] for term in terms])
    estimates = (contrasts @ by_term.T).ravel()

    errors = np.full(len(estimates), math.nan)
    remarks = np.full(len(estimates), "", object)
    quantile = math.nan
    if uncertainty:
        errors, remarks = _errors(uncertainty, terms, contrasts)
        quantile = _quantile(model, uncertainty)
    columns = {
        "name": np.array([prefix + term.name for prefix in prefixes for term in terms], object),
        "estimate": estimates,
        "standard_error": errors,
        "low": estimates - quantile * errors,
        "high": estimates + quantile * errors,
    }
    if model in RATIOS:
        has_ratio = np.tile([term.name != INTERCEPT for term in terms], len(prefixes)) & (remarks == "")
        for suffix, name in (("", "estimate"), ("_low", "low"), ("_high", "high")):
            with np.errstate(over="ignore"):
                columns[RATIOS[model] + suffix] = np.where(has_ratio, np.exp(columns[name]), math.nan)
    columns["reference"] = np.array([term.reference for term in terms] * len(prefixes), object)
    columns["remark"] = remarks
    return Coefficients(columns, _meaning(saved, classes), caveats.notes_on(saved, summary, uncertainty, set(remarks)))


def _uncertainty(saved: SavedModel, summary: dict[str, Any]) -> Uncertainty | None:
    information = saved.information
    if information is None:
        return None
    if not all(np.isfinite(values).all() for values in vars(information).values() if values is not None):
        return None
    classifies = saved.blueprint.built_in().classifies
    return Uncertainty(saved, information, is_perfect=classifies and math.isclose(summary["train_accuracy"] or 0, 1))


def _outcomes(saved: SavedModel, classes: list[str]) -> tuple[list[str], Array]:
    """What each block of the table is about, and its weights on the outputs. Classes are set against the first."""
    outputs = np.eye(parameter_matrix(saved).shape[1])
    if saved.blueprint.name == "softmax":
        return [f"{name}: " for name in classes[1:]], outputs[1:] - outputs[0]
    if len(outputs) == 1:
        return [""], outputs
    return [f"label {number}: " for number in range(1, len(outputs) + 1)], outputs


def _errors(uncertainty: Uncertainty, terms: list[Term], contrasts: Array) -> tuple[Array, Array]:
    """The standard errors, and why some have none."""
    factors = np.zeros((len(terms), len(uncertainty.information.gram)))
    for row, term in zip(factors, terms, strict=True):
        row[[*term.factors]] = [*term.factors.values()]
    sums = np.vstack([np.kron(factors, contrast) for contrast in contrasts])
    remarks = uncertainty.remarks(sums)
    remarks[np.tile([term.feature in uncertainty.empty for term in terms], len(contrasts))] = CONSTANT
    has_error = (remarks == "") & uncertainty.has_enough_rows
    return np.where(has_error, uncertainty.standard_errors(sums), math.nan), remarks


def _quantile(model: str, uncertainty: Uncertainty) -> float:
    """Student's for plain least squares, and else the normal distribution's."""
    from scipy.special import ndtri, stdtrit

    if model == "least-squares" and not uncertainty.is_robust:
        return float(stdtrit(uncertainty.degrees_of_freedom, UPPER_QUANTILE))
    return float(ndtri(UPPER_QUANTILE))


def _meaning(saved: SavedModel, classes: list[str]) -> str:
    label = saved.schema.label or "the label"
    if saved.blueprint.name == "least-squares":
        return f"the change in {label}"
    if saved.blueprint.name == "poisson":
        return f"the change in the log of the mean of {label}"
    first, second, *_ = classes
    others = second if saved.blueprint.name == "logistic" else "each class"
    return f"the change in the log odds that {label} is {others} rather than {first}"
