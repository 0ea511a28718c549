"""The polynomial in W that K rounds of gossip apply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

# The share of the disagreement that one mixing with the default rounds may leave. A smaller one costs more rounds.
CONTRACTION = 0.35
LARGEST_COSH_ARGUMENT = 700  # math.cosh overflows just above 710


class Spectrum(NamedTuple):
    """What gossip needs to know of W's eigenvalues."""

    alpha: float  # the mixing rate |W - 11'/n|
    interval: tuple[float, float] | None = None  # holds all eigenvalues but the 1; None unless W is symmetric
    cycle: int = 1  # the rounds that W stands for, on a graph that changes


@dataclass(frozen=True)
class Polynomial:
    """T_K(M / radius) / T_K(1 / radius) with M = (W - centre) / (1 - centre), or M^K if not accelerated."""

    radius: float
    centre: float = 0.0
    accelerated: bool = True
    cycle: int = 1

    @classmethod
    def choose(cls, spectrum: Spectrum, mixing: str) -> "Polynomial":
        """For --mixing plain, chebyshev (on [-alpha, alpha]) or shifted (on the eigenvalues' own interval)."""
        if mixing == "plain" or spectrum.interval is None:
            return cls(spectrum.alpha, accelerated=False, cycle=spectrum.cycle)
        if mixing == "chebyshev":
            return cls(spectrum.alpha)
        low, high = spectrum.interval
        return cls(radius=(high - low) / (2 - high - low), centre=(high + low) / 2)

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
