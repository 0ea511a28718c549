"""Measuring a run. Nothing here changes an iterate or draws from the method's random numbers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algorithms.base import State
from ..arrays import Array, Stream, generator
from ..data.shard import Shard
from ..models.local_loss import count_correct
from ..options import Options
from ..runtime.team import Team
from .agent import RankAgent
from .metrics import Progress

PROBED = 256  # coordinates that neighbours compare to estimate their disagreement


class Pulse(NamedTuple):
    """The scalars that all agents share after an outer loop."""

    progress: Progress
    local_loss: float  # the mean of f_i(x_i), which is the same under every monitor; 0 or NaN if nothing needs it
    local_estimate: float  # of the squared gradient norm; likewise
    stop: bool
    checkpoint: bool


class Outcome(NamedTuple):
    """The run's result, scored on all the data."""

    x: Array
    loss: float
    grad_norm_sq: float
    train_accuracy: float
    test_accuracy: float


def _norm_sq(vector: Array) -> float:
    return float(vector @ vector)


class Monitor:
    def __init__(self, team: Team, agent: RankAgent, shard: Shard, size: int, options: Options) -> None:
        self.team, self.agent, self.shard, self.options = team, agent, shard, options
        self.rows, self.test_rows = team.sum([len(shard.labels), len(shard.test_labels)], "counting rows").tolist()
        self._probed = np.sort(generator(0, Stream.MONITOR).choice(size, min(size, PROBED), replace=False))

    def _correct(self, x: Array, test: bool = True) -> float:
        shard = self.shard
        if not shard.schema.classes or not (self.test_rows or not test):
            return math.nan
        rows, labels = (shard.test_rows, shard.test_labels) if test else (shard.rows, shard.labels)
        return count_correct(self.agent.loss.model, x, rows, labels)

    def _disagreement(self, x: Array) -> float:
        """Half the mean squared distance to the neighbours, from a sample of coordinates."""
        exchange, mine = self.agent.exchange, x[self._probed]
        theirs = np.empty((exchange.degree, len(mine)), x.dtype)
        exchange.swap(mine, theirs, self.agent.monitor_traffic)
        return float(np.square(theirs - mine, dtype=float).mean() * len(x) / 2) if exchange.degree else 0.0

    def pulse(self, state: State, outer: int, seconds: float, stop: bool, checkpoint: bool) -> Pulse:
        agent, options, agents = self.agent, self.options, self.team.size
        local = options.monitor == "local"
        needed = options.guard or not outer or (options.tol and options.monitor == "off")
        if local or needed or state.tracker is not None:
            loss, gradient = agent.score(state.x)
            estimate = _norm_sq(gradient if state.tracker is None else state.tracker)
        else:
            loss, estimate = 0 * _norm_sq(state.x), math.nan  # shows an overflow without a pass over the data
        correct, disagreement = (self._correct(state.x), self._disagreement(state.x)) if local else (0, 0)
        totals = self.team.sum(
            [loss, estimate, disagreement, agent.gradients, agent.traffic.bytes_sent, correct, stop, checkpoint],
            "sharing its progress",
        )
        loss, estimate, disagreement, gradients, sent = (totals[:5] / agents).tolist()
        progress = Progress(outer, agent.traffic.rounds, gradients, sent, seconds)
        if local:
            accuracy = float(totals[5]) / (self.test_rows or math.nan)
            progress = replace(
                progress, loss=loss, grad_norm_sq=estimate, test_accuracy=accuracy, consensus_error=disagreement
            )
        elif options.monitor == "exact":
            progress = self._observe_exactly(state.x, progress)
        return Pulse(progress, loss, estimate, bool(totals[6]), bool(totals[7]))

    def _observe_exactly(self, x: Array, progress: Progress) -> Progress:
        """The one place where vectors go through a global collective."""
        doing, agents = "observing the average iterate", self.team.size
        mean = self.team.sum(x, doing) / agents
        point = mean.astype(x.dtype)
        loss, gradient = self.agent.score(point)
        gradient = self.team.sum(gradient, doing) / agents
        loss, distance, correct = self.team.sum([loss, _norm_sq(x - mean), self._correct(point)], doing).tolist()
        return replace(
            progress, loss=loss / agents, grad_norm_sq=_norm_sq(gradient),
            test_accuracy=correct / (self.test_rows or math.nan), consensus_error=distance / agents,
        )  # fmt: skip

    def outcome(self, state: State) -> Outcome:
        """Form the output by gossip and score it."""
        agent, agents = self.agent, self.team.size
        if self.options.output == "uniform":
            owner = generator(self.options.seed, Stream.OUTPUT, 1).integers(agents)
            x = agent.average(agent.drawn.astype(float) * (agents if agent.rank == owner else 0))
        else:
            x = agent.average(state.x)
        x = agent.exact_mixer().spread(x).astype(state.x.dtype)  # so that all agents hold the same last bits
        loss, gradient = agent.score(x)
        local = [loss, _norm_sq(agent.average(gradient)), self._correct(x, test=False), self._correct(x)]
        totals = self.team.sum(local, "scoring the result") / [agents, agents, self.rows, self.test_rows or math.nan]
        return Outcome(x, *totals.tolist())
