"""A run's plan: everything about its method, with nothing left out."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..algorithms.base import Cost, Method, Values
from ..options import Options
from ..steps.base import StepRule
from ..steps.schedules import Schedule
from ..storage.metrics import Progress

ENDLESS = 2**62  # loops, where no budget binds
ROUNDING_SLACK = 1e-9  # of a loop; gradients are means over the agents, so an exact fit may round down


class Spending(NamedTuple):
    """Amounts of what budgets count."""

    outer_loops: float
    rounds: float
    gradients: float  # per agent

    @classmethod
    def of(cls, progress: Progress) -> "Spending":
        return cls(progress.outer, progress.rounds, progress.gradients)

    def since(self, earlier: "Spending") -> "Spending":
        return Spending(*(now - then for now, then in zip(self, earlier, strict=True)))

    def at_least(self, other: "Spending") -> "Spending":
        return Spending(*map(max, self, other))

    def loops_after(self, spent: "Spending", loop: "Spending") -> int:
        """How many more such loops this budget holds."""
        loops: float = ENDLESS
        for most, used, each in zip(self, spent, loop, strict=True):
            if each:
                loops = min(loops, (most - used) / each + ROUNDING_SLACK)
        return max(0, math.floor(loops))

    def share_at_middle(self, spent: "Spending", loop: "Spending") -> float:
        """How much of this budget is gone halfway through the next loop."""
        return max((used + each / 2) / most for most, used, each in zip(self, spent, loop, strict=True))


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
    options: Options  # all this as options, for the record and the summary

    def price(self, cost: Cost, outer_loops: int = 1) -> Spending:
        """A method's cost, in the units of the budgets."""
        gradients = cost.passes * self.pass_rows + cost.batches * self.batch_rows + cost.rows
        return Spending(outer_loops, cost.rounds, gradients)
