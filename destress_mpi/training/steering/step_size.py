"""Policies for the step size. Going back halves it under each; they differ in what they do while all is well."""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple, Protocol

from .signals import Signals

SHRINK = 0.5
CALM_LOOPS = 5  # without a setback, before a shrunken step is first tried at twice its length
TREND_LOOPS = 8  # whose mean loss is steady enough to tell a standstill from noise
STRAIGHT_COSINE = 0.9  # between two loops' moves, above which a longer step would have gone the same way
STRAIGHT_LOOPS = 2  # in a row, since one can be chance


class Change(NamedTuple):
    """A step size, and what to tell the user of it."""

    step_size: float
    note: str | None = None


class StepPolicy(Protocol):
    """A dataclass, whose fields go into checkpoints."""

    def after_progress(self, step_size: float, signals: Signals, recovered: bool) -> Change:
        """`recovered` says that the run has beaten the loop that it last went back to."""

    def after_setback(self, step_size: float) -> None:
        """Learn that this step size was too long."""


@dataclass
class LineSearch:
    """Backtracking: each accepted step doubles the next, up to the full one."""

    full_step: float

    def after_progress(self, step_size: float, signals: Signals, recovered: bool) -> Change:
        return Change(min(self.full_step, step_size / SHRINK))

    def after_setback(self, step_size: float) -> None:
        pass


@dataclass
class Recovering:
    """Curvature is often worst at the start, so a shrunken step gets another try, ever more rarely."""

    full_step: float
    calm: int = 0  # outer loops since the step last changed
    calm_needed: int = CALM_LOOPS

    def after_progress(self, step_size: float, signals: Signals, recovered: bool) -> Change:
        if step_size >= self.full_step:
            return Change(step_size)
        self.calm += 1
        if not recovered or self.calm < self.calm_needed:
            return Change(step_size)
        self.calm = 0
        self.calm_needed *= 2
        longer = step_size / SHRINK
        return Change(longer, f"the loss falls again; trying the step size {longer:.3g}")

    def after_setback(self, step_size: float) -> None:
        self.calm = 0


@dataclass
class Adapting:
    """--adapt step: longer while the run goes straight downhill, and shorter when the loss no longer falls."""

    shortest: float  # a standstill never takes the step below this
    too_long: float = math.inf  # the last step size that proved to be
    straight: int = 0  # outer loops in a row
    losses: list[float] = field(default_factory=list)  # since the step size last changed

    def after_progress(self, step_size: float, signals: Signals, recovered: bool) -> Change:
        if math.isnan(signals.loss):
            return Change(step_size)
        falling = bool(self.losses) and signals.loss < self.losses[-1]
        self.losses = [*self.losses, signals.loss][-2 * TREND_LOOPS :]
        if falling and signals.cosine > STRAIGHT_COSINE:
            self.straight += 1
        else:
            self.straight = 0

        longer = step_size / SHRINK
        if self.straight >= STRAIGHT_LOOPS and longer < self.too_long:
            self.start_over()
            return Change(longer, f"the run goes straight downhill; the step size is now {longer:.3g}")
        shorter = SHRINK * step_size
        if self._stands_still() and shorter >= self.shortest:
            self.after_setback(step_size)
            return Change(shorter, f"the loss no longer falls; the step size is now {shorter:.3g}")
        return Change(step_size)

    def after_setback(self, step_size: float) -> None:
        self.too_long = step_size
        self.start_over()

    def never_exceed(self, step_size: float) -> None:
        self.too_long = step_size

    def _stands_still(self) -> bool:
        earlier = self.losses[:TREND_LOOPS]
        later = self.losses[TREND_LOOPS:]
        return len(later) == TREND_LOOPS and fmean(later) >= fmean(earlier)

    def start_over(self) -> None:
        self.losses = []
        self.straight = 0
