"""The one loop that runs every method."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..arrays import norm_sq
from ..errors import InputError
from ..options import flag
from ..progress import FIGURES, Progress
from ..storage.checkpoints import Checkpoint, Snapshot
from ..storage.record import Closing
from . import contract, freezing
from .agents import OutOfBytes
from .course import Course
from .measuring.monitor import Measurement
from .measuring.scoring import Outcome
from .result import Ending, has_grown
from .steering import signals
from .steering.controller import Steering, needs_detailed_trace
from .steering.rollback import Standing
from .trace import Trace

Callback = Callable[[Progress], bool | None]
RUNAWAY = 1e3  # without the guard, a loss this many times the first has diverged


class Listeners(NamedTuple):
    """Who hears of a run's progress."""

    record: Callable[[Progress], None]  # gets each row of metrics
    save: Callable[[int, Checkpoint], None] | None  # writes a checkpoint
    callback: Callback | None


class Driver:
    """Takes a `Course` through its outer loops, and measures, steers and saves it between them."""

    def __init__(self, course: Course, listeners: Listeners) -> None:
        self.course = course
        self.team = course.team
        self.listeners = listeners
        self.closing: Closing | None = None  # once the run has finished
        self._sums_counted = 0  # of the team's
        self._saved_outer = course.outer if course.is_resumed else None
        self._any_callback = any(self.team.gather(listeners.callback is not None, bool, "starting the loop"))

    def run(self) -> Ending:
        """Go on until something ends the run."""
        course = self.course
        called_off = False
        if not course.is_resumed:
            self.listeners.record(course.progress)
            called_off = self._call_back()
        self._sums_counted = self.team.sums
        while True:
            ending = self._converged()
            if ending:
                return ending
            if not course.loops_left():
                return self._finish("completed")
            if called_off or course.stop_requested:
                return self._finish("interrupted")
            try:
                with self.team.watchdog.timing_loop():
                    can_go_on = self._advance()
            except OutOfBytes as error:
                return self._end_within_loop(error)
            self.listeners.record(course.progress)
            course.reporter.advance(course.progress, course.outer + course.loops_left())
            if not can_go_on:
                return self._give_up()
            if self._needs_checkpoint():
                self._checkpoint()
            called_off = self._call_back()
            self._count_sums()

    def _count_sums(self) -> None:
        self.course.agents.ledger.global_sums += self.team.sums - self._sums_counted
        self._sums_counted = self.team.sums

    def _advance(self) -> bool:
        """Make one outer loop, and say whether the run can go on."""
        course = self.course
        self.team.watchdog.stage = f"outer loop {course.outer + 1}"
        course.budget.begin_loop()
        course.agents.solver = course.solver
        if freezing.is_due(course.options.freeze_statistics, course.agents, course.budget, course.progress):
            self._freeze_statistics()
        method = course.solver.method
        before = course.progress
        loop = self._step()

        sums = {"x_sq": norm_sq(course.state.x)}
        if course.steering:
            sums |= signals.local_sums(course.agents, course.snapshots, loop)
        steps = method.inner_steps * course.plan.repeats
        most_gradients = course.budget.loop_price(method).gradients
        may_pass = loop.is_last or course.monitor.pass_is_due(course.state, before, steps, most_gradients)
        course.measurement = course.measure(course.agents.trace.mean_loss, may_pass, sums)
        course.budget.note_loop(before, course.progress)
        if course.outer == 1:
            self._check_first_loop()
        can_go_on = course.plan.guard or not self._has_run_away()
        if course.steering and can_go_on:
            can_go_on = self._steer(course.steering, loop, may_pass)
        course.keep_if_best_validated()
        self._count_sums()
        return can_go_on

    def _freeze_statistics(self) -> None:
        course = self.course
        freezing.freeze(course.agents, course.monitor.scorer)
        if course.steering:
            course.steering.start_over(course.outer, course.snapshots.to_go_back_to(course.state))
        course.reporter.note(f"from outer loop {course.outer + 1}, normalisation uses the pooled statistics")

    def _step(self) -> signals.Loop:
        course = self.course
        agents = course.agents
        is_last = course.loops_left() == 1
        start = course.snapshots.to_go_back_to(course.state) if course.steering else {}
        agents.trace = Trace(detailed=needs_detailed_trace(course.plan))
        method = course.solver.method
        for factor in course.budget.step_factors(course.progress, method):
            if "batch" in course.plan.adapt:
                agents.large_batch = course.plan.grown_batch(factor)
            scheduled = method if factor == 1 else replace(method, step_size=factor * method.step_size)
            x = course.state.x
            agents.trace.visited = False
            course.state = contract.call(self.team, scheduled, "step", agents, course.state)
            if not agents.trace.visited:
                agents.visit(x)
        course.outer += 1
        return signals.Loop(course.outer, course.solver, scheduled.step_size, course.state, start, is_last)

    def _check_first_loop(self) -> None:
        """What only running a user's method can show."""
        course = self.course
        method = course.solver.method
        name = type(method).__name__
        if method.takes_step_rule and not course.agents.steps:
            raise self.team.agreed(InputError(f"{name} sets takes_step_rule, but never calls agent.direction."))
        overrun = course.budget.overrun(course.progress, method)
        if overrun:
            option, used = overrun
            message = f"{flag(option)} is less than the {used:,.0f} of one outer loop of {name}. Raise it."
            raise self.team.agreed(InputError(message))

    def _end_within_loop(self, error: OutOfBytes) -> Ending:
        """The loop needed more bytes than were foreseen. What it has spent counts, and its last `step` is dropped."""
        course = self.course
        if not course.outer:
            raise error
        course.measurement = course.measure(math.nan, may_pass=False)
        return self._finish("completed")

    def _has_run_away(self) -> bool:
        course = self.course
        if not math.isfinite(course.measurement.means["x_sq"]):
            return True
        loss = course.measurement.own_loss
        is_known = bool(course.agents.trace.losses) or not math.isnan(loss)
        return is_known and has_grown(loss, course.first_loss, RUNAWAY)

    def _steer(self, steering: Steering, loop: signals.Loop, may_pass: bool) -> bool:
        course = self.course
        verdict = steering.review(loop, course.measurement.means)
        course.solver = verdict.solver
        if verdict.note:
            course.reporter.note(verdict.note)
        standing = steering.rollback.standing
        if standing.best_outer == course.outer:
            course.best_progress = course.progress
        if verdict.back is not None:
            self._go_back(verdict.back)
            course.measurement = self._measure_again(standing, may_pass)
        return not verdict.gives_up

    def _go_back(self, snapshot: Snapshot) -> None:
        course = self.course
        if not course.plan.spares_memory:
            course.state = course.snapshots.return_to(snapshot, course.state)
            return
        x = course.snapshots.forget_all_but(snapshot)
        course.state = course.state._replace(x=x)
        averager = course.agents.averager
        if averager.affords(averager.plan.starting_bytes):
            with course.agents.ledger.as_setup():
                course.state = contract.call(self.team, course.solver.method, "init", course.agents, x)

    def _measure_again(self, standing: Standing, may_pass: bool) -> Measurement:
        """After going back. A line search does that all the time, so it repeats the best loop's figures for nothing."""
        course = self.course
        best = course.best_progress
        if not (course.solver.rule.searches_line and best and best.outer == standing.best_outer):
            return course.measure(standing.best_loss * len(course.state.x), may_pass)
        figures = {name: getattr(best, name) for name in FIGURES}
        return Measurement(replace(course.progress, **figures), standing.best_loss, grad_norm_sq=math.nan)

    def _call_back(self) -> bool:
        """Whether a callback on any rank wants the run to stop."""
        course = self.course
        if not self._any_callback:
            return False
        one_agent_a_rank = course.agents.network.agent_count == self.team.size
        x = course.state.x[0] if one_agent_a_rank else course.state.x.view()
        x.flags.writeable = False
        wish = self.listeners.callback and self.listeners.callback(replace(course.progress, x=x))
        return bool(self.team.sum([bool(wish)], "waiting for the callbacks")[0])

    def _converged(self) -> Ending | None:
        course = self.course
        if course.plan.stops_by_itself and course.steering and course.steering.convergence.reached:
            return self._finish("converged")
        exact = course.monitor.kind == "exact"
        estimate = course.progress.grad_norm_sq if exact else course.measurement.grad_norm_sq
        if not estimate < course.plan.tol:
            return None
        averager = course.agents.averager
        if not averager.affords(averager.plan.finishing_bytes):  # a check that fails must leave room for the result
            return None
        outcome = course.monitor.scorer.outcome(course.present_model())
        if outcome.scores.grad_norm_sq < course.plan.tol or course.options.output == "uniform":
            return self._finish("converged", outcome)
        if not outcome.has_loss:  # --tol can never be confirmed, though the estimate has met it
            return self._finish("completed", outcome)
        return None

    def _give_up(self) -> Ending:
        """A run that steering could not take further still has what it won before."""
        course = self.course
        if course.steering:
            ending = self._finish("completed")
            if ending.outcome and ending.outcome.scores.loss < course.first_loss and ending.outer > 0:
                course.reporter.remark(f"the run ended early: from outer loop {course.outer} no step was stable")
                return ending
        return Ending("diverged", None, course.outer)

    def _finish(self, status: str, outcome: Outcome | None = None) -> Ending:
        """`outcome` is that of the last loop, if it is known."""
        course = self.course
        self._checkpoint()
        self.team.watchdog.stage = "the final averaging"
        before = course.agents.ledger.setup_so_far()
        ending = course.chooser.ending(status, course.outer, course.present_model(), outcome)
        course.faults.tell(course.reporter)
        rounds, gradients, bytes_sent = (course.agents.ledger.setup_so_far() - before).tolist()
        if status != "interrupted":  # such a run is to end with the counts of one that never stopped
            self.closing = Closing(course.outer, round(rounds), gradients, bytes_sent)
        return ending

    def _needs_checkpoint(self) -> bool:
        """By the count of loops if the user gave one, and else by the clock."""
        course = self.course
        every = course.options.checkpoint_every
        return course.outer % every == 0 if every else course.checkpoint_due

    def _checkpoint(self) -> None:
        course = self.course
        if not self.listeners.save or self._saved_outer == course.outer:
            return
        checkpoint = course.checkpoint()
        started = time.perf_counter()
        self.listeners.save(course.outer, checkpoint)
        self._saved_outer = course.outer
        course.checkpoint_timer.note_checkpoint(started, time.perf_counter())
