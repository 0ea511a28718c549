"""The decision after each outer loop: go on, perhaps with other parameters, or go back."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from enum import Enum
from functools import cache
from typing import NamedTuple

import numpy as np

from ...steps.plain import Plain
from ...storage.checkpoints import Checkpoint, Snapshot, prefixed, with_prefix
from ..agents import Agents
from ..measuring import subsets
from ..measuring.scoring import Outcome, Scorer
from ..plan import Plan, Solver
from ..saving.snapshots import Snapshots, model_of
from .rollback import Rollback, Standing
from .rounds import RoundsPolicy
from .shortlist import Candidate, Shortlist
from .signals import Loop, Signals, read_signals
from .step_size import SHRINK, Adapting, LineSearch, Recovering, StepPolicy
from .trends import Circling, Convergence

# Times the first step size, so that it doubles once at most. A method's own momentum keeps its moves straight until
# the step is too long already, and a setback then costs the momentum of many loops.
TOO_LONG_WITH_MOMENTUM = 4

# Setbacks in a row ...
RESTART_AFTER = 3  # before a line search's rule forgets what it learned, since shorter steps did not help
FALL_BACK_AFTER = 8  # before a rule gives way to plain steps
GIVE_UP_AFTER = 60  # before the run ends; by then the step is 1e-18 of what it was


class Trouble(Enum):
    """Why a run has to go back, with the words for what its loss did."""

    ROSE = "rose to"
    CIRCLED = "stalled at"


class Verdict(NamedTuple):
    """How the run goes on."""

    solver: Solver
    back: Snapshot | None = None  # the loop to return to
    note: str | None = None
    gives_up: bool = False


def is_steered(plan: Plan) -> bool:
    return plan.guard or bool(plan.adapt)


def needs_detailed_trace(plan: Plan) -> bool:
    return bool(plan.adapt) or (plan.guard and plan.solver.rule.searches_line)


class Steering:
    """Reviews each outer loop, with one `Rollback` and the policies beside it.

    `start` is the snapshot of the starting point, where the agents agree and have `first_loss`.
    """

    def __init__(
        self, agents: Agents, snapshots: Snapshots, scorer: Scorer, plan: Plan, start: Snapshot, first_loss: float
    ) -> None:
        self._agents = agents
        self._snapshots = snapshots
        self._scorer = scorer
        self._plan = plan
        self._name = "tune" if plan.adapt else "guard"
        self._line_search = LineSearch(plan.solver.method.step_size)
        self._start_step_policies(plan.solver)
        self._rounds_policy = RoundsPolicy()
        self._circling = Circling()
        self.convergence = Convergence()
        self.rollback = Rollback(Standing(first_loss, first_loss), start, self._loss_at_mean)
        self._noisy = False
        self._shortlist = Shortlist(agents.network.agent_count * agents.start.shape[1])
        self._start = model_of(start)
        self._shortlist.offer(Candidate(0, first_loss, self._start))

    def _start_step_policies(self, solver: Solver) -> None:
        """A plain step starts at a size that is meant to be safe, so only a setback takes it below that."""
        step_size = solver.method.step_size
        self._recovering = Recovering(full_step=step_size)
        self._adapting = Adapting(shortest=step_size if isinstance(solver.rule, Plain) else 0.0)
        if solver.method.momenta:
            self._adapting.too_long = TOO_LONG_WITH_MOMENTUM * step_size

    def start_over(self, outer: int, now: Snapshot, loss: float | None = None) -> None:
        """The loss has become another function, so that no earlier loop can be compared with a later one."""
        model = model_of(now)
        if loss is None:
            loss = self._scorer.own_loss(model, subsets.fewest(self._agents))
        before = self.rollback.standing
        standing = Standing(before.first_loss, loss, best_outer=outer, total_setbacks=before.total_setbacks)
        self.rollback = Rollback(standing, now, self._loss_at_mean)
        self._adapting.start_over()
        self._circling = Circling()
        self.convergence = Convergence()
        self._shortlist.clear()
        self._shortlist.offer(Candidate(outer, loss, model))

    def _loss_at_mean(self, snapshot: Snapshot) -> float:
        return self._scorer.loss_at_mean(model_of(snapshot), subsets.fewest(self._agents))

    def review(self, loop: Loop, means: Mapping[str, float]) -> Verdict:
        """`means` are those of `signals.local_sums`."""
        signals = read_signals(self._agents, loop, means, self.rollback.standing.first_loss)
        self._noisy = signals.noisy
        solver = self._with_adapted_rounds(loop.solver, signals)
        trouble = self._trouble(loop, signals) if self._plan.guard else None
        if trouble:
            self._offer(loop, signals)
            return self._go_back(solver, f"the loss {trouble.value} {signals.loss:.4g} in outer loop {loop.number}")
        self._accept(loop, signals)
        if self._line_search_is_exhausted(solver):
            message = "tune: only rounding errors are left; going on with plain steps"
            return Verdict(self._with_fixed_plain_steps(solver), note=message)
        recovered = self.rollback.standing.setbacks == 0
        change = self._policy(solver).after_progress(solver.method.step_size, signals, recovered)
        note = f"{self._name}: {change.note}" if change.note else None
        return Verdict(solver.with_step_size(change.step_size), note=note)

    def _policy(self, solver: Solver) -> StepPolicy:
        if solver.rule.searches_line:
            return self._line_search
        if "step" in self._plan.adapt and solver.method.step_size >= self._adapting.shortest:
            return self._adapting
        return self._recovering

    def _with_adapted_rounds(self, solver: Solver, signals: Signals) -> Solver:
        if "rounds" not in self._plan.adapt or self.convergence.exhausted:  # the disagreement is then rounding error
            return solver
        polynomial = self._agents.mixer.polynomial
        first_rounds = self._plan.solver.method.k_in
        return solver.with_rounds(self._rounds_policy.rounds(solver, signals.disagreement, polynomial, first_rounds))

    def _trouble(self, loop: Loop, signals: Signals) -> Trouble | None:
        rule = loop.solver.rule

        def now() -> Snapshot:
            return self._snapshots.to_go_back_to(loop.state)

        if signals.overflowed:
            return Trouble.ROSE
        if rule.searches_line and signals.at_end:
            return Trouble.ROSE if self.rollback.line_search_failed(signals) else None
        if not self._scorer.can_judge(models=2):  # the best loop, and this one
            return Trouble.ROSE if self.rollback.is_beyond_doubt(signals) else None
        if self.rollback.confirm_blow_up(loop.number, now, signals, rule):
            return Trouble.ROSE
        # Noise, and steps of a fixed length, circle by their nature.
        if isinstance(rule, Plain) and not signals.noisy and self._circling.noticed(signals):
            self.rollback.judge(loop.number, now(), signals)
            return Trouble.CIRCLED
        return None

    def _accept(self, loop: Loop, signals: Signals) -> None:
        if math.isnan(signals.loss):
            return
        searches_line = loop.solver.rule.searches_line and signals.at_end
        if searches_line or signals.loss <= self.rollback.standing.best_loss:
            self.rollback.remember(*self._iterate_of_loss(loop, signals), signals)
        self._offer(loop, signals)
        epsilon = float(np.finfo(loop.state.x.dtype).eps)
        self.convergence.observe(
            signals, self.rollback.standing.first_loss, self._agents.loss.model.classifies, epsilon
        )

    def _iterate_of_loss(self, loop: Loop, signals: Signals) -> tuple[int, Snapshot]:
        """A mean loss along the way speaks for where the loop began. Its last steps may already have gone wrong."""
        if signals.at_end:
            return loop.number, self._snapshots.to_go_back_to(loop.state)
        return loop.number - 1, loop.start

    def _offer(self, loop: Loop, signals: Signals) -> None:
        if math.isfinite(signals.loss):
            outer, snapshot = self._iterate_of_loss(loop, signals)
            self._shortlist.offer(Candidate(outer, signals.loss, model_of(snapshot)))

    def _go_back(self, solver: Solver, cause: str) -> Verdict:
        standing = self.rollback.standing
        rule = solver.rule
        setbacks = standing.setbacks + 1
        back = self.rollback.go(forget=not rule.searches_line or setbacks >= RESTART_AFTER)
        momenta = {f"state.{name}" for name in solver.method.momenta} & back.keys()
        back |= {name: np.zeros_like(back[name]) for name in momenta}  # or they would carry it the same way again
        self._policy(solver).after_setback(solver.method.step_size)
        self._circling = Circling()
        if setbacks > GIVE_UP_AFTER:
            return Verdict(solver, back, gives_up=True)
        if setbacks == FALL_BACK_AFTER and "rule" in self._plan.adapt and not isinstance(rule, Plain):
            return Verdict(self._with_plain_steps(solver), back, "tune: the step rule keeps failing; using plain steps")
        step_size = SHRINK * solver.method.step_size
        if rule.searches_line:  # backtracking is its daily work, and not worth a line
            self.convergence.line_search_failed()
            return Verdict(solver.with_step_size(step_size), back)
        remedy = f"going back to loop {standing.best_outer} with the smaller step size {step_size:.3g}"
        note = f"{self._name}: {cause}; {remedy}"
        return Verdict(solver.with_step_size(step_size), back, note)

    def _with_plain_steps(self, solver: Solver) -> Solver:
        rule = Plain(solver.rule.setting, 0.0)
        plain = Solver(solver.method, rule).with_step_size(rule.step())
        self._start_step_policies(plain)
        return plain

    def _line_search_is_exhausted(self, solver: Solver) -> bool:
        """Whether a line search has nothing left to find, though the run must go on. It would wander where the loss
        is flat."""
        may_change = "rule" in self._plan.adapt and not self._plan.stops_by_itself
        return may_change and solver.rule.searches_line and self.convergence.exhausted

    def _with_fixed_plain_steps(self, solver: Solver) -> Solver:
        plain = self._with_plain_steps(solver)
        self._adapting.never_exceed(plain.method.step_size)
        return plain

    def better_result(self, last_outer: int, last: Outcome, settled: bool) -> Candidate | None:
        """An earlier loop that is clearly better than the last, which has this outcome."""
        scorer = self._scorer
        loss = last.scores.loss
        calm = not self.rollback.standing.alarmed
        spares_rounds = calm and self._plan.averaging.kind == "rough"
        picks = subsets.affordable(self._agents) if math.isfinite(loss) else None

        @cache
        def sampling_error() -> float:
            """It is much the same for similar models."""
            return 0.0 if picks is None else scorer.own_loss(last.as_model(len(self._agents.start)), picks) - loss

        def judged(model: Snapshot, to_beat: float) -> float:
            # Losses along the way flatter most just after local steps. The iterates that were kept have been mixed.
            if spares_rounds and scorer.own_loss(model, picks) - sampling_error() >= to_beat:
                return math.nan
            if not scorer.can_judge():
                return math.nan
            return scorer.loss_at_mean(model, picks, settled=calm and settled) - sampling_error()

        return self._shortlist.better_than(last_outer, loss, self._noisy, calm, judged)

    def _known_models(self) -> dict[int, Snapshot]:
        """A checkpoint has the best loop already, and a resumed job builds the start again, unless that was --init."""
        known = {self.rollback.standing.best_outer: model_of(self.rollback.best)}
        if not self._plan.options.init:
            known[0] = self._start
        return known

    def save(self, checkpoint: Checkpoint, outer: int) -> None:
        checkpoint.shared["steering"] = {
            "rollback": asdict(self.rollback.standing),
            "recovering": asdict(self._recovering),
            "adapting": asdict(self._adapting),
            "rounds_policy": asdict(self._rounds_policy),
            "circling": asdict(self._circling),
            "convergence": asdict(self.convergence),
            "shortlist": self._shortlist.saved(),
            "noisy": self._noisy,
        }
        checkpoint.arrays.update(with_prefix("shortlist.", self._shortlist.arrays(self._known_models())))
        if self.rollback.standing.best_outer != outer:
            checkpoint.arrays.update(with_prefix("best.", self.rollback.best))

    def restore(self, checkpoint: Checkpoint, now: Snapshot) -> None:
        """`now` is the snapshot of the checkpoint's own loop."""
        arrays = checkpoint.arrays
        numbers = checkpoint.shared["steering"]
        self.rollback = Rollback(Standing(**numbers["rollback"]), prefixed("best.", arrays) or now, self._loss_at_mean)
        self._recovering = replace(self._recovering, **numbers["recovering"])
        self._adapting = replace(self._adapting, **numbers["adapting"])
        self._rounds_policy = RoundsPolicy(**numbers["rounds_policy"])
        self._circling = Circling(**numbers["circling"])
        self.convergence = Convergence(**numbers["convergence"])
        self._noisy = numbers["noisy"]
        if numbers["shortlist"]:
            self._shortlist.restore(numbers["shortlist"], prefixed("shortlist.", arrays), self._known_models())
        else:  # the run began without one, and its best loop is all that is known
            standing = self.rollback.standing
            self._shortlist.offer(Candidate(standing.best_outer, standing.best_loss, model_of(self.rollback.best)))
