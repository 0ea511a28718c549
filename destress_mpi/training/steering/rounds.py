"""--adapt rounds: as many rounds for each mixing as the agents' disagreement calls for."""

import math
from dataclasses import dataclass, field

from ...network.polynomial import Polynomial
from ..plan import Solver

# The disagreement that a mixing may leave, as a share of a step. Quasi-Newton steps magnify it; the others bear it.
LINE_SEARCH_TOLERANCE = 0.05
USUAL_TOLERANCE = 0.6
REMEMBERED_LOOPS = 4  # the worst of these counts, so that one quiet loop does not lower the rounds
# From one loop to the next, since the measured disagreement itself depends on the rounds.
MOST_SHRINKING = 0.75
MOST_GROWTH = 1.5


@dataclass
class RoundsPolicy:
    """Chooses K from the last few loops' disagreements, which go into checkpoints."""

    disagreements: list[float] = field(default_factory=list)

    def rounds(self, solver: Solver, disagreement: float, polynomial: Polynomial, first_rounds: int) -> int:
        """K for the next loop. On a changing graph it adapts only in whole cycles."""
        rounds = solver.method.k_in
        if not 0 < disagreement < math.inf:
            return rounds
        self.disagreements = [*self.disagreements, disagreement][-REMEMBERED_LOOPS:]
        if rounds % polynomial.cycle:
            return rounds
        worst = max(self.disagreements)
        if solver.rule.searches_line:
            wanted = polynomial.rounds_for(LINE_SEARCH_TOLERANCE / worst)
        else:
            wanted = max(polynomial.rounds_for(USUAL_TOLERANCE / worst), first_rounds)
        cycles = rounds // polynomial.cycle
        fewest = math.floor(MOST_SHRINKING * cycles)
        most = math.ceil(MOST_GROWTH * cycles)
        return polynomial.cycle * min(max(wanted // polynomial.cycle, fewest), most)
