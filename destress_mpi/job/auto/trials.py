"""Training a candidate without one fold, and watching its loss on that fold."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...data.shard import Shard
from ...errors import Interrupted
from ...network.exchange import Exchange
from ...progress import Reporter
from ...storage.search import Candidate, Trial
from ...training.driver import Driver, Listeners
from ...training.gossip import Network
from ...training.ledger import Ledger
from ...training.sums import sum_named
from ..driving import Start, begin
from ..opening import Job
from ..planning import make_plan, new_record
from ..problem import build_problem
from ..start import common_start
from .candidates import options_for
from .folds import Folds

MANY_ROWS = 5000  # from here a trial is dear
MOST_LOOPS = 100
MOST_CHEAP_NETWORK_LOOPS = 300  # a network on clean data goes on gaining slowly
# A linear model's trial ends when its training loss has changed by less than this share in so many loops. That is far
# short of the optimum's last digits, which no held-out loss could tell apart.
SETTLED_SHARE = 1e-4
SETTLED_LOOPS = 3
# A network's ends when its held-out loss has not fallen by this share for so many loops, or for half of the trial.
PROGRESS_SHARE = 0.01
PATIENCE = 20


class Curve(NamedTuple):
    """A candidate's mean loss on the held-out rows after each outer loop, from the start."""

    losses: Array

    @classmethod
    def pooled(cls, trials: list[Trial], rows: list[float]) -> "Curve":
        """A trial that ended sooner is taken to stay where it was."""
        length = max(len(trial.losses) for trial in trials)
        padded = [np.pad(trial.losses, (0, length - len(trial.losses)), mode="edge") for trial in trials]
        return cls(np.nan_to_num(np.average(padded, axis=0, weights=rows), nan=math.inf))

    @property
    def best_loop(self) -> int:
        return 1 + int(self.losses[1:].argmin()) if len(self.losses) > 1 else 1


class Trials:
    """Runs each trial once. `done` are those of an earlier job, and `save` gets all so far before each new one."""

    def __init__(
        self,
        job: Job,
        network: Network,
        exchange: Exchange,
        shard: Shard,
        folds: Folds,
        done: list[Trial],
        save: Callable[[list[Trial]], None],
    ) -> None:
        self._job = job
        self._network = network
        self._exchange = exchange
        self._shard = shard._replace(test=shard.test.emptied())  # no trial may even see the test rows
        self._folds = folds
        self._save = save
        self.done = list(done)

    def curve(self, candidate: Candidate) -> Curve:
        held_out = self._folds.held_out
        return Curve.pooled([self._trial(candidate, fold) for fold in held_out], list(held_out.values()))

    def _trial(self, candidate: Candidate, fold: int) -> Trial:
        for trial in self.done:
            if trial.candidate == candidate and trial.fold == fold:
                return trial
        started = time.perf_counter()
        driver, loss_unit = self._driver(candidate, fold)
        self._save(self.done)  # only now, when the options have been accepted
        losses = [loss * loss_unit for loss in self._train(driver, candidate)]
        seconds = time.perf_counter() - started
        trial = Trial(candidate, fold, losses, *_spent(driver), seconds, driver.course.agents.ledger.global_sums)
        self.done.append(trial)
        return trial

    def _driver(self, candidate: Candidate, fold: int) -> tuple[Driver, float]:
        """The trial's driver, and the unit of its losses."""
        rows = self._folds.rows - self._folds.held_out[fold]
        chosen = options_for(candidate, self._job.options, self._shard, rows)
        options = replace(self._job.options, **chosen, out=None, resume=False, tol=None, monitor="off")
        if not (options.outer_loops or options.max_rounds or options.max_gradients):
            options = replace(options, outer_loops=self._most_loops(candidate))
        job = replace(self._job.with_options(options), reporter=Reporter(), asked=options, earlier=None)
        problem = build_problem(job, self._shard, self._network.local, held_out=self._folds.of_rows == fold)
        ledger = Ledger(self._exchange)
        start = Start(self._exchange, ledger, common_start(job.team, None, problem, ledger, job.reporter))
        plan = make_plan(job, new_record(job, problem, self._network, ledger, start.x), problem, self._network)
        listeners = Listeners(record=lambda progress: None, save=None, callback=None)
        return Driver(begin(job, self._network, problem, start, plan), listeners), problem.loss_unit

    def _most_loops(self, candidate: Candidate) -> int:
        if candidate.is_network and self._folds.rows < MANY_ROWS:
            return MOST_CHEAP_NETWORK_LOOPS
        return MOST_LOOPS

    def _train(self, driver: Driver, candidate: Candidate) -> list[float]:
        """The held-out losses."""
        held_out = [driver.course.measurement.validation_loss]
        training = [driver.course.measurement.own_loss]
        for measurement in driver.loops():
            if driver.course.stop_requested:
                raise driver.team.agreed(Interrupted("stopped by a signal while choosing the model."))
            held_out.append(measurement.validation_loss)
            if measurement.own_loss != training[-1]:  # else the line search went back
                training.append(measurement.own_loss)
            has_ended = _has_passed_its_best(held_out) if candidate.is_network else _has_settled(training)
            if has_ended or driver.course.outer == self._most_loops(candidate):
                break
        if candidate.model == "poisson":  # Its deviance cannot be compared with the other regressions' losses.
            return [driver.course.monitor.scorer.validation_squared_error(driver.course.state.x) / 2]
        return held_out


def _has_settled(losses: list[float]) -> bool:
    return len(losses) > SETTLED_LOOPS and np.ptp(losses[-1 - SETTLED_LOOPS :]) < SETTLED_SHARE * losses[-1]


def _has_passed_its_best(losses: list[float]) -> bool:
    waited = max(PATIENCE, len(losses) // 2)
    return len(losses) > waited and min(losses[-waited:]) > (1 - PROGRESS_SHARE) * min(losses[:-waited])


def _spent(driver: Driver) -> tuple[int, float, float]:
    """The rounds, gradients and bytes with set-up, in the mean over the agents."""
    ledger = driver.course.agents.ledger
    mine = {
        "gradients": (ledger.gradients + ledger.setup_gradients).sum(),
        "bytes_sent": (ledger.traffic.bytes_sent + ledger.setup_traffic.bytes_sent).sum(),
    }
    totals = sum_named(driver.team, "choosing the model", mine)
    agent_count = driver.course.agents.network.agent_count
    rounds = ledger.traffic.rounds + ledger.setup_traffic.rounds
    return rounds, totals["gradients"] / agent_count, totals["bytes_sent"] / agent_count
