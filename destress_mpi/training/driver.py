"""The one loop that runs every method."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..arrays import norm_sq
from ..errors import InputError
from ..options import flag
from ..progress import FIGURES, Progress, Reporter
from ..steps.catalogue import RULES, rule_name
from ..storage.checkpoints import Checkpoint, Handover, Snapshot, prefixed, with_prefix
from ..storage.record import Closing
from . import contract, freezing
from .agents import Agents, OutOfBytes
from .budget import Budget
from .measuring.faults import VALIDATION_ROWS
from .measuring.monitor import Measurement, Monitor
from .measuring.scoring import Outcome
from .plan import Plan, Solver, Spending
from .result import Ending, ResultChooser, Validated, has_grown
from .saving.checkpoint_timer import CheckpointTimer
from .saving.handover import lasting_numbers, solver_after, take_over
from .saving.snapshots import Snapshots, model_of
from .steering import signals
from .steering.controller import Steering, is_steered, needs_detailed_trace
from .steering.rollback import Standing
from .trace import Trace

Callback = Callable[[Progress], bool | None]
RUNAWAY = 1e3  # without the guard, a loss this many times the first has diverged
STEERED_FIELDS = ("step_size", "k_in", "k_out")  # of a method; these may change during a run


class Listeners(NamedTuple):
    """Who hears of a run's progress."""

    reporter: Reporter
    record: Callable[[Progress], None]  # gets each row of metrics
    save: Callable[[int, Checkpoint], None] | None  # writes a checkpoint
    callback: Callback | None


