"""The result's test scores by class and by agent. They are taken once, when the run has ended."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Rows, row_range
from ...data.labels import class_values
from ...data.tags import Subjects
from ...models.base import Objective
from ...models.block_loss import BlockLoss
from ...models.local_loss import LocalLoss
from ...runtime.team import Team
from .faults import TEST_ROWS
from .margins import Mean, accuracy_margin, area_margin, rmse_margin
from .roc import roc_auc
from .scoring import DOING, Outcome, Scorer

MESSAGE_NUMBERS = 960  # A job may have thousands of agents or classes, but a global message stays under 8,000 bytes.


class AgentScores(NamedTuple):
    """Of the result on one agent's test rows; NaN where there is no such figure."""

    test_rows: int
    test_loss: float
    test_accuracy: float
    test_rmse: float


class Breakdown(NamedTuple):
    """The figures that need more than a sum over all test rows; NaN where there is none."""

    balanced_accuracy: float
    roc_auc: float
    agents: list[AgentScores | None]  # by agent number; None for one without test rows
    margins: dict[str, float]  # by the scores' names in the summary
    subjects: int | None = None  # of the test rows, if the run has any


class _Answers(NamedTuple):
    """What the model makes of one agent's test rows. The arrays never leave its rank."""

    counted: float  # labels; see `Objective.counted`. Here and in the sums, a row counts by its weight
    summed_loss: float
    correct: float  # labels
    squared_errors: Array  # each row's, in the mean over the outputs; NaN for classes
    hits: Array  # for each row 1 if it gets its label, else 0; NaN if the model predicts no labels
    probabilities: Array  # each row's, of the second of two classes; NaN if there is none


def break_down(scorer: Scorer, outcome: Outcome, classes: list[str] | None) -> Breakdown:
    """All ranks call this together, and get the same."""
    network = scorer.agents.network
    if not scorer.test_rows:
        return Breakdown(math.nan, math.nan, [None] * network.run_agents, {})

    test = scorer.test
    model = test.model
    two_classes = len(classes or ()) == 2
    own_statistics = model.statistics
    model.statistics = outcome.statistics
    answers = []
    for part in test.parts:
        score = partial(_answer, part, outcome.x, two_classes)
        if model.reads_labels:
            score = partial(_summed_answer, model, outcome.x, part.rows, part.labels)
        answers.append(scorer.faults.attempt(TEST_ROWS, score, _no_answer(len(part.labels))))
    model.statistics = own_statistics

    agents = _agent_scores(scorer, answers, has_classes=bool(classes) or model.classifies)
    counts = test.labels != model.ignored_label if classes else np.ones(len(test.labels), bool)
    weights = test.tags.weights_or_ones(len(counts))[counts]
    pool = partial(_pool, scorer.team)
    mean = partial(Mean.of, weights=weights, subjects=_subject_numbers(test)[counts], pool=pool)
    balanced_accuracy = area = math.nan
    if classes:
        indices = _class_indices(model, test.labels[counts], classes)
        hits = np.concatenate([answer.hits for answer in answers])[counts]
        balanced_accuracy = _balanced_accuracy(scorer.team, indices, hits, weights, len(classes))
        headline = mean(hits)
        margins = {"test_accuracy": accuracy_margin(headline)}
    else:
        headline = mean(np.concatenate([answer.squared_errors for answer in answers]))
        margins = {"test_rmse": rmse_margin(headline)}
    if two_classes:
        probabilities = np.concatenate([answer.probabilities for answer in answers])[counts]
        area = roc_auc(probabilities, indices == 1, pool, weights)
        margins["test_roc_auc"] = area_margin(area, mean(indices == 1))
    subjects = None if test.tags.subjects is None else headline.subjects
    return Breakdown(balanced_accuracy, area, agents, margins, subjects)


def _subject_numbers(test: BlockLoss) -> Array:
    """Each agent has subjects of its own, so that no figure depends on which agents share a rank."""
    numbers = np.arange(len(test.labels))
    if test.tags.subjects is not None:
        for start, end in pairwise([0, *np.cumsum(test.sizes)]):
            numbers[start:end] = start + Subjects(test.tags.subjects[start:end]).of_rows
    return numbers


def _pool(team: Team, values: Array) -> Array:
    """Their sum over the ranks, in short messages."""
    pieces = np.array_split(values.ravel(), math.ceil(values.size / MESSAGE_NUMBERS))
    return np.concatenate([team.sum(piece, DOING) for piece in pieces]).reshape(values.shape)


