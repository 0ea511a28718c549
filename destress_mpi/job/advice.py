"""What a user should know of a finished run's model, though nothing went wrong in training it."""

import math

import numpy as np

from ..models.built_in import BuiltIn
from ..storage.attendance import named
from ..training.measuring.faults import TEST_ROWS
from ..training.measuring.scoring import Outcome, Scorer
from ..training.problem import Problem, class_counts
from .opening import Job

# A model has plainly overfitted if its test loss is this many times its training loss, and the gap is this share of
# the loss of always predicting the mean. Good models miss the first mark on hard data, and the second on easy.
OVERFIT_RATIO = 2.0
OVERFIT_GAP = 0.25
FEWEST_TEST_ROWS = 20  # with fewer, one odd row decides
# The bias of the mean prediction that shows: as a share of a typical error, or as a probability.
VISIBLE_BIAS = 0.05


def remarks_on(job: Job, problem: Problem, outcome: Outcome, scorer: Scorer) -> list[str]:
    data_loss = outcome.scores.loss - float(problem.loss.penalty.value(outcome.x))
    remarks = [
        _unscored(outcome, scorer),
        _overfitting(job, problem, outcome, scorer, data_loss),
        _shrunken_intercept(job, problem, outcome, data_loss),
    ]
    return [remark for remark in remarks if remark]


def _unscored(outcome: Outcome, scorer: Scorer) -> str | None:
    if math.isnan(scorer.test_labels) or TEST_ROWS in scorer.faults.told or math.isfinite(outcome.scores.test_loss):
        return None
    return "the test loss is not finite. Look for NaN or huge values in the test rows, which spoil the other scores too"


def _overfitting(job: Job, problem: Problem, outcome: Outcome, scorer: Scorer, data_loss: float) -> str | None:
    test_loss = outcome.scores.test_loss
    can_tell = scorer.test_rows >= FEWEST_TEST_ROWS and data_loss >= 0  # a loss of the user's own may be negative
    if not (can_tell and test_loss > OVERFIT_RATIO * data_loss):
        return None
    if not test_loss - data_loss > OVERFIT_GAP * _loss_of_the_mean(job, problem, outcome):
        return None
    unit = problem.loss_unit
    losses = f"its loss is {test_loss * unit:.3g} on the test rows, and {data_loss * unit:.3g} on the training rows"
    if job.absent and _shares_test_rows(job):
        return (
            f"the model does badly on the test set: {losses}. The likely cause is that it no longer trains on the rows "
            f"of the absent {named(job.absent, job.request.sites)}, while the test set is whole"
        )
    return f"the model has overfitted: {losses}. {_remedy_for_overfitting(job, problem)}"


def _shares_test_rows(job: Job) -> bool:
    """As against each site having its own, which leave with it."""
    if job.options.test and not job.request.sites:
        return "{rank}" not in job.options.test
    return not job.request.own_data


def _loss_of_the_mean(job: Job, problem: Problem, outcome: Outcome) -> float:
    """The loss of a model that ignores the features; NaN if that is unknown."""
    model = problem.loss.model
    if model.classifies and problem.schema.classes:
        labels = problem.loss.labels
        counts = class_counts(job.team, labels[labels != model.ignored_label], len(problem.schema.classes))
        shares = counts[counts > 0] / counts.sum()
        return float(-shares @ np.log(shares))
    unexplained = 1 - outcome.scores.test_r2
    return outcome.scores.test_loss / unexplained if unexplained > 0 else math.nan


def _remedy_for_overfitting(job: Job, problem: Problem) -> str:
    asked = job.asked
    if asked.model == "auto":
        return "It needs more rows, or rows are repeated, or the test rows are unlike the others"
    if isinstance(problem.loss.model, BuiltIn) and not asked.init:
        options = "--model auto" if asked.tune else "--model auto --tune"
        return f"{options} chooses a model that holds up on unseen rows"
    if not asked.validation_fraction:
        return "--validation-fraction 0.2 keeps the loop that does best on unseen rows"
    return "Try a larger ridge weight, or a smaller model"


def _shrunken_intercept(job: Job, problem: Problem, outcome: Outcome, data_loss: float) -> str | None:
    """At the optimum, the mean prediction misses the mean label by l2 times the intercept."""
    options = job.options
    model = problem.loss.model
    if not (options.l2 and options.penalise_intercept and isinstance(model, BuiltIn) and model.intercept):
        return None
    bias = options.l2 * float(np.abs(outcome.x[-model.head.outputs :]).max())
    typical_error = 1.0 if model.classifies else math.sqrt(2 * max(data_loss, 0))
    if bias <= VISIBLE_BIAS * typical_error:
        return None
    return (
        f"--l2 shrinks the intercept too, which puts the mean prediction off by about "
        f"{bias * math.sqrt(problem.loss_unit):.3g}; --no-penalise-intercept leaves it free"
    )
