"""Scores on rows that training does not see, and forming and scoring a run's result."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Stream, generator
from ..data.shard import Samples
from ..models.block_loss import BlockLoss, Picks
from ..models.local_loss import Penalty
from ..runtime.team import Team
from ..storage.checkpoints import Snapshot
from .agents import Agents

DOING = "scoring the result"
ROUGHLY = 1e-4  # of the disagreement; what is left then cannot flatter a loss by much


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
    x: Array
    statistics: Array | None
    scores: Scores


class Scorer:
    def __init__(self, team: Team, agents: Agents, test: Samples, validation: Samples | None, classes: bool) -> None:
        self.team, self.agents, self._classes = team, agents, classes
        self._test, self._validation = self._held(test), validation and self._held(validation)
        counts = [len(agents.loss.labels), len(test.labels), len(validation.labels) if validation else 0]
        self.rows, self.test_rows, self.validation_rows = map(int, team.sum(counts, "counting rows"))

    def _held(self, samples: Samples) -> BlockLoss:
        return BlockLoss(self.agents.loss.model, *samples, np.ones(len(samples.sizes)), Penalty())

    def _current(self, held: BlockLoss) -> BlockLoss:
        held.statistics = self.agents.loss.statistics
        return held

    def correct(self, x: Array) -> float:
        """The test rows that this rank's agents get right."""
        return self._current(self._test).errors(x)[0] if self._classes and self.test_rows else math.nan

    def validation_share(self, x: Array) -> float:
        """This rank's part of the mean loss on the held-out rows."""
        return self._current(self._validation).summed_loss(x) / self.validation_rows if self._validation else math.nan

    def _agreed(self, vectors: Array) -> Array:
        """The agents' mean, with the same last bits on all of them."""
        exact = self.agents.ledger.exact
        return exact.broadcast(exact.average(vectors))

    def drawn_output(self, seed: int) -> Array:
        """Vectors whose mean is the drawn iterate of one agent, who is drawn too."""
        network = self.agents.network
        owner = generator(seed, Stream.OUTPUT, 1).integers(network.agent_count)
        return self.agents.drawn.astype(float) * (network.agent_count * (network.agents == owner))[:, None]

    def fixed_sample(self, rows: int) -> Picks:
        """About so many training rows in all, and always the same, so that two models are compared fairly."""
        network = self.agents.network
        sizes = self.agents.loss.sizes
        counts = np.minimum(sizes, math.ceil(rows / network.agent_count))
        numbers = np.zeros((len(sizes), counts.max()), int)
        for row, agent in enumerate(network.agents.tolist()):
            rng = generator(0, Stream.JUDGING, agent)
            numbers[row, : counts[row]] = rng.choice(sizes[row], counts[row], replace=False)
        return Picks(numbers, counts)

    def agreed_loss(self, model: Snapshot, picks: Picks | None = None) -> float:
        """The training loss at about the agents' mean of this model. The gossip and the rows count as set-up."""
        agents = self.agents
        exact = agents.ledger.exact
        x = exact.average(model["x"], ROUGHLY).astype(agents.start.dtype, copy=False)
        own_statistics = agents.loss.statistics
        if "statistics" in model:
            agents.loss.statistics = list(exact.average(model["statistics"] * agents.loss.weights[:, None], ROUGHLY))
        losses, _ = agents.loss.loss_and_gradient(x, picks)
        agents.loss.statistics = own_statistics
        agents.ledger.setup_gradients += agents.loss.sizes if picks is None else picks.counts
        return float(self.team.sum([losses.sum()], "judging an outer loop")[0]) / agents.network.agent_count

    def outcome(self, model: Snapshot) -> Outcome:
        """Form the agents' mean by gossip, and score it."""
        vectors = model["x"]
        statistics = model.get("statistics")
        agents, total, own = self.agents, self.agents.network.agent_count, self.agents.loss.statistics
        x = self._agreed(vectors).astype(agents.start.dtype, copy=False)
        if statistics is not None:
            statistics = self._agreed(statistics * agents.loss.weights[:, None])
            agents.loss.statistics = list(statistics)
        losses, gradients = agents.loss.loss_and_gradient(x)
        gradient, test = agents.ledger.exact.average(gradients), self._current(self._test)
        correct, squares = test.errors(x)
        local = [
            losses.sum() / total, np.vdot(gradient, gradient) / total,
            agents.loss.errors(x)[0] / self.rows if self._classes else math.nan, self.validation_share(x),
            correct if self._classes else math.nan, test.summed_loss(x), squares,
        ]  # fmt: skip
        agents.loss.statistics = own
        loss, norm, accuracy, validation, *tested = self.team.sum(local, DOING).tolist()
        test_accuracy, test_loss, mean_square = (value / (self.test_rows or math.nan) for value in tested)
        scores = Scores(loss, norm, accuracy, test_accuracy, test_loss, *self._regression(mean_square), validation)
        return Outcome(x[0].copy(), None if statistics is None else statistics[0], scores)

    def _regression(self, mean_square: float) -> tuple[float, float]:
        """RMSE and R^2 on the test rows, from the mean over the rows of the squared error."""
        if self.agents.loss.model.classifies or not self.test_rows or self._test.labels.dtype.kind != "f":
            return math.nan, math.nan
        labels = self._test.labels.reshape(len(self._test.labels), math.prod(self._test.labels.shape[1:]))
        mean = self.team.sum(labels.sum(axis=0), DOING) / self.test_rows
        variance = float(self.team.sum([np.square(labels - mean).sum()], DOING)[0]) / self.test_rows
        return math.sqrt(mean_square / labels.shape[1]), 1 - mean_square / (variance or math.nan)
