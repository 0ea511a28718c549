"""Measuring a run after each outer loop. Nothing here changes an iterate or draws from the method's random numbers."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Stream, generator, norm_sq
from ...network.products import flux_matrix
from ...progress import Progress
from ...storage.checkpoints import Checkpoint
from ..agents import Agents
from ..contract import State, point_of_last_pass
from ..last_pass import Evaluation
from ..sums import sum_named
from . import subsets
from .projections import FEWEST_PROJECTED, projections
from .scoring import Scorer

COMPARED_COORDINATES = 256  # that neighbours exchange to estimate their disagreement
PROJECTIONS = 8  # the most scalars that estimate the global gradient's norm, where no tracker does
PASS_SHARE = 0.05  # of the method's own work, that the monitor's passes over the rows may add
TEST_ROW_COST = 0.5  # of a sample gradient, since a prediction needs no backward pass
STEP_COST = 32  # sample gradients that take about as long as a step's vector updates and mixing


class Measurement(NamedTuple):
    """The scalars that all ranks share after an outer loop. NaN stands for what was not measured."""

    progress: Progress
    own_loss: float  # the mean of f_i(x_i), or an estimate of it
    grad_norm_sq: float  # estimated from the trackers or from projections
    validation_loss: float = math.nan
    means: Mapping[str, float] = {}  # over the agents, of the sums that the caller sent along
    has_faults: bool = False  # whether any rank has an error in scoring to tell of


class Monitor:
    """Fills the rows of metrics.csv. `kind` is --monitor; with `needs_gradient` every kind estimates its norm.

    The rows show the loss times `loss_unit`, which undoes a scaling of the labels.
    """

    def __init__(self, agents: Agents, scorer: Scorer, kind: str, needs_gradient: bool, loss_unit: float) -> None:
        self.loss_unit = loss_unit
        self.agents = agents
        self.scorer = scorer
        self.team = scorer.team
        self.kind = kind
        self._makes_passes = needs_gradient or kind == "local"
        # A round for each loop would be as many as some tuned methods make themselves.
        self._asks_neighbours = agents.averager.plan.kind == "exact"
        self.centre: list[float] | None = None  # the agents' mean projections, when last measured
        parameters = agents.start.shape[1]
        compared = generator(0, Stream.MONITOR).choice(parameters, min(parameters, COMPARED_COORDINATES), replace=False)
        self._compared = np.sort(compared)
        # For each round of the network's cycle: an agent's mean over its neighbours, minus itself.
        self._neighbour_means = [
            flux_matrix(wiring, 1 / np.bincount(wiring.rows)[wiring.rows], float) for wiring in agents.network.wirings
        ]

    def save(self, checkpoint: Checkpoint) -> None:
        checkpoint.shared["monitor_centre"] = self.centre

    def restore(self, checkpoint: Checkpoint) -> None:
        self.centre = checkpoint.shared["monitor_centre"]

    def pass_is_due(self, state: State, last: Progress, steps: int, most_gradients: float) -> bool:
        """Whether the loop after `last`, of so many steps and gradients, ends with a pass over the rows.

        A mini-batch method's loop can be far cheaper than such a pass, so it gets one only every few loops.
        """
        rows = TEST_ROW_COST * self.scorer.test_rows
        if not self.agents.last_pass.at(point_of_last_pass(state)):
            rows += self.scorer.rows
        rows *= self.agents.slowness  # --balance shrinks the loop, but not the pass
        usual_gradients = min(last.gradients / max(last.outer, 1), most_gradients)
        loop_work = usual_gradients + STEP_COST * steps
        interval = math.ceil(rows / self.agents.network.agent_count / (PASS_SHARE * loop_work))
        return (last.outer + 1) % max(interval, 1) == 0

    def measure(
        self, state: State, outer: int, seconds: float, loss_so_far: float, may_pass: bool, sums: Mapping[str, float]
    ) -> Measurement:
        """`loss_so_far` is this rank's part of the best estimate that takes no pass. `sums` share the collective."""
        ledger = self.agents.ledger
        agent_count = self.agents.network.agent_count
        mine = self._loss_and_gradient(state, outer, loss_so_far, may_pass)
        mine["gradients"] = ledger.gradients.sum()
        mine["bytes_sent"] = ledger.traffic.bytes_sent.sum()
        mine["validation_loss"] = self.scorer.validation_share(state.x)
        if self.kind == "local":
            mine["correct"] = self.scorer.correct(state.x) if may_pass else math.nan
        if self.kind == "local" and self._asks_neighbours:
            mine["disagreement"] = self._disagreement(state.x, outer)
        elif self.kind == "local":
            mine |= self._spread_sums(state.x)
        mine["faults"] = len(self.scorer.faults.untold)
        totals = sum_named(self.team, "sharing its progress", {**mine, **sums})

        loss = totals["loss"] / agent_count
        grad_norm_sq = totals["tracker_norm_sq"] / agent_count
        if math.isnan(grad_norm_sq):
            grad_norm_sq = norm_sq(totals["projections"] / agent_count)
        progress = Progress(
            outer, ledger.traffic.rounds, totals["gradients"] / agent_count, totals["bytes_sent"] / agent_count, seconds
        )
        if self.kind == "local":
            progress = replace(
                progress,
                loss=loss * self.loss_unit,
                grad_norm_sq=grad_norm_sq,
                test_accuracy=totals["correct"] / self.scorer.test_labels,
                consensus_error=self._consensus_error(totals),
            )
        elif self.kind == "exact":
            with self.team.uncounted():
                progress = self._observe_exactly(state.x, progress)
        means = {name: totals[name] / agent_count for name in sums}
        return Measurement(progress, loss, grad_norm_sq, totals["validation_loss"], means, totals["faults"] > 0)

    def _loss_and_gradient(self, state: State, outer: int, loss_so_far: float, may_pass: bool) -> dict[str, Any]:
        """This rank's parts of the loss and of the global gradient's norm."""
        tracker = getattr(state, "tracker", None)
        point = point_of_last_pass(state)
        pieces = min(max(point.shape[1] // FEWEST_PROJECTED, 1), PROJECTIONS)
        parts = {"loss": loss_so_far, "tracker_norm_sq": math.nan, "projections": np.full(pieces, math.nan)}
        if tracker is not None:
            parts["tracker_norm_sq"] = norm_sq(tracker)
        evaluation = self.agents.last_pass.at(point)  # the monitor's own passes are not counted
        if not evaluation and outer == 0:  # no run can do without its first loss
            evaluation = Evaluation(*self.agents.loss.loss_and_gradient(point, subsets.affordable(self.agents)))
        if not evaluation and may_pass and self._makes_passes:
            evaluation = self.scorer.evaluation(point)
        if evaluation:
            parts["loss"] = evaluation.losses.sum()
            if tracker is None:
                parts["projections"] = _gradient_probes(evaluation.gradients, pieces, outer)
        return parts

    def _spread_sums(self, x: Array) -> dict[str, Any]:
        """This rank's parts of the variance of a few projections. Offsets from their last mean cancel the least."""
        offsets = projections(x[:, self._compared]) - (self.centre or 0)
        return {"offsets": offsets.sum(axis=0), "offsets_sq": norm_sq(offsets)}

    def _consensus_error(self, totals: Mapping[str, Any]) -> float:
        agent_count = self.agents.network.agent_count
        if self._asks_neighbours:
            return totals["disagreement"] / agent_count
        mean_offsets = totals["offsets"] / agent_count
        variance = totals["offsets_sq"] / agent_count - norm_sq(mean_offsets)
        self.centre = (mean_offsets + (self.centre or 0)).tolist() if math.isfinite(variance) else None
        return float(np.maximum(variance, 0)) * self.agents.start.shape[1] / len(self._compared)

    def _disagreement(self, x: Array, outer: int) -> float:
        """The sum over the agents of half the mean squared distance to a neighbour, from a sample of coordinates."""
        phase = outer % len(self._neighbour_means)
        neighbour_mean = self._neighbour_means[phase]
        own = len(x)
        known = np.empty((own + self.agents.network.wirings[phase].halo_size, len(self._compared)), x.dtype)
        known[:own] = x[:, self._compared]
        self.agents.mixer.exchange.swap(known[:own], known[own:], self.agents.ledger.monitor_traffic, phase)
        near = known.astype(float) - known[0]  # so that the squares below do not cancel
        squares = (neighbour_mean @ np.square(near).sum(axis=1, keepdims=True)).sum()
        squares -= 2 * np.vdot(near[:own], neighbour_mean @ near)
        return float(np.maximum(squares, 0)) * x.shape[1] / len(self._compared) / 2

    def _observe_exactly(self, x: Array, progress: Progress) -> Progress:
        """The one place where vectors go through a global collective."""
        doing = "observing the average iterate"
        agent_count = self.agents.network.agent_count
        mean = self.team.sum(x.sum(axis=0, dtype=float), doing) / agent_count
        point = np.broadcast_to(mean.astype(x.dtype), x.shape)
        losses, gradients = (
            self.agents.last_pass.at(point) or self.scorer.evaluation(point) or Evaluation.unknown(point)
        )
        gradient = self.team.sum(gradients.sum(axis=0, dtype=float), doing) / agent_count
        mine = {"loss": losses.sum(), "distance_sq": norm_sq(x - mean), "correct": self.scorer.correct(point)}
        totals = sum_named(self.team, doing, mine)
        return replace(
            progress,
            loss=totals["loss"] / agent_count * self.loss_unit,
            grad_norm_sq=norm_sq(gradient),
            test_accuracy=totals["correct"] / self.scorer.test_labels,
            consensus_error=totals["distance_sq"] / agent_count,
        )


def _gradient_probes(gradients: Array, pieces: int, outer: int) -> Array:
    """Inner products with random signs. The squares of their means over the agents sum to |grad f|^2 on average.

    Unlike `projections` they are few, and have new signs in every loop, so that no error lasts.
    """
    size = gradients.shape[1]
    signs = 2.0 * generator(0, Stream.MONITOR, outer + 1).integers(2, size=size, dtype=np.int8) - 1
    return np.add.reduceat(gradients.sum(axis=0, dtype=float) * signs, np.arange(pieces) * size // pieces)
