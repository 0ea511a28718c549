"""Training one candidate without each fold, by quasi-Newton steps, and watching its loss on the folds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, norm_sq
from ...data.shard import Samples
from ...models.block_loss import BlockLoss
from ...models.local_loss import LocalLoss, Penalty
from ...steps.base import Memory, Setting
from ...steps.quasi_newton import QuasiNewton
from ...training.problem import Problem
from ...training.steering.step_size import SHRINK
from ...tuning.columns import standardising_of
from .candidates import NETWORK_PAIRS, Candidate
from .folds import Folds

# A linear model's trial ends when its training loss has changed by less than this share in so many steps. That is far
# short of the optimum's last digits, which no held-out loss could tell apart.
SETTLED_SHARE = 1e-4
SETTLED_STEPS = 3
# A network's ends when its held-out loss has not fallen by this share for so many steps, or for half of the trial.
PROGRESS_SHARE = 0.01
PATIENCE = 20
FIRST_GAIN = 0.05  # the share of the loss that the gradient promises for the first step


class Reading(NamedTuple):
    """What a trial's point is like, on one rank's rows or on all."""

    training_loss: float
    held_out_loss: float
    gradient: Array


class FoldedProblem:
    """One model on a rank's rows, for all of its trials. Only sums over all agents count, so a rank's are taken as one.

    `columns` are as `unusual_columns` gives them.
    """

    def __init__(self, problem: Problem, folds: Folds, columns: Array | None) -> None:
        self.problem = problem
        self.columns = columns
        loss = problem.loss
        all_rows = int(problem.sizes.sum())
        shares = np.array(list(folds.held_out.values())) / folds.rows
        self.training_share = float(1 - shares.mean())
        self._held_out_rows = float(all_rows * shares.sum())
        self._own_share = len(loss.labels) / all_rows

        members = [folds.of_rows == fold for fold in folds.held_out]
        self._batches = [np.flatnonzero(~is_member) for is_member in members]
        whole = LocalLoss(loss.model, loss.rows, loss.labels, row_weights=loss.tags.weights)
        self._training = [
            replace(whole, weight=len(batch) / (all_rows * (1 - share)))
            for batch, share in zip(self._batches, shares.tolist(), strict=True)
        ]
        chosen = np.concatenate([np.flatnonzero(is_member) for is_member in members])
        held_out = Samples(loss.rows[chosen], loss.labels[chosen], np.sum(members, axis=1), loss.tags[chosen])
        self._held_out = BlockLoss(loss.model, held_out, np.ones(len(members)), Penalty())

    @property
    def start(self) -> Array:
        """With a row for each fold."""
        return np.tile(self.problem.start.astype(float), (len(self._training), 1))

    def read(self, point: Array, penalty: Penalty) -> Reading:
        """This rank's part of the sums over all rows. The training loss is summed over the folds."""
        x = point.astype(self.problem.start.dtype, copy=False)
        training_loss = self._own_share * float(np.sum(penalty.value(point)))
        gradient = np.zeros_like(point)
        penalty.add_gradient(gradient, point, self._own_share)
        for fold, (loss, batch) in enumerate(zip(self._training, self._batches, strict=True)):
            fold_loss, fold_gradient = loss.loss_and_gradient(x[fold], batch)
            training_loss += fold_loss
            gradient[fold] += fold_gradient
        return Reading(training_loss, self._held_out_loss(x), gradient)

    def _held_out_loss(self, x: Array) -> float:
        """Every regression gets the squared error, so that Poisson's can be compared."""
        if self.problem.loss.model.classifies:
            return self._held_out.summed_loss(x) / self._held_out_rows
        return self._held_out.errors(x).squared_error / 2 / self._held_out_rows * self.problem.loss_unit


class Trial:
    """Its vectors have a row for each fold. All ranks hold the same, and so need no sums for the step rule."""

    def __init__(self, candidate: Candidate, folded: FoldedProblem, l2: float) -> None:
        self.candidate = candidate
        self.point = folded.start  # to be read next
        self.held_out_losses: list[float] = []  # at the start, and after each step
        self._folded = folded
        problem = folded.problem
        penalty = problem.loss.penalty._replace(l2=l2)
        self._penalty = penalty
        standardising = None if folded.columns is None else standardising_of(folded.columns, problem, penalty)
        pairs = NETWORK_PAIRS if candidate.is_network else None
        setting = Setting(1.0, [], problem.units, np.asarray, standardising, pairs)
        self._rule = QuasiNewton(setting, momentum=0.0)
        self._memory: Memory = {}
        self._training_losses: list[float] = []  # of the steps that were kept
        self._x = self.point
        self._direction = np.zeros_like(self.point)
        self._step_size = 1.0

    def read(self) -> Reading:
        return self._folded.read(self.point, self._penalty)

    def advance(self, point: Array, reading: Reading) -> None:
        """From the point as the agents agree on it, and its reading on all rows. A step that failed is halved."""
        if not self._training_losses:
            self._size_the_first_step(reading)
        if self._training_losses and not reading.training_loss <= self._training_losses[-1]:
            self.held_out_losses.append(self.held_out_losses[-1])
            self._step_size *= SHRINK
        else:
            self._training_losses.append(reading.training_loss)
            self.held_out_losses.append(reading.held_out_loss if math.isfinite(reading.held_out_loss) else math.inf)
            self._x = point
            self._direction, self._memory = self._rule.direction(self._memory, reading.gradient, point)
            self._step_size = min(self._step_size / SHRINK, 1.0)
        self.point = self._x - self._step_size * self._direction

    def _size_the_first_step(self, reading: Reading) -> None:
        """This spares the gradients of measuring the smoothness. Later steps learn the curvature."""
        smoothness = np.divide(norm_sq(reading.gradient), FIRST_GAIN * reading.training_loss)
        if 0 < smoothness < math.inf:
            self._rule = replace(self._rule, setting=self._rule.setting._replace(smoothness=smoothness))

    @property
    def steps(self) -> int:
        return len(self.held_out_losses) - 1

    @property
    def best_step(self) -> int:
        """A network stops early, and a linear model goes on to its optimum."""
        return 1 + int(np.argmin(self.held_out_losses[1:])) if self.candidate.is_network else self.steps

    @property
    def loss(self) -> float:
        return self.held_out_losses[self.best_step]

    @property
    def can_be_judged(self) -> bool:
        """Against its neighbours on the ladder. Until then, their ridge weights have not told on them."""
        return self.steps >= PATIENCE if self.candidate.is_network else self.has_ended

    @property
    def has_ended(self) -> bool:
        if self.candidate.is_network:
            losses = self.held_out_losses
            waited = max(PATIENCE, len(losses) // 2)
            return len(losses) > waited and min(losses[-waited:]) > (1 - PROGRESS_SHARE) * min(losses[:-waited])
        recent = self._training_losses[-1 - SETTLED_STEPS :]
        return len(recent) > SETTLED_STEPS and recent[0] - recent[-1] <= SETTLED_SHARE * recent[-1]
