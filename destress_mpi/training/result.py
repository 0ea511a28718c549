"""Which outer loop a run's model is from, and whether it is a result at all."""

import math
from typing import NamedTuple

import numpy as np

from ..progress import Reporter
from ..storage.checkpoints import Checkpoint, Snapshot, prefixed, with_prefix
from .measuring.monitor import Monitor
from .measuring.scoring import Outcome
from .plan import Plan
from .steering.controller import Steering

RUINED = 10.0  # a run that ends at this many times its first loss has diverged
SLIGHT_GAIN = 0.05  # of the first loss


class Ending(NamedTuple):
    """How a run ended."""

    status: str
    outcome: Outcome | None  # None if it diverged
    outer: int  # the loop that the outcome is from


class Validated(NamedTuple):
    """The outer loop with the best held-out loss so far."""

    loss: float = math.inf
    outer: int = 0
    model: Snapshot = {}  # noqa: RUF012  (never changed)


def has_grown(loss: float, first_loss: float, factor: float) -> bool:
    """A first loss near 0 is no yardstick, so it counts as at least 1."""
    return not math.isfinite(loss) or loss > factor * max(abs(first_loss), 1.0)


class ResultChooser:
    """The loop that validation prefers, if there is any; else the last, unless steering knows a clearly better one."""

    def __init__(
        self, plan: Plan, monitor: Monitor, steering: Steering | None, first_loss: float, reporter: Reporter
    ) -> None:
        self._plan = plan
        self._scorer = monitor.scorer
        self._loss_unit = monitor.loss_unit
        self._steering = steering
        self._first_loss = first_loss
        self._reporter = reporter
        self.validated = Validated()

    def save(self, checkpoint: Checkpoint) -> None:
        loss, outer, model = self.validated
        checkpoint.shared["kept"] = [loss, outer]
        checkpoint.arrays.update(with_prefix("kept.", model))

    def restore(self, checkpoint: Checkpoint) -> None:
        loss, outer = checkpoint.shared["kept"]
        self.validated = Validated(loss, outer, prefixed("kept.", checkpoint.arrays))

    def ending(self, status: str, outer: int, model: Snapshot, outcome: Outcome | None = None) -> Ending:
        """For a run whose last loop has this number and this model, and this `outcome` if that is known."""
        settled = status == "completed" and self._plan.settles
        if self.validated.model:
            ending = Ending(status, self._scorer.outcome(self.validated.model), self.validated.outer)
        else:
            ending = self._best_ending(status, outer, outcome or self._scorer.outcome(model, settled), settled)
        assert ending.outcome
        if not ending.outcome.has_loss and np.isfinite(ending.outcome.x).all():
            return ending
        self._remark_if_held_back(ending.outcome)
        if (
            status == "completed"
            and self._plan.options.max_bytes
            and ending.outcome.scores.grad_norm_sq < self._plan.tol
        ):
            return ending._replace(status="converged")  # there were no bytes left to check that sooner
        if status == "completed" and self._is_ruined(ending.outcome.scores.loss):
            return Ending("diverged", None, outer)
        return ending

    def _remark_if_held_back(self, outcome: Outcome) -> None:
        if not self._steering or self._plan.solver.rule.searches_line:  # going back is a line search's daily work
            return
        setbacks = self._steering.rollback.standing.total_setbacks
        gain = self._first_loss - outcome.scores.loss
        if setbacks and gain < SLIGHT_GAIN * abs(self._first_loss):
            self._reporter.remark(
                "the guard had to go back, and the model has learned next to nothing. The budget may be too small to "
                "recover, the step far too long, or the loss of some batches not finite"
            )

    def _is_ruined(self, loss: float) -> bool:
        return has_grown(loss, self._first_loss, RUINED)

    def _best_ending(self, status: str, outer: int, last: Outcome, settled: bool) -> Ending:
        last_loss = last.scores.loss
        better = None
        if self._steering and last.has_loss and self._plan.options.output == "average":
            better = self._steering.better_result(outer, last, settled)
        # The starting point is no result of a run that only ever went wrong.
        if better is None or (better.outer == 0 and self._is_ruined(last_loss)):
            return Ending(status, last, outer)
        outcome = self._scorer.outcome(better.model)
        if not outcome.has_loss or outcome.scores.loss >= last_loss:  # rough averages flattered it
            return Ending(status, last, outer)
        shown = last_loss * self._loss_unit
        self._reporter.remark(
            f"the result is that of outer loop {better.outer}, since the run ended at the higher loss {shown:.6g}"
        )
        tol = self._plan.tol
        if status == "converged" and tol and not outcome.scores.grad_norm_sq < tol:
            status = "completed"
        return Ending(status, outcome, better.outer)
