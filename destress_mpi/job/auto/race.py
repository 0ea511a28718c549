"""Taking the trials through their steps side by side. All share one mixing and one global sum a step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import Interrupted
from ...network.exchange import Exchange
from ...network.mixing import Mixer
from ...network.polynomial import Polynomial
from ...options import BUDGETS, Options
from ...training.averaging import FLOAT64_BYTES
from ...training.plan import Spending
from .candidates import Candidate, Losses, is_outrun
from .trial import Reading, Trial

DOING = "choosing the model"
PRECISION = 1e-6  # of the mixing; a trial wants no more digits of a gradient
# The most steps of a trial. Without a budget, the search and its winner then take under 1,000 rounds on eight agents.
USUAL_STEPS = 65
BUDGETED_STEPS = 300  # a network on clean data goes on gaining slowly
FEWEST_STEPS = 10  # that the budget must still hold for a trial to join
BUDGET_SHARE = 0.5  # the rest is for the winner
# Trials wait their turn while so many parameters are under way, for each of which a rank holds up to 160 numbers.
MOST_PARAMETERS = 2**18
MOST_PARAMETERS_OF_ALL_AGENTS = 2**24  # since one rank may host very many


class Result(NamedTuple):
    """How a trial stands."""

    loss: float
    best_step: int
    is_gaining: bool


class Race:
    """`sizes` are the parameters of each model's trial, and `trial_rows` an agent's gradients in one of its steps."""

    def __init__(self, exchange: Exchange, options: Options, sizes: dict[str, int], trial_rows: float) -> None:
        self._team = exchange.team
        self._network = exchange.network
        self.traffic = exchange.new_traffic()
        self._mixer = Mixer(exchange, Polynomial.choose(self._network.spectrum, "fitted"), float, self.traffic)
        self._sizes = sizes
        self._trial_rows = trial_rows
        budget = Spending(*(getattr(options, name) or math.inf for name in BUDGETS))
        self._budget = Spending(math.inf, *(BUDGET_SHARE * most for most in budget[1:]))
        has_budget = min(budget) < math.inf
        self._most_steps = min(budget.outer_loops, BUDGETED_STEPS) if has_budget else USUAL_STEPS
        self.gradients = 0.0  # in the mean over the agents
        self.steps = 0
        self.begun = 0  # trials
        self.results: dict[Candidate, Result] = {}
        self.was_cut_short = False  # by the budget

    @property
    def losses(self) -> Losses:
        return {candidate: result.loss for candidate, result in self.results.items()}

    def run(self, candidates: list[Candidate], begin: Callable[[Candidate], Trial]) -> None:
        waiting = list(candidates)
        running: list[Trial] = []
        while True:
            for candidate in list(waiting):
                if self._has_room([*(trial.candidate for trial in running), candidate]):
                    waiting.remove(candidate)
                    running.append(begin(candidate))
                    self.begun += 1
            if not (running and self._affordable_steps([trial.candidate for trial in running])):
                break
            self._step(running)
            for trial in running:
                if trial.can_be_judged or trial.steps >= self._most_steps:
                    self._keep(trial)
            losses = self.losses
            running = [trial for trial in running if self._goes_on(trial) and not is_outrun(trial.candidate, losses)]
            waiting = [candidate for candidate in waiting if not is_outrun(candidate, losses)]
        self.was_cut_short = bool(running or waiting)
        for trial in running:
            self._keep(trial)

    def _goes_on(self, trial: Trial) -> bool:
        return trial.steps < self._most_steps and not trial.has_ended

    def _keep(self, trial: Trial) -> None:
        if trial.steps > 0 and math.isfinite(trial.loss):
            self.results[trial.candidate] = Result(trial.loss, trial.best_step, not trial.has_ended)

    def _parameters(self, candidates: list[Candidate]) -> int:
        return sum(self._sizes[candidate.model] for candidate in candidates)

    def _has_room(self, candidates: list[Candidate]) -> bool:
        """A trial alone has room however large it is. More must leave each other the steps that they may need."""
        if len(candidates) == 1:
            return self._affordable_steps(candidates) >= FEWEST_STEPS
        most = min(MOST_PARAMETERS, MOST_PARAMETERS_OF_ALL_AGENTS / self._network.agent_count)
        wanted = max(min(USUAL_STEPS, self._affordable_steps([])), FEWEST_STEPS)
        return self._parameters(candidates) <= most and self._affordable_steps(candidates) >= wanted

    def _affordable_steps(self, candidates: list[Candidate]) -> int:
        rounds = self._mixer.polynomial.rounds_for(PRECISION) + self._network.lead_in
        message = 2 * self._parameters(candidates) * FLOAT64_BYTES
        price = Spending(1, rounds, len(candidates) * self._trial_rows, rounds * message * self._network.mean_degree)
        spent = Spending(self.steps, self.traffic.rounds, self.gradients, self.traffic.mean_bytes_sent)
        return self._budget.loops_after(spent, price)

    def _step(self, trials: list[Trial]) -> None:
        """The points travel with the gradients, or the ranks' rounding errors would drive them apart."""
        readings = [trial.read() for trial in trials]
        own_losses = [loss for reading in readings for loss in (reading.training_loss, reading.held_out_loss)]
        signals, *losses = self._team.sum([self._team.stop.received, *own_losses], DOING).tolist()
        if signals:
            raise self._team.agreed(Interrupted("stopped by a signal while choosing the model."))

        to_mean = self._network.agent_count / len(self._network.agents)  # so that the agents' mean is the ranks' sum
        parts = [np.ravel([trial.point, to_mean * own.gradient]) for trial, own in zip(trials, readings, strict=True)]
        mean = self._mixer.average_of_ranks(np.concatenate(parts), PRECISION)
        means = np.split(mean, np.cumsum([len(part) for part in parts[:-1]]))
        for trial, part, training, held_out in zip(trials, means, losses[::2], losses[1::2], strict=True):
            point, gradient = part.reshape(2, *trial.point.shape)
            trial.advance(point, Reading(training, held_out, gradient))
        self.steps += 1
        self.gradients += len(trials) * self._trial_rows
