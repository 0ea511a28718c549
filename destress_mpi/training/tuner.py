"""--tune: choose step size, momentum and mixing rounds from short pilot runs.

Each pilot starts from the starting point, gets the same number of rounds, and is scored by the training loss
of the agents' average. The search moves one parameter at a time. The run itself then starts afresh, so the
chosen values repeat it bit for bit.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ..arrays import Array
from ..errors import InputError, Interrupted
from ..options import BUDGETS, Options
from ..runtime.team import Team
from .agent import RankAgent
from .parameters import build_method, two_digits
from .reporter import Reporter

ROUNDS = 4000  # the default budget, pilots included; more on graphs that mix slowly
PILOTS = 9
PILOT_SHARE = 0.04  # of the budget, for each pilot
MOMENTA = (0.9, 0.5, 0.0)
SCORING_CONTRACTION = 0.02


class Candidate(NamedTuple):
    step_size: float
    momentum: float
    k_in: int


class _OutOfPilots(Exception):
    pass


class Tuner:
    """`asked` says what the user fixed. `pilots` holds those that an interrupted job finished; `keep` stores it."""

    def __init__(
        self, team: Team, agent: RankAgent, asked: Options, options: Options, rows: float, reporter: Reporter,
        pilots: list[dict[str, Any]], keep: Callable[[], object],
    ) -> None:  # fmt: skip
        self.team, self.agent, self.asked, self.rows = team, agent, asked, rows
        self.reporter, self.pilots, self.keep = reporter, pilots, keep
        self.scores: dict[Candidate, float] = {}
        k_in = options.k_in or 1
        usual = max(ROUNDS, 1000 * k_in)
        if not any(getattr(options, name) for name in BUDGETS):
            options = replace(options, max_rounds=usual * (100 if options.tol else 1))
        self.options = options
        rounds, gradients = build_method(options).cost(rows)
        budgets = [usual, options.max_rounds, options.outer_loops and options.outer_loops * rounds]
        budgets.append(options.max_gradients and int(options.max_gradients / gradients * rounds / k_in))
        self.pilot_rounds = PILOT_SHARE * min(budget for budget in budgets if budget)

    def choose(self, x: Array) -> Options:
        self._x = x
        with suppress(_OutOfPilots):
            self._search()
        if not self.scores:
            raise self.team.agreed(InputError("the budget is too small for --tune's pilot runs. Raise it."))
        best = self._best()
        return self._with(best if math.isfinite(self.scores[best]) else min(self.scores))

    def _best(self) -> Candidate:
        return min(self.scores, key=self.scores.__getitem__)

    def _with(self, candidate: Candidate) -> Options:
        k_out = self.options.k_out and (self.options.k_out if self.asked.k_out else candidate.k_in)
        return replace(self.options, **candidate._asdict(), k_out=k_out)

    def _search(self) -> None:
        asked, options = self.asked, self.options
        assert options.step_size and options.k_in
        free_momentum = asked.momentum is None and options.algorithm in ("destress", "dsgd")
        momentum = MOMENTA[0] if free_momentum else options.momentum or 0.0
        fewer = options.k_in if asked.k_in else math.ceil(options.k_in / 2)
        self._climb(Candidate(options.step_size, momentum, fewer))
        if not asked.k_in and self.agent.polynomial.radius:
            self._climb(self._best()._replace(k_in=2 * fewer))
        for momentum in MOMENTA[1:] if free_momentum else ():
            best = self._best()
            step_size = asked.step_size or two_digits(best.step_size * math.sqrt((1 - momentum) / (1 - best.momentum)))
            self._climb(best._replace(momentum=momentum, step_size=step_size))
            if self._best() == best:
                break

    def _climb(self, start: Candidate) -> None:
        """Try `start`; if no other line is far ahead, double its step while that helps, or else halve it."""
        rival = min(self.scores.values(), default=math.inf)
        if self._score(start) > rival or self.asked.step_size:
            return
        for factor in (2.0, 0.5) if math.isfinite(self.scores[start]) else (0.25,):
            here = start
            while True:
                there = here._replace(step_size=two_digits(here.step_size * factor))
                if self._score(there) >= self.scores[here] and math.isfinite(self.scores[here]):
                    break
                here = there
            if here != start:
                return

    def _score(self, candidate: Candidate) -> float:
        if candidate in self.scores:
            return self.scores[candidate]
        agent, number = self.agent, len(self.scores)
        if number < len(self.pilots):
            pilot = self.pilots[number]
            agent.traffic.rounds = pilot["rounds"]
            if self.team.rank == 0:  # only the sums over the agents are ever reported
                agent.gradients, agent.traffic.bytes_sent = pilot["gradients"], pilot["bytes_sent"]
        elif number < PILOTS:
            pilot = self._fly(candidate)
            self.pilots.append(pilot)
            self.keep()
        else:
            raise _OutOfPilots
        self.scores[candidate] = score = math.inf if pilot["loss"] is None else pilot["loss"]
        self.reporter.note(
            f"pilot {number + 1}: step size {candidate.step_size:g}, momentum {candidate.momentum:g}, "
            f"K {candidate.k_in}: " + (f"loss {score:.4g}" if math.isfinite(score) else "blew up")
        )
        return score

    def _fly(self, candidate: Candidate) -> dict[str, Any]:
        agent, team, started = self.agent, self.team, time.perf_counter()
        team.watchdog.stage = f"pilot {len(self.pilots) + 1}"
        method = build_method(self._with(candidate))
        rounds = method.cost(self.rows)[0]
        loops = max(1, round(self.pilot_rounds / rounds))
        if self.options.max_rounds and agent.traffic.rounds + loops * rounds > self.options.max_rounds / 2:
            raise _OutOfPilots
        agent.start(self._x)
        state = method.init(agent, self._x)
        first = self._mean_loss(state.x)
        for _ in range(loops):
            state = method.step(agent, state)
            if not self._mean_loss(state.x) <= first + 2 * abs(first):
                loss = math.inf
                break
        else:
            # An agent's own loss would reward fitting its own rows and ignoring the others.
            mixer = agent.exact_mixer(agent.traffic)
            mean = mixer.mix(state.x.astype(float), mixer.polynomial.rounds_for(SCORING_CONTRACTION))
            loss = self._mean_loss(mean.astype(state.x.dtype))
            agent.gradients += len(agent.loss.labels)
        costs = [agent.gradients, agent.traffic.bytes_sent, time.perf_counter() - started]
        gradients, sent, seconds = team.sum(costs, "sharing a pilot's cost").tolist()
        return candidate._asdict() | {
            "loss": float(f"{loss:.6g}") if loss < first else None,
            "rounds": agent.traffic.rounds,
            "gradients": int(gradients),
            "bytes_sent": int(sent),
            "seconds": seconds / team.size,
        }

    def _mean_loss(self, x: Array) -> float:
        loss, stop = self.team.sum([self.agent.score(x)[0], self.team.stop.received], "sharing a pilot's loss")
        if stop:
            raise self.team.agreed(Interrupted("stopped by a signal while tuning. --resume keeps the finished pilots."))
        return float(loss) / self.team.size
