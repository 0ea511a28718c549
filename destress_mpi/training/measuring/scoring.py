"""Forming the agents' mean, and scoring models on training, test and validation rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Stream, generator
from ...data.shard import Samples
from ...models.base import Errors, Objective
from ...models.block_loss import BlockLoss, Picks, Tally
from ...models.information import Information
from ...models.local_loss import Penalty
from ...runtime.team import Team
from ...storage.checkpoints import Snapshot
from ..agents import Agents
from ..last_pass import Evaluation
from ..sums import sum_named
from . import subsets
from .faults import TEST_ROWS, TRAINING_ROWS, VALIDATION_ROWS, Faults
from .information import pool_information

DOING = "scoring the result"
UNKNOWN_ERRORS = Errors(math.nan, math.nan)
UNKNOWN_TALLY = Tally(math.nan, UNKNOWN_ERRORS)


class Scores(NamedTuple):
    """Of one model on all the data; NaN where there is no such figure."""

    loss: float = math.nan
    grad_norm_sq: float = math.nan
    train_accuracy: float = math.nan
    test_accuracy: float = math.nan
    test_loss: float = math.nan
    test_rmse: float = math.nan
    test_r2: float = math.nan
    validation_loss: float = math.nan


class Outcome(NamedTuple):
    """The one model that all agents end with, and its scores."""

    x: Array
    statistics: Array | None
    scores: Scores
    has_loss: bool  # False if scoring the training rows failed, so that the NaN says nothing of the model
    information: Information | None  # with --standard-errors
    is_sampled: bool = False  # whether the loss and the training accuracy are estimates, from some of the rows

    def as_model(self, agents: int) -> Snapshot:
        """With a row for each of so many agents."""
        parts = {"x": self.x, "statistics": self.statistics}
        return {name: np.tile(part, (agents, 1)) for name, part in parts.items() if part is not None}


def _plain_loss(model: Objective, samples: Samples) -> BlockLoss:
    """With no weights for the shards, and no penalty."""
    return BlockLoss(model, samples, np.ones(len(samples.sizes)), Penalty())


class Scorer:
    """Each agent scores its own rows, and only the sums are shared. A `model` is as `snapshots.model_of` gives it."""

    def __init__(
        self, team: Team, agents: Agents, test: Samples, validation: Samples | None, has_classes: bool
    ) -> None:
        self.team = team
        self.agents = agents
        self.faults = Faults(team)
        self._has_classes = has_classes or agents.loss.model.classifies
        self.test = _plain_loss(agents.loss.model.unweighted(), test)
        self._validation = _plain_loss(agents.loss.model, validation) if validation else None
        own_rows = {
            "train": len(agents.loss.labels),
            "test": len(test.labels),
            "validation": len(validation.labels) if validation else 0,
            "test_labels": self.test.counted(),
            "validation_labels": self._validation.counted() if self._validation else 0,
        }
        rows = sum_named(team, "counting rows", own_rows)
        self.rows = int(rows["train"])
        self.test_rows = int(rows["test"])
        self.validation_rows = int(rows["validation"])
        # What a mean divides by: the labels that count, of which a row may have several or none.
        self.test_labels = rows["test_labels"] or math.nan
        self._validation_labels = rows["validation_labels"] or math.nan

    def _with_present_statistics(self, held_out: BlockLoss) -> BlockLoss:
        held_out.statistics = self.agents.loss.statistics
        return held_out

    def correct(self, x: Array) -> float:
        """The test labels that this rank's agents get right."""
        if not (self._has_classes and self.test_rows):
            return math.nan
        test = self._with_present_statistics(self.test)
        return self.faults.attempt(TEST_ROWS, lambda: test.errors(x), UNKNOWN_ERRORS).correct

    def _tally(self, name: str, rows: BlockLoss, x: Array, picks: Picks | None = None) -> Tally | None:
        """None if it failed on this rank. A model that fails to predict may still have a loss."""
        tally = self.faults.attempt(name, lambda: rows.tally(x, picks), None)
        if tally:
            return tally
        return self.faults.attempt(
            name, lambda: rows.tally(x, picks, with_errors=False)._replace(errors=UNKNOWN_ERRORS), None
        )

    def evaluation(self, x: Array, picks: Picks | None = None) -> Evaluation | None:
        """On the training rows; None if that failed on this rank."""
        return self.faults.attempt(
            TRAINING_ROWS, lambda: Evaluation(*self.agents.loss.loss_and_gradient(x, picks)), None
        )

    def validation_share(self, x: Array) -> float:
        """This rank's part of the mean loss on the held-out rows."""
        if not self._validation:
            return math.nan
        validation = self._with_present_statistics(self._validation)
        summed_loss = self.faults.attempt(VALIDATION_ROWS, lambda: validation.summed_loss(x), math.nan)
        return summed_loss / self._validation_labels

    def drawn_output(self, seed: int) -> Array:
        """Vectors whose mean is the drawn iterate of one agent, who is drawn too."""
        network = self.agents.network
        owner = network.present[generator(seed, Stream.OUTPUT, 1).integers(network.agent_count)]
        weights = np.where(network.agents == owner, network.agent_count, 0)
        return self.agents.uniform_draw.x.astype(float) * weights[:, None]

    def can_judge(self, models: int = 1) -> bool:
        """Whether --max-bytes leaves room for so many calls of `loss_at_mean`."""
        averager = self.agents.averager
        return averager.affords(models * averager.plan.judging_bytes)

    def loss_at_mean(self, model: Snapshot, picks: Picks | None = None, settled: bool = False) -> float:
        """The training loss at about the agents' mean of this model. The gossip and the rows count as set-up."""
        agents = self.agents
        x = agents.averager.near_mean(model["x"], settled)
        statistics = None
        if "statistics" in model:
            statistics = agents.averager.statistics_near_mean(self._weighted(model["statistics"]))
        return self._mean_loss(x, statistics, picks)

    def own_loss(self, model: Snapshot, picks: Picks | None = None) -> float:
        """The training loss with each agent's own iterate. It takes no gossip, and its rows count as set-up."""
        return self._mean_loss(model["x"], model.get("statistics"), picks)

    def _mean_loss(self, x: Array, statistics: Array | None, picks: Picks | None) -> float:
        agents = self.agents
        with self._using(statistics):
            losses = self.faults.attempt(TRAINING_ROWS, lambda: agents.loss.losses(x, picks), np.array(math.nan))
        agents.ledger.setup_gradients += agents.loss.sizes if picks is None else picks.counts
        (total,) = self.team.sum([losses.sum()], "judging an outer loop")
        return float(total) / agents.network.agent_count

    def outcome(self, model: Snapshot, settled: bool = False) -> Outcome:
        """Form one model by gossip, and score it. If the run has `settled`, the agents all but agree already."""
        x = self.agents.averager.result(model["x"], settled)
        statistics = None
        if "statistics" in model:
            statistics = self.pooled(model["statistics"])
        gradient_rows = None
        scored_rows = None
        if self.agents.averager.plan.estimates_gradient_norm and self.agents.loss.model.trains_on_mean_loss:
            gradient_rows = subsets.affordable(self.agents)
        if gradient_rows is not None:
            scored_rows = subsets.scored(self.team, self.agents, self.rows, DOING)
        with self._using(statistics):
            evaluation = self.evaluation(x, gradient_rows)
            grad_norm_sq, information = self._pooled_derivatives(x, (evaluation or Evaluation.unknown(x)).gradients)
            mine = self._training_sums(x, evaluation) if gradient_rows is None else self._forward_sums(x, scored_rows)
            totals = sum_named(self.team, DOING, mine | self._held_out_sums(x))
        return Outcome(
            x[0].copy(),
            None if statistics is None else statistics[0],
            self._scores(totals, grad_norm_sq),
            has_loss=not totals["failed"],
            information=information,
            is_sampled=scored_rows is not None,
        )

    def _pooled_derivatives(self, x: Array, gradients: Array) -> tuple[float, Information | None]:
        if self.agents.averager.plan.options.standard_errors:
            return pool_information(self.agents, x, gradients, self.rows)
        grad_norm_sq, _ = self.agents.averager.gradient_norm_sq(gradients)
        return grad_norm_sq, None

    def pooled(self, statistics: Array) -> Array:
        """The agents' statistics as those of all their rows, with the same bits on each."""
        return self.agents.averager.agreed_statistics(self._weighted(statistics))

    def _weighted(self, statistics: Array) -> Array:
        """So that their mean over the agents is the mean over the rows."""
        return statistics * self.agents.loss.weights[:, None]

    @contextmanager
    def _using(self, statistics: Array | None) -> Iterator[None]:
        """Meanwhile the model has these statistics, and not those that training goes on with."""
        loss = self.agents.loss
        own = loss.statistics
        if statistics is not None:
            loss.statistics = list(statistics)
        yield
        loss.statistics = own

    def _training_sums(self, x: Array, evaluation: Evaluation | None) -> dict[str, float]:
        """This rank's parts, where the `evaluation` had all rows."""
        train = self.agents.loss
        losses, _ = evaluation or Evaluation.unknown(x)
        errors = UNKNOWN_ERRORS
        if self._has_classes:
            errors = self.faults.attempt(TRAINING_ROWS, lambda: train.errors(x), UNKNOWN_ERRORS)
        return {
            "failed": evaluation is None,
            "loss": losses.sum(),
            "loss_terms": len(x),
            "correct": errors.correct,
            "labels": train.counted(),
        }

    def _forward_sums(self, x: Array, picks: Picks | None) -> dict[str, float]:
        """The same from one pass forward over these rows, or all."""
        train = self.agents.loss
        tally = self._tally(TRAINING_ROWS, train, x, picks)
        loss, errors, counted = tally or UNKNOWN_TALLY
        return {
            "failed": tally is None,
            "loss": loss + counted * float(train.penalty.value(x[0])),
            "loss_terms": counted,
            "correct": errors.correct,
            "labels": counted,
        }

    def _held_out_sums(self, x: Array) -> dict[str, float]:
        loss, errors, _ = self._tally(TEST_ROWS, self._with_present_statistics(self.test), x) or UNKNOWN_TALLY
        return {
            "test_loss": loss,
            "test_correct": errors.correct,
            "test_squares": errors.squared_error,
            "validation_loss": self.validation_share(x),
        }

    def _scores(self, totals: dict[str, float], grad_norm_sq: float) -> Scores:
        scores = Scores(
            loss=totals["loss"] / (totals["loss_terms"] or math.nan),
            grad_norm_sq=grad_norm_sq,
            test_loss=totals["test_loss"] / self.test_labels,
            validation_loss=totals["validation_loss"],
        )
        if self._has_classes:
            scores = scores._replace(
                train_accuracy=totals["correct"] / (totals["labels"] or math.nan),
                test_accuracy=totals["test_correct"] / self.test_labels,
            )
        return self._with_regression_scores(scores, totals["test_squares"] / self.test_labels)

    def _with_regression_scores(self, scores: Scores, mean_square: float) -> Scores:
        """`mean_square` is the mean over the test rows of the squared error."""
        labels = self.test.labels
        if self.agents.loss.model.classifies or not self.test_rows or labels.dtype.kind != "f":
            return scores
        outputs = math.prod(labels.shape[1:])
        labels = labels.reshape(len(labels), outputs)
        weights = self.test.tags.weights_or_ones(len(labels))[:, None]
        mean = self.team.sum((weights * labels).sum(axis=0), DOING) / self.test_rows
        (squares,) = self.team.sum([(weights * np.square(labels - mean)).sum()], DOING)
        variance = float(squares) / self.test_rows
        return scores._replace(
            test_rmse=math.sqrt(mean_square / outputs), test_r2=1 - mean_square / (variance or math.nan)
        )
