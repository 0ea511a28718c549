"""The polynomial in W that K rounds of gossip apply."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, cycle, islice
from typing import NamedTuple

# The share of the disagreement that one mixing with the default rounds may leave. A smaller one costs more rounds.
CONTRACTION = 0.35
LARGEST_COSH_ARGUMENT = 700  # math.cosh overflows just above 710
EXACT = 1e-12  # the share of a disagreement that counts as none after fitted rounds, which add their rounding errors


class Spectrum(NamedTuple):
    """What gossip needs to know of W's eigenvalues."""

    alpha: float  # the mixing rate |W - 11'/n|
    interval: tuple[float, float] | None = None  # holds all eigenvalues but the 1; None unless W is symmetric
    cycle: int = 1  # the rounds that W stands for, on a graph that changes
    # For a small, symmetric W: each round's (a, c) in `Polynomial.steps`, and the most of a disagreement then left.
    fitted: Sequence[tuple[float, float, float]] = ()


@dataclass(frozen=True)
class Polynomial:
    """T_K(M / radius) / T_K(1 / radius) with M = (W - centre) / (1 - centre), or M^K if not accelerated."""

    radius: float
    centre: float = 0.0
    accelerated: bool = True
    cycle: int = 1

    @classmethod
    def choose(cls, spectrum: Spectrum, mixing: str) -> "Polynomial":
        """For --mixing plain, chebyshev (on [-alpha, alpha]), shifted (on the eigenvalues' own interval) or fitted."""
        if mixing == "plain" or spectrum.interval is None:
            return cls(spectrum.alpha, accelerated=False, cycle=spectrum.cycle)
        if mixing == "chebyshev":
            return cls(spectrum.alpha)
        low, high = spectrum.interval
        shifted = cls(radius=(high - low) / (2 - high - low), centre=(high + low) / 2)
        if mixing == "fitted" and spectrum.fitted:
            return Fitted(shifted.radius, shifted.centre, fitted=spectrum.fitted)
        return shifted

    @classmethod
    def failing(cls, spectrum: Spectrum, delivered: float) -> "Polynomial":
        """Plain rounds in which a link works with this chance. The radius is an estimate of the mean square's."""
        radius = math.sqrt(1 - delivered * (1 - spectrum.alpha**2))
        return cls(radius, accelerated=False, cycle=spectrum.cycle)

    @classmethod
    def damped(cls, spectrum: Spectrum, gossip_step: float) -> "Polynomial":
        """Plain rounds of I + gossip_step (W - I)."""
        radius = 1 - gossip_step * (1 - spectrum.alpha)
        return cls(radius, centre=1 - 1 / gossip_step, accelerated=False, cycle=spectrum.cycle)

    def steps(self, rounds: int) -> Iterator[tuple[float, float]]:
        """For each round, (a, c) in y_next = y + a (W y - y) + c (y_previous - y).

        The recurrence is on the ratios T_k / T_(k+1), which stay in [0, 1] where the T_k would overflow.
        """
        omega = 1.0
        for k in range(rounds):
            if self.accelerated and k == 1:
                omega = 1 / (1 - self.radius**2 / 2)
            elif self.accelerated and k > 1:
                omega = 1 / (1 - self.radius**2 * (omega / 4))
            yield omega / (1 - self.centre), 1 - omega

    def rounds_for(self, factor: float) -> int:
        """The fewest rounds that are sure to shrink any disagreement to this share."""
        if self.radius <= factor:
            return self.cycle
        if self.accelerated:
            return math.ceil(math.acosh(1 / factor) / math.acosh(1 / self.radius))
        return self.cycle * math.ceil(math.log(factor) / math.log(self.radius))

    def contraction(self, rounds: int) -> float:
        """The largest share of a disagreement that is left after these rounds."""
        if self.accelerated and self.radius:
            exponent = rounds * math.acosh(1 / self.radius)
            return 1 / math.cosh(min(exponent, LARGEST_COSH_ARGUMENT))
        return self.radius ** (rounds // self.cycle)


@dataclass(frozen=True)
class Fitted(Polynomial):
    """The polynomial that is smallest at W's own eigenvalues. Once it has a root at each, the mixing is exact.

    That takes at most a round for each agent but one. Further rounds begin it anew.
    """

    fitted: Sequence[tuple[float, float, float]] = ()  # see `Spectrum`

    def steps(self, rounds: int) -> Iterator[tuple[float, float]]:
        for a, c, _ in islice(cycle(self.fitted), rounds):
            yield a, c

    def rounds_for(self, factor: float) -> int:
        """No number of rounds gets much below EXACT, so that is enough for any factor."""
        return next(rounds for rounds in count(1) if self.contraction(rounds) <= max(factor, EXACT))

    def contraction(self, rounds: int) -> float:
        left = [1.0, *(share for _, _, share in self.fitted)]
        whole, rest = divmod(rounds, len(self.fitted))
        return left[-1] ** whole * left[rest]