class Driver:
    """Runs a method's outer loops, and measures, steers and saves the run between them.

    Making one calls the method's `init`, and then goes to the `checkpoint` if there is one. After a `Handover`
    the method starts anew, from the checkpoint's model.
    """

    def __init__(
        self,
        agents: Agents,
        monitor: Monitor,
        plan: Plan,
        listeners: Listeners,
        checkpoint: Checkpoint | Handover | None,
    ) -> None:
        self.team = monitor.team
        self.agents = agents
        self.monitor = monitor
        self.plan = plan
        self.options = plan.options
        self.listeners = listeners
        self.solver = plan.solver
        self.steering: Steering | None = None
        self.outer = 0
        self.seconds = 0.0
        self._snapshots = Snapshots(agents, plan.spares_memory)
        self.faults = monitor.scorer.faults
        self._budget = Budget(plan, agents.ledger)
        self._sums_counted = 0  # of the team's
        self._best_progress: Progress | None = None  # the row of steering's best loop
        self._saved_outer: int | None = None
        self.stop_requested = False
        self.closing: Closing | None = None  # once the run has finished
        self._checkpoint_due = False
        self._any_callback = any(self.team.gather(listeners.callback is not None, bool, "starting the loop"))
        if self.options.freeze_statistics == 0:  # those that the model came with
            agents.loss.model.learns_statistics = False
        self.checkpoint_timer = CheckpointTimer.for_job(self.options)
        if checkpoint and plan.closing and plan.closing.outer == checkpoint.shared["progress"]["outer"]:
            self._budget.earlier_result = plan.closing
        if isinstance(checkpoint, Handover):
            self._take_over(checkpoint)
            return
        self.state = contract.call(self.team, self.solver.method, "init", agents, agents.start)
        self._clock = time.perf_counter()
        if checkpoint:
            self._resume(checkpoint)
        else:
            self._start()

    def _start(self) -> None:
        self.faults.refuses_bad_input = True
        self.measurement = self._measure(math.nan, may_pass=True)
        self.faults.refuses_bad_input = False
        self.first_loss = self.measurement.own_loss
        if not math.isfinite(self.first_loss):
            raise self.team.agreed(InputError("the loss is not finite at the starting point. Check the data's scale."))
        self._start_watching()
        self._best_progress = self.progress
        if self.steering and not self.agents.last_pass.at(self.state.x):
            self.agents.ledger.setup_gradients += self.agents.loss.sizes  # the pass that gave the first loss
        self._keep_if_best_validated()
        self.listeners.record(self.progress)

    def _take_over(self, handover: Handover) -> None:
        """This writes no checkpoint, so a job that is killed before the next one makes the same change again."""
        agents = self.agents
        shared = handover.shared
        self.outer = self._saved_outer = shared["progress"]["outer"]
        self.seconds = shared["progress"]["seconds"]
        self._budget.costliest_loop = Spending(*shared["dearest"])
        self.solver = agents.solver = solver_after(self.solver, shared)
        x = take_over(agents, handover, self.options.seed)
        agents.keeps_byte_budget = False  # a run must be able to go on with other agents, whatever is left
        with agents.ledger.as_setup():
            state = contract.call(self.team, self.solver.method, "init", agents, x)
        agents.keeps_byte_budget = bool(self.options.max_bytes)
        self.state = state._replace(**lasting_numbers(self.team, self.solver.method, handover))

        now = self._snapshots.to_go_back_to(self.state)
        loss = self.monitor.scorer.own_loss(model_of(now))
        # The first loss is a yardstick, and one near the optimum would make every margin far too narrow.
        self.first_loss = loss
        if not self.options.init:
            self.first_loss = max(loss, self.monitor.scorer.own_loss(model_of(now) | {"x": agents.start}))
        self._clock = time.perf_counter()
        self.measurement = self._measure(loss * len(x), may_pass=True)
        self._start_watching()
        self._best_progress = self.progress
        if self.steering:
            self.steering.start_over(self.outer, now, loss)
            if shared["steering"]:
                self.steering.rollback.standing.total_setbacks = shared["steering"]["rollback"]["total_setbacks"]
        self._keep_if_best_validated()

    def _start_watching(self) -> None:
        """Once the first loss is known, and while the method's state is fresh from `init`."""
        start = self._snapshots.to_go_back_to(self.state)
        scorer = self.monitor.scorer
        if is_steered(self.plan):
            self.steering = Steering(self.agents, self._snapshots, scorer, self.plan, start, self.first_loss)
        self._chooser = ResultChooser(self.plan, self.monitor, self.steering, self.first_loss, self.listeners.reporter)

    @property
    def progress(self) -> Progress:
        return self.measurement.progress

    def run(self) -> Ending:
        """Go on until something ends the run."""
        resumed = self._saved_outer is not None
        called_off = not resumed and self._call_back()
        self._sums_counted = self.team.sums
        while True:
            ending = self._converged()
            if ending:
                return ending
            if not self.loops_left():
                return self._finish("completed")
            if called_off or self.stop_requested:
                return self._finish("interrupted")
            try:
                with self.team.watchdog.timing_loop():
                    can_go_on = self._advance()
            except OutOfBytes as error:
                return self._end_within_loop(error)
            self.listeners.record(self.progress)
            self.listeners.reporter.advance(self.progress, self.outer + self.loops_left())
            if not can_go_on:
                return self._give_up()
            if self._needs_checkpoint():
                self._checkpoint()
            called_off = self._call_back()
            self._count_sums()

    def loops(self) -> Iterator[Measurement]:
        """In place of `run`, for a trial that wants no result: the measurement after each outer loop."""
        self._sums_counted = self.team.sums
        while self.loops_left() and self._advance():
            yield self.measurement

    def _count_sums(self) -> None:
        self.agents.ledger.global_sums += self.team.sums - self._sums_counted
        self._sums_counted = self.team.sums

    def loops_left(self) -> int:
        """How many more outer loops fit every budget."""
        return self._budget.loops_left(self.progress, self.solver.method)

    def _advance(self) -> bool:
        """Make one outer loop, and say whether the run can go on."""
        self.team.watchdog.stage = f"outer loop {self.outer + 1}"
        self._budget.begin_loop()
        self.agents.solver = self.solver
        if freezing.is_due(self.options.freeze_statistics, self.agents, self._budget, self.progress):
            self._freeze_statistics()
        method = self.solver.method
        before = self.progress
        loop = self._step()

        sums = {"x_sq": norm_sq(self.state.x)}
        if self.steering:
            sums |= signals.local_sums(self.agents, self._snapshots, loop)
        steps = method.inner_steps * self.plan.repeats
        most_gradients = self._budget.loop_price(method).gradients
        may_pass = loop.is_last or self.monitor.pass_is_due(self.state, before, steps, most_gradients)
        self.measurement = self._measure(self.agents.trace.mean_loss, may_pass, sums)
        self._budget.note_loop(before, self.progress)
        if self.outer == 1:
            self._check_first_loop()
        can_go_on = self.plan.guard or not self._has_run_away()
        if self.steering and can_go_on:
            can_go_on = self._steer(self.steering, loop, may_pass)
        self._keep_if_best_validated()
        self._count_sums()
        return can_go_on

    def _freeze_statistics(self) -> None:
        freezing.freeze(self.agents, self.monitor.scorer)
        if self.steering:
            self.steering.start_over(self.outer, self._snapshots.to_go_back_to(self.state))
        self.listeners.reporter.note(f"from outer loop {self.outer + 1}, normalisation uses the pooled statistics")

    def _step(self) -> signals.Loop:
        agents = self.agents
        is_last = self.loops_left() == 1
        start = self._snapshots.to_go_back_to(self.state) if self.steering else {}
        agents.trace = Trace(detailed=needs_detailed_trace(self.plan))
        method = self.solver.method
        for factor in self._budget.step_factors(self.progress, method):
            if "batch" in self.plan.adapt:
                agents.large_batch = self.plan.grown_batch(factor)
            scheduled = method if factor == 1 else replace(method, step_size=factor * method.step_size)
            x = self.state.x
            agents.trace.visited = False
            self.state = contract.call(self.team, scheduled, "step", agents, self.state)
            if not agents.trace.visited:
                agents.visit(x)
        self.outer += 1
        return signals.Loop(self.outer, self.solver, scheduled.step_size, self.state, start, is_last)

    def _measure(self, loss_so_far: float, may_pass: bool, sums: Mapping[str, float] | None = None) -> Measurement:
        """The ranks' wishes for a stop and a checkpoint travel with the measurement."""
        now = time.perf_counter()
        self.seconds += now - self._clock
        self._clock = now
        wishes = {"stop": self.team.stop.received, "checkpoint": self.checkpoint_timer.is_due(now)}
        measurement = self.monitor.measure(
            self.state, self.outer, self.seconds, loss_so_far, may_pass, {**wishes, **(sums or {})}
        )
        if measurement.has_faults:
            self.faults.tell(self.listeners.reporter)
        self.stop_requested = measurement.means["stop"] > 0
        self._checkpoint_due = measurement.means["checkpoint"] > 0
        return measurement

    def _check_first_loop(self) -> None:
        """What only running a user's method can show."""
        method = self.solver.method
        name = type(method).__name__
        if method.takes_step_rule and not self.agents.steps:
            raise self.team.agreed(InputError(f"{name} sets takes_step_rule, but never calls agent.direction."))
        overrun = self._budget.overrun(self.progress, method)
        if overrun:
            option, used = overrun
            message = f"{flag(option)} is less than the {used:,.0f} of one outer loop of {name}. Raise it."
            raise self.team.agreed(InputError(message))

    def _end_within_loop(self, error: OutOfBytes) -> Ending:
        """The loop needed more bytes than were foreseen. What it has spent counts, and its last `step` is dropped."""
        if not self.outer:
            raise error
        self.measurement = self._measure(math.nan, may_pass=False)
        return self._finish("completed")

    def _has_run_away(self) -> bool:
        if not math.isfinite(self.measurement.means["x_sq"]):
            return True
        loss = self.measurement.own_loss
        is_known = bool(self.agents.trace.losses) or not math.isnan(loss)
        return is_known and has_grown(loss, self.first_loss, RUNAWAY)

    def _steer(self, steering: Steering, loop: signals.Loop, may_pass: bool) -> bool:
        verdict = steering.review(loop, self.measurement.means)
        self.solver = verdict.solver
        if verdict.note:
            self.listeners.reporter.note(verdict.note)
        standing = steering.rollback.standing
        if standing.best_outer == self.outer:
            self._best_progress = self.progress
        if verdict.back is not None:
            self._go_back(verdict.back)
            self.measurement = self._measure_again(standing, may_pass)
        return not verdict.gives_up

    def _go_back(self, snapshot: Snapshot) -> None:
        if not self.plan.spares_memory:
            self.state = self._snapshots.return_to(snapshot, self.state)
            return
        x = self._snapshots.forget_all_but(snapshot)
        self.state = self.state._replace(x=x)
        averager = self.agents.averager
        if averager.affords(averager.plan.starting_bytes):
            with self.agents.ledger.as_setup():
                self.state = contract.call(self.team, self.solver.method, "init", self.agents, x)

    def _measure_again(self, standing: Standing, may_pass: bool) -> Measurement:
        """After going back. A line search does that all the time, so it repeats the best loop's figures for nothing."""
        best = self._best_progress
        if not (self.solver.rule.searches_line and best and best.outer == standing.best_outer):
            return self._measure(standing.best_loss * len(self.state.x), may_pass)
        figures = {name: getattr(best, name) for name in FIGURES}
        return Measurement(replace(self.progress, **figures), standing.best_loss, grad_norm_sq=math.nan)

    def _call_back(self) -> bool:
        """Whether a callback on any rank wants the run to stop."""
        if not self._any_callback:
            return False
        one_agent_a_rank = self.agents.network.agent_count == self.team.size
        x = self.state.x[0] if one_agent_a_rank else self.state.x.view()
        x.flags.writeable = False
        wish = self.listeners.callback and self.listeners.callback(replace(self.progress, x=x))
        return bool(self.team.sum([bool(wish)], "waiting for the callbacks")[0])

    def _present_model(self) -> Snapshot:
        model = model_of(self._snapshots.take(self.state))
        if self.options.output == "uniform":
            model["x"] = self.monitor.scorer.drawn_output(self.options.seed)
        return model

    def _keep_if_best_validated(self) -> None:
        if VALIDATION_ROWS in self.faults.told and math.isnan(self.measurement.validation_loss):
            self._chooser.validated = Validated()  # or the last loop that could be scored would pass for the best
        if self.measurement.validation_loss < self._chooser.validated.loss:
            self._chooser.validated = Validated(self.measurement.validation_loss, self.outer, self._present_model())

    def _converged(self) -> Ending | None:
        if self.plan.stops_by_itself and self.steering and self.steering.convergence.reached:
            return self._finish("converged")
        exact = self.monitor.kind == "exact"
        estimate = self.progress.grad_norm_sq if exact else self.measurement.grad_norm_sq
        if not estimate < self.plan.tol:
            return None
        averager = self.agents.averager
        if not averager.affords(averager.plan.finishing_bytes):  # a check that fails must leave room for the result
            return None
        outcome = self.monitor.scorer.outcome(self._present_model())
        if outcome.scores.grad_norm_sq < self.plan.tol or self.options.output == "uniform":
            return self._finish("converged", outcome)
        if not outcome.has_loss:  # --tol can never be confirmed, though the estimate has met it
            return self._finish("completed", outcome)
        return None

    def _give_up(self) -> Ending:
        """A run that steering could not take further still has what it won before."""
        if self.steering:
            ending = self._finish("completed")
            if ending.outcome and ending.outcome.scores.loss < self.first_loss and ending.outer > 0:
                self.listeners.reporter.remark(f"the run ended early: from outer loop {self.outer} no step was stable")
                return ending
        return Ending("diverged", None, self.outer)

    def _finish(self, status: str, outcome: Outcome | None = None) -> Ending:
        """`outcome` is that of the last loop, if it is known."""
        self._checkpoint()
        self.team.watchdog.stage = "the final averaging"
        before = self.agents.ledger.setup_so_far()
        ending = self._chooser.ending(status, self.outer, self._present_model(), outcome)
        self.faults.tell(self.listeners.reporter)
        rounds, gradients, bytes_sent = (self.agents.ledger.setup_so_far() - before).tolist()
        if status != "interrupted":  # such a run is to end with the counts of one that never stopped
            self.closing = Closing(self.outer, round(rounds), gradients, bytes_sent)
        return ending

    def _needs_checkpoint(self) -> bool:
        """By the count of loops if the user gave one, and else by the clock."""
        every = self.options.checkpoint_every
        return self.outer % every == 0 if every else self._checkpoint_due

    def _checkpoint(self) -> None:
        if not self.listeners.save or self._saved_outer == self.outer:
            return
        method, rule = self.solver
        arrays = self._snapshots.take(self.state) | with_prefix("kept.", self._chooser.validated.model)
        arrays |= self._snapshots.common_point()
        shared: dict[str, Any] = self._snapshots.shared_values() | {
            "method": {name: getattr(method, name) for name in STEERED_FIELDS if hasattr(method, name)},
            "rule": [rule_name(rule), rule.momentum],
            "first_loss": self.first_loss,
            "progress": self.progress.row(),
            "local": [self.measurement.own_loss, self.measurement.grad_norm_sq],
            "dearest": self._budget.costliest_loop,
            "best_progress": self._best_progress.row() if self._best_progress else None,
            "monitor_centre": self.monitor.centre,
            "kept": [self._chooser.validated.loss, self._chooser.validated.outer],
            "steering": None,
        }
        if self.steering:
            shared["steering"], steering_arrays = self.steering.saved(self.outer)
            arrays |= steering_arrays
        started = time.perf_counter()
        self.listeners.save(self.outer, Checkpoint(arrays, self._snapshots.own_values(), shared))
        self._saved_outer = self.outer
        self.checkpoint_timer.note_checkpoint(started, time.perf_counter())

    def _resume(self, checkpoint: Checkpoint) -> None:
        arrays, own, shared = checkpoint
        self.first_loss = shared["first_loss"]
        self._start_watching()
        self._snapshots.restore_values(own, shared)
        self._snapshots.restore_common_point(arrays)
        self.state = self._snapshots.return_to(arrays, self.state)
        rule = self.solver.rule
        if shared["rule"]:  # else it is still the one that the run began with
            name, momentum = shared["rule"]
            rule = RULES[name](rule.setting, momentum)
        self.solver = Solver(replace(self.solver.method, **shared["method"]), rule)
        own_loss, grad_norm_sq = shared["local"]
        self.measurement = Measurement(Progress(**shared["progress"]), own_loss, grad_norm_sq)
        self._budget.costliest_loop = Spending(*shared["dearest"])
        self._best_progress = Progress(**shared["best_progress"]) if shared["best_progress"] else None
        self.monitor.centre = shared["monitor_centre"]
        validation_loss, validated_outer = shared["kept"]
        self._chooser.validated = Validated(validation_loss, validated_outer, prefixed("kept.", arrays))
        self.outer = self._saved_outer = self.progress.outer
        self.seconds = self.progress.seconds
        self._clock = time.perf_counter()
        if self.steering:
            self.steering.restore(shared["steering"], arrays, self._snapshots.to_go_back_to(self.state))
