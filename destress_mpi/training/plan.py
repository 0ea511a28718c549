"""A run's plan: everything about its method, with nothing left out."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..algorithms.base import Cost, Method, Values
from ..arrays import Array
from ..options import Options
from ..steps.base import StepRule
from ..steps.catalogue import RULES, rule_name
from ..steps.newton import Newton, hessian_cost
from ..steps.schedules import Schedule
from ..storage.record import Closing
from .averaging import Averaging

LARGE_MODEL = 2**20  # parameters, from which a run spares copies of the model
# How far a rough run's large batch may grow. A pass over a huge shard would buy the last, tiny steps nothing.
MOST_BATCH_GROWTH = 8
MOST_LEAN_BATCH_GROWTH = 2  # where every mixing has a large batch of its own
ENDLESS = 2**62  # loops, where no budget binds
ROUNDING_SLACK = 1e-9  # of a loop; gradients are means over the agents, so an exact fit may round down
STEERED_FIELDS = ("step_size", "k_in", "k_out")  # of a method; these may change during a run


class Spending(NamedTuple):
    """Amounts of what budgets count."""

    outer_loops: float
    rounds: float
    gradients: float  # per agent
    bytes_sent: float = 0  # likewise, with set-up

    def at_least(self, other: "Spending") -> "Spending":
        return Spending(*map(max, self, other))

    def loops_after(self, spent: "Spending", loop: "Spending") -> int:
        """How many more such loops this budget holds."""
        loops: float = ENDLESS
        for most, used, each in zip(self, spent, loop, strict=True):
            if each:
                loops = min(loops, (most - used) / each + ROUNDING_SLACK)
        return max(0, math.floor(loops))

    def share_used(self, spent: "Spending", loop: "Spending", way: float) -> float:
        """How much of this budget is gone at this share of the way through the next loop."""
        return max((used + each * way) / most for most, used, each in zip(self, spent, loop, strict=True))


class Solver(NamedTuple):
    """The part of a plan that steering may change."""

    method: Method
    rule: StepRule

    def with_step_size(self, step_size: float) -> "Solver":
        if step_size == self.method.step_size:
            return self
        return Solver(replace(self.method, step_size=step_size), self.rule)

    def with_rounds(self, rounds: int) -> "Solver":
        """A method's tracking update gets as many rounds as its other mixings."""
        changes: Values = {name: rounds for name in ("k_in", "k_out") if hasattr(self.method, name)}
        return Solver(replace(self.method, **changes), self.rule)

    def saved(self) -> Values:
        """For a checkpoint."""
        steered = {name: getattr(self.method, name) for name in STEERED_FIELDS if hasattr(self.method, name)}
        return {"method": steered, "rule": [rule_name(self.rule), self.rule.momentum]}

    def restored(self, saved: Values) -> "Solver":
        rule = self.rule
        if saved["rule"]:  # else it is still the one that the run began with
            name, momentum = saved["rule"]
            rule = RULES[name](rule.setting, momentum)
        return Solver(replace(self.method, **saved["method"]), rule)


@dataclass(frozen=True)
class Plan:
    """What the driver is to do, and until when."""

    solver: Solver
    schedule: Schedule  # what the driver applies, loop by loop
    budget: Spending  # infinite where there is none
    tol: float  # 0 for none
    stops_by_itself: bool  # when it has converged, since the user set no end
    guard: bool
    adapt: frozenset[str]  # the words of --adapt
    pass_rows: float  # that a call of full_gradient takes, in the mean over the agents
    batch_rows: float  # likewise for a mini-batch
    repeats: int  # calls of the method's `step` in an outer loop
    averaging: Averaging
    options: Options  # all this as options, for the record and the summary
    batch_shares: Array | None = None  # of a batch, that each of the run's agents takes; None if all take it whole
    closing: Closing | None = None  # of the result that the run has had before

    @property
    def spares_memory(self) -> bool:
        """Whether steering keeps just the iterates of a loop, so that going back there starts the method anew."""
        is_large = self.averaging.parameters >= LARGE_MODEL
        return is_large and self.averaging.kind == "rough" and not self.solver.rule.searches_line

    @property
    def settles(self) -> bool:
        """Whether the agents come to agree by themselves at the end of the budget. Sparse messages lag too much."""
        step_vanishes = self.schedule.name in ("linear", "cosine")
        return step_vanishes and not isinstance(self.options.compress, str)

    def grown_batch(self, step_factor: float) -> int:
        """The large batch under --adapt batch. A run can settle only as far as the noise lets it."""
        first = self.options.large_batch or 0
        grown = math.ceil(first / step_factor**2)
        if self.averaging.kind != "rough":
            return grown
        method = self.solver.method
        mixes_once = method.inner_steps <= getattr(method, "local_steps", 1)
        return min(grown, first * (MOST_LEAN_BATCH_GROWTH if mixes_once else MOST_BATCH_GROWTH))

    def start_price(self) -> Spending:
        """Of the method's `init`, in the units of the budgets."""
        cost = self._with_hessians(self.solver.method.start_cost, steps=0)
        return Spending(0, cost.rounds, self._gradients(cost), cost.trackers * self.averaging.starting_bytes)

    def loop_price(self, cost: Cost) -> Spending:
        """Of an outer loop whose steps have this cost each. Only a run can tell its bytes."""
        cost = self._with_hessians(cost, self.solver.method.inner_steps)
        return Spending(1, self.repeats * cost.rounds, self.repeats * self._gradients(cost))

    def _with_hessians(self, cost: Cost, steps: int) -> Cost:
        """Newton steps take one with each pass, or else with each step, which then has rounds of its own."""
        method, rule = self.solver
        if not isinstance(rule, Newton):
            return cost
        each = hessian_cost(self.averaging.parameters)
        if method.mixes_after_pass:
            return cost._replace(passes=cost.passes * (1 + each))
        return cost._replace(passes=cost.passes + steps * each, rounds=cost.rounds + steps * method.k_in)

    def _gradients(self, cost: Cost) -> float:
        return cost.passes * self.pass_rows + cost.batches * self.batch_rows + cost.rows
