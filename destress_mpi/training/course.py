"""A run between two outer loops: its parts and where it stands, at the start or after a checkpoint."""

import math
import time
from collections.abc import Mapping

from ..errors import InputError
from ..progress import Progress, Reporter
from ..storage.checkpoints import Checkpoint, Handover, Part, Snapshot
from . import contract
from .agents import Agents
from .budget import Budget
from .measuring import subsets
from .measuring.faults import VALIDATION_ROWS
from .measuring.monitor import Measurement, Monitor
from .plan import Plan
from .result import ResultChooser, Validated
from .saving.checkpoint_timer import CheckpointTimer
from .saving.handover import lasting_numbers, solver_after, take_over
from .saving.snapshots import Snapshots, model_of
from .steering.controller import Steering, is_steered


class Course:
    """Making one calls the method's `init`, and then goes to the `checkpoint` if there is one.

    After a `Handover` the method starts anew, from the checkpoint's model.
    """

    def __init__(
        self, agents: Agents, monitor: Monitor, plan: Plan, reporter: Reporter, checkpoint: Checkpoint | Handover | None
    ) -> None:
        self.team = monitor.team
        self.agents = agents
        self.monitor = monitor
        self.plan = plan
        self.options = plan.options
        self.reporter = reporter
        self.solver = plan.solver
        self.steering: Steering | None = None
        self.outer = 0
        self.seconds = 0.0
        self.snapshots = Snapshots(agents, plan.spares_memory)
        self.faults = monitor.scorer.faults
        self.budget = Budget(plan, agents.ledger)
        self.best_progress: Progress | None = None  # the row of steering's best loop
        self.is_resumed = checkpoint is not None
        self.checkpoint_timer = CheckpointTimer.for_job(self.options)
        self.stop_requested = False  # on any rank, as of the last measurement
        self.checkpoint_due = False  # likewise
        if self.options.freeze_statistics == 0:  # those that the model came with
            agents.loss.model.learns_statistics = False
        if isinstance(checkpoint, Handover):
            self._take_over(checkpoint)
            return
        self.state = contract.call(self.team, self.solver.method, "init", agents, agents.start)
        self._clock = time.perf_counter()
        if checkpoint:
            self._resume(checkpoint)
        else:
            self._start()

    @property
    def progress(self) -> Progress:
        return self.measurement.progress

    def loops_left(self) -> int:
        """How many more outer loops fit every budget."""
        return self.budget.loops_left(self.progress, self.solver.method)

    def _start(self) -> None:
        self.faults.refuses_bad_input = True
        self.measurement = self.measure(math.nan, may_pass=True)
        self.faults.refuses_bad_input = False
        self.first_loss = self.measurement.own_loss
        if not math.isfinite(self.first_loss):
            raise self.team.agreed(InputError("the loss is not finite at the starting point. Check the data's scale."))
        self._start_watching()
        self.best_progress = self.progress
        if self.steering and not self.agents.last_pass.at(self.state.x):
            picks = subsets.affordable(self.agents)  # that gave the first loss
            self.agents.ledger.setup_gradients += self.agents.loss.sizes if picks is None else picks.counts
        self.keep_if_best_validated()

    def _take_over(self, handover: Handover) -> None:
        """This writes no checkpoint, so a job that is killed before the next one makes the same change again."""
        agents = self.agents
        shared = handover.shared
        self.outer = shared["progress"]["outer"]
        self.seconds = shared["progress"]["seconds"]
        self.budget.restore(handover)
        self.solver = agents.solver = solver_after(self.solver, shared)
        x = take_over(agents, handover, self.options.seed)
        agents.keeps_byte_budget = False  # a run must be able to go on with other agents, whatever is left
        with agents.ledger.as_setup():
            state = contract.call(self.team, self.solver.method, "init", agents, x)
        agents.keeps_byte_budget = bool(self.options.max_bytes)
        self.state = state._replace(**lasting_numbers(self.team, self.solver.method, handover))

        now = self.snapshots.to_go_back_to(self.state)
        loss = self.monitor.scorer.own_loss(model_of(now))
        # The first loss is a yardstick, and one near the optimum would make every margin far too narrow.
        self.first_loss = loss
        if not self.options.init:
            self.first_loss = max(loss, self.monitor.scorer.own_loss(model_of(now) | {"x": agents.start}))
        self._clock = time.perf_counter()
        self.measurement = self.measure(loss * len(x), may_pass=True)
        self._start_watching()
        self.best_progress = self.progress
        if self.steering:
            self.steering.start_over(self.outer, now, loss)
            if shared["steering"]:
                self.steering.rollback.standing.total_setbacks = shared["steering"]["rollback"]["total_setbacks"]
        self.keep_if_best_validated()

    def _start_watching(self) -> None:
        """Once the first loss is known, and while the method's state is fresh from `init`."""
        start = self.snapshots.to_go_back_to(self.state)
        scorer = self.monitor.scorer
        if is_steered(self.plan):
            self.steering = Steering(self.agents, self.snapshots, scorer, self.plan, start, self.first_loss)
        self.chooser = ResultChooser(self.plan, self.monitor, self.steering, self.first_loss, self.reporter)

    def measure(self, loss_so_far: float, may_pass: bool, sums: Mapping[str, float] | None = None) -> Measurement:
        """The ranks' wishes for a stop and a checkpoint travel with the measurement."""
        now = time.perf_counter()
        self.seconds += now - self._clock
        self._clock = now
        wishes = {"stop": self.team.stop.received, "checkpoint": self.checkpoint_timer.is_due(now)}
        measurement = self.monitor.measure(
            self.state, self.outer, self.seconds, loss_so_far, may_pass, {**wishes, **(sums or {})}
        )
        if measurement.has_faults:
            self.faults.tell(self.reporter)
        self.stop_requested = measurement.means["stop"] > 0
        self.checkpoint_due = measurement.means["checkpoint"] > 0
        return measurement

    def present_model(self) -> Snapshot:
        model = model_of(self.snapshots.take(self.state))
        if self.options.output == "uniform":
            model["x"] = self.monitor.scorer.drawn_output(self.options.seed)
        return model

    def keep_if_best_validated(self) -> None:
        if VALIDATION_ROWS in self.faults.told and math.isnan(self.measurement.validation_loss):
            self.chooser.validated = Validated()  # or the last loop that could be scored would pass for the best
        if self.measurement.validation_loss < self.chooser.validated.loss:
            self.chooser.validated = Validated(self.measurement.validation_loss, self.outer, self.present_model())

    def _parts(self) -> list[Part]:
        return [self.snapshots, self.budget, self.monitor, self.chooser]

    def checkpoint(self) -> Checkpoint:
        """All ranks call this together."""
        shared = self.solver.saved() | {
            "first_loss": self.first_loss,
            "progress": self.progress.row(),
            "local": [self.measurement.own_loss, self.measurement.grad_norm_sq],
            "best_progress": self.best_progress.row() if self.best_progress else None,
            "steering": None,
        }
        checkpoint = Checkpoint(self.snapshots.take(self.state), [], shared)
        for part in self._parts():
            part.save(checkpoint)
        if self.steering:
            self.steering.save(checkpoint, self.outer)
        return checkpoint

    def _resume(self, checkpoint: Checkpoint) -> None:
        shared = checkpoint.shared
        self.first_loss = shared["first_loss"]
        self._start_watching()
        for part in self._parts():
            part.restore(checkpoint)
        self.state = self.snapshots.return_to(checkpoint.arrays, self.state)
        self.solver = self.solver.restored(shared)
        own_loss, grad_norm_sq = shared["local"]
        self.measurement = Measurement(Progress(**shared["progress"]), own_loss, grad_norm_sq)
        self.best_progress = Progress(**shared["best_progress"]) if shared["best_progress"] else None
        self.outer = self.progress.outer
        self.seconds = self.progress.seconds
        self._clock = time.perf_counter()
        if self.steering:
            self.steering.restore(checkpoint, self.snapshots.to_go_back_to(self.state))