def _answer(part: LocalLoss, x: Array, two_classes: bool) -> _Answers:
    """An agent goes through the model alone, so that its figures do not depend on which others share its rank."""
    model = part.model
    count = len(part.labels)
    summed_loss = 0.0
    squared_errors, hits, probabilities = np.full((3, count), np.nan)
    for chunk in model.chunks(count):
        rows, labels = model.fetch(row_range(part.rows, chunk.start, chunk.stop), part.labels[chunk])
        with model.one_pass():
            with model.weighing(part.weights_of(chunk)):
                summed_loss += float(model.mean_loss(x, rows, labels)) * model.counted(rows, labels)
            predictions = model.predict(x, rows)
            by_class = model.probabilities(x, rows) if two_classes else None

        if predictions is not None and predictions.shape == labels.shape:
            if not model.classifies and labels.dtype.kind == "f":
                squares = np.square(predictions - labels, dtype=float)
                squared_errors[chunk] = squares.reshape(len(labels), -1).mean(axis=1)
            if labels.ndim == 1:
                hits[chunk] = predictions == labels
        if by_class is not None:
            probabilities[chunk] = by_class[:, 1]

    weights = np.ones(count) if part.row_weights is None else part.row_weights
    correct = math.nan
    if part.labels.ndim == 1:
        counts = part.labels != model.ignored_label
        weights = weights[counts]
        correct = float(weights @ hits[counts])
    counted = model.counted(part.rows, part.labels) if part.row_weights is None else float(weights.sum())
    return _Answers(counted, summed_loss, correct, squared_errors, hits, probabilities)


def _no_answer(rows: int) -> _Answers:
    unknown = np.full(rows, np.nan)
    return _Answers(rows, math.nan, math.nan, unknown, unknown, unknown)


def _summed_answer(model: Objective, x: Array, all_rows: Rows, all_labels: Array) -> _Answers:
    """For rows whose labels only the model reads, such as one for each token. No row has figures of its own."""
    summed_loss = 0.0
    correct = 0.0
    for chunk in model.chunks(len(all_labels)):
        rows = all_rows[chunk]
        labels = all_labels[chunk]
        with model.one_pass():
            summed_loss += float(model.mean_loss(x, rows, labels)) * model.counted(rows, labels)
            correct += model.errors(x, rows, labels).correct
    unknown = np.full(len(all_labels), np.nan)
    return _Answers(model.counted(all_rows, all_labels), summed_loss, correct, unknown, unknown, unknown)


def _agent_scores(scorer: Scorer, answers: list[_Answers], has_classes: bool) -> list[AgentScores | None]:
    """Each rank fills in its own agents' rows of a table of zeros, so that the tables' sum holds them all."""
    network = scorer.agents.network
    table = np.zeros((network.run_agents, len(AgentScores._fields)))
    for agent, part, answer in zip(network.agents, scorer.test.parts, answers, strict=True):
        rows = len(answer.hits)
        counted = answer.counted or math.nan
        if rows:
            table[agent] = AgentScores(
                test_rows=rows,
                test_loss=answer.summed_loss / counted,
                test_accuracy=answer.correct / counted if has_classes else math.nan,
                test_rmse=math.sqrt(np.average(answer.squared_errors, weights=part.row_weights)),
            )
    pooled = _pool(scorer.team, table).tolist()
    return [AgentScores(int(rows), *figures) if rows else None for rows, *figures in pooled]


def _class_indices(model: Objective, labels: Array, classes: list[str]) -> Array:
    """A model that does not classify has the labels themselves, unless they are texts."""
    values = class_values(classes)
    if model.classifies or values.dtype.kind == "U":
        return labels.astype(np.intp)
    index_of = {value: index for index, value in enumerate(values.tolist())}
    return np.array([index_of[label] for label in labels.tolist()], np.intp)


def _balanced_accuracy(team: Team, indices: Array, hits: Array, weights: Array, class_count: int) -> float:
    """The mean, over the classes that have test rows, of the share of those that get their label."""
    own_rows = np.bincount(indices, weights, minlength=class_count)
    own_correct = np.bincount(indices, weights * hits, minlength=class_count)
    rows, correct = _pool(team, np.stack([own_rows, own_correct]))
    present = rows > 0
    return float(np.mean(correct[present] / rows[present]))
