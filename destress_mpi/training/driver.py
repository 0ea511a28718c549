"""The one loop that runs every method."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..algorithms.base import State
from ..arrays import Array
from ..errors import InputError
from ..options import Options
from ..runtime.team import Team
from .agent import RankAgent, Snapshot, prefixed
from .guard import SHRINK, Guard
from .metrics import Progress
from .monitor import Monitor, Outcome, Pulse
from .parameters import build_method
from .reporter import Reporter

Callback = Callable[[Progress], bool | None]
RUNAWAY = 1e3  # a loss this many times the first has diverged
RUINED = 10.0  # and so has a run that ends with this many times the first


class Driver:
    """`record` gets each row of metrics; `save` writes a checkpoint, and is None if there are none."""

    state: State
    pulse: Pulse
    first_loss: float

    def __init__(
        self, team: Team, agent: RankAgent, monitor: Monitor, options: Options, reporter: Reporter,
        record: Callable[[Progress], None], save: Callable[[int, Snapshot, dict[str, Any]], None] | None,
        callback: Callback | None,
    ) -> None:  # fmt: skip
        self.team, self.agent, self.monitor, self.options = team, agent, monitor, options
        self.reporter, self.record, self.save, self.callback = reporter, record, save, callback
        self.method = build_method(options)
        self.guard: Guard | None = None
        self.outer, self.seconds, self.checkpoint_seconds = 0, 0.0, 0.0
        self._saved_outer: int | None = None
        self._clock = self._saved_at = time.perf_counter()
        self._any_callback = any(team.gather(callback is not None, "starting the loop"))

    def begin(self, x: Array, seconds: float = 0.0) -> None:
        self.agent.start(x)
        self.state = self.method.init(self.agent, x)
        self.seconds, self._clock = seconds, time.perf_counter()
        self._take_pulse()
        self.first_loss = self.pulse.local_loss
        if not math.isfinite(self.pulse.local_loss):
            raise self.team.agreed(InputError("the loss is not finite at the starting point. Check the data's scale."))
        if self.options.guard:
            self.guard = Guard(self.first_loss)
            self.guard.remember(self.first_loss, 0, self.agent.snapshot(self.state))
        self.record(self.pulse.progress)

    def resume(self, x: Array, arrays: Snapshot, saved: dict[str, Any]) -> None:
        self.agent.start(x)
        self.agent.set_counters(saved["agent"])
        self.state = self.agent.return_to(arrays)
        self.method = replace(self.method, step_size=saved["step_size"])
        self.first_loss, progress = saved["first_loss"], Progress(**saved["progress"])
        local_loss, local_estimate = saved["local"]
        self.pulse = Pulse(progress, local_loss, local_estimate, False, False)
        self.outer = self._saved_outer = progress.outer
        self.seconds, self._clock = progress.seconds, time.perf_counter()
        if saved["guard"]:
            self.guard = Guard(**saved["guard"], best=prefixed("best.", arrays) or arrays)

    def loops_left(self) -> int:
        """How many more outer loops fit every budget."""
        options, progress = self.options, self.pulse.progress
        rounds, gradients = self.method.cost(self.monitor.rows / self.team.size)
        budgets = (
            (options.outer_loops, self.outer, 1),
            (options.max_rounds, progress.rounds, rounds),
            (options.max_gradients, progress.gradients, gradients),
        )
        return max(0, min(math.floor((most - spent) / cost + 1e-9) for most, spent, cost in budgets if most))

    def run(self) -> tuple[str, Outcome | None]:
        """Go on until something ends the run; return its status, and its result unless it diverged."""
        stop = self._call_back() if self._saved_outer is None else False
        while True:
            tol = self.options.tol
            exact = self.options.monitor == "exact"
            if tol and (self.pulse.progress.grad_norm_sq if exact else self.pulse.local_estimate) < tol:
                # That may be an estimate, so check it on the result itself.
                outcome = self.monitor.outcome(self.state)
                if outcome.grad_norm_sq < tol or self.options.output == "uniform":
                    self._checkpoint()
                    return "converged", outcome
            if not (left := self.loops_left()) or stop or self.pulse.stop:
                return self._finish("interrupted" if left else "completed")
            self.team.watchdog.stage = f"outer loop {self.outer + 1}"
            self.state = self.method.step(self.agent, self.state)
            self.outer += 1
            self._take_pulse()
            healthy = self._keep_guard() if self.guard else not self._has_grown(self.pulse.local_loss, RUNAWAY)
            self.record(self.pulse.progress)
            self.reporter.advance(self.pulse.progress, self.outer + self.loops_left())
            if not healthy:
                return "diverged", None
            every = self.options.checkpoint_every
            if self.outer % every == 0 if every else self.pulse.checkpoint:
                self._checkpoint()
            stop = self._call_back()

    def _take_pulse(self) -> None:
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        due = now - self._saved_at > self.options.checkpoint_seconds
        self.pulse = self.monitor.pulse(self.state, self.outer, self.seconds, self.team.stop.received, due)

    def _has_grown(self, loss: float, factor: float) -> bool:
        return not math.isfinite(loss) or loss > factor * max(abs(self.first_loss), 1.0)

    def _keep_guard(self) -> bool:
        assert self.guard
        loss = self.pulse.local_loss
        rose, tracker = self.guard.blown_up(loss), self.state.tracker is not None
        promise = self.method.step_size * self.method.inner_steps * self.pulse.local_estimate
        if not (rose or (tracker and not self.agent.loss.model.stochastic and self.guard.oscillates(loss, promise))):
            self.guard.remember(loss, self.outer, self.agent.snapshot(self.state))
            if self.method.step_size != self.options.step_size and self.guard.may_grow():
                self.method = replace(self.method, step_size=self.method.step_size / SHRINK)
                self.reporter.note(f"guard: the loss falls again; trying the step size {self.method.step_size:.3g}")
            return True
        if (best := self.guard.fall_back()) is None:
            return False
        self.state = self.agent.return_to(best)
        self.method = replace(self.method, step_size=SHRINK * self.method.step_size)
        self.reporter.note(
            f"guard: the loss {'rose to' if rose else 'stalled at'} {loss:.4g} in outer loop {self.outer}; "
            f"going back to loop {self.guard.best_outer} with the smaller step size {self.method.step_size:.3g}"
        )
        self._take_pulse()
        return True

    def _call_back(self) -> bool:
        if not self._any_callback:
            return False
        x = self.state.x.view()
        x.flags.writeable = False
        wish = self.callback and self.callback(replace(self.pulse.progress, x=x))
        return bool(self.team.sum([bool(wish)], "waiting for the callbacks")[0])

    def _finish(self, status: str) -> tuple[str, Outcome | None]:
        self._checkpoint()
        self.team.watchdog.stage = "the final averaging"
        outcome = self.monitor.outcome(self.state)
        if status == "completed" and self._has_grown(outcome.loss, RUINED):
            return "diverged", None
        return status, outcome

    def _checkpoint(self) -> None:
        if not self.save or self._saved_outer == self.outer:
            return
        arrays, guard = self.agent.snapshot(self.state), self.guard
        if guard and guard.best_outer != self.outer:
            arrays |= {f"best.{name}": array for name, array in guard.best.items()}
        saved = {
            "agent": self.agent.counters(),
            "step_size": self.method.step_size,
            "first_loss": self.first_loss,
            "progress": self.pulse.progress.row(),
            "local": [self.pulse.local_loss, self.pulse.local_estimate],
            "guard": guard and {name: value for name, value in vars(guard).items() if name != "best"},
        }
        started = time.perf_counter()
        self.save(self.outer, arrays, saved)
        self._saved_outer, self._saved_at = self.outer, time.perf_counter()
        self.checkpoint_seconds += self._saved_at - started
