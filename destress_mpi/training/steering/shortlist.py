"""Earlier outer loops that may turn out better than the last.

An agent's loss on its own rows flatters it, the more so the less the agents agree. It cannot tell which loop was
best, but in a calm run it can rule loops out. So a few are kept, and at the end those that are not ruled out are
judged by the loss of the agents' mean. A run that ends at its best pays nothing for this.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...storage.checkpoints import Snapshot, prefixed, with_prefix

MOST_MILESTONES = 12
STORED_NUMBERS = 2**23  # of all agents together; a large job keeps fewer milestones
MILESTONE_SPACING = 1.5  # each is this many times as far into the run as the one before
# What counts as clearly lower, as a share of the loss. The lowest of many estimates is itself a few per cent too low.
EXACT_MARGIN = 1e-3
NOISY_MARGIN = 0.05


class Candidate(NamedTuple):
    """An outer loop that could be the result."""

    outer: int
    own_loss: float
    model: Snapshot  # the agents' iterates `x`, and their `statistics` if the model has any


class Shortlist:
    """The loop with the lowest own loss, and milestones that are spread over the run."""

    def __init__(self, numbers_in_a_model: int) -> None:
        self._capacity = min(STORED_NUMBERS // numbers_in_a_model, MOST_MILESTONES)
        self._lowest: Candidate | None = None
        self._milestones: list[Candidate] = []

    def clear(self) -> None:
        self._lowest = None
        self._milestones = []

    def offer(self, candidate: Candidate) -> None:
        if self._lowest is None or candidate.own_loss <= self._lowest.own_loss:
            self._lowest = candidate
        if not self._milestones or candidate.outer > MILESTONE_SPACING * self._milestones[-1].outer:
            self._milestones.append(candidate)
        if len(self._milestones) > self._capacity:
            del self._milestones[0]

    def better_than(
        self, last_outer: int, loss: float, noisy: bool, calm: bool, judge: Callable[[Snapshot, float], float]
    ) -> Candidate | None:
        """The best candidate, if it is clearly better than the last loop, whose mean has this loss.

        `judge` gets a model and the loss to beat. It gives the loss at the agents' mean, or NaN to pass it over.
        Unless the run was `calm`, the agents may have swung so far apart that each was worse than their mean.
        """
        margin = NOISY_MARGIN if noisy else EXACT_MARGIN
        to_beat = loss - margin * abs(loss) if math.isfinite(loss) else math.inf
        best = None
        for candidate in sorted(self._candidates().values(), key=lambda candidate: candidate.own_loss):
            is_ruled_out = calm and candidate.own_loss >= to_beat
            if is_ruled_out or candidate.outer == last_outer:
                continue
            judged = judge(candidate.model, to_beat)
            if judged < to_beat:
                best = candidate
                to_beat = judged
        return best

    def _candidates(self) -> dict[int, Candidate]:
        return {candidate.outer: candidate for candidate in (*self._milestones, self._lowest) if candidate}

    def arrays(self, known: Mapping[int, Snapshot]) -> Snapshot:
        """For a checkpoint. It leaves out the `known` models, by their loops, which a resumed run has in any case."""
        arrays: Snapshot = {}
        for outer, candidate in self._candidates().items():
            if outer not in known or known[outer]["x"] is not candidate.model["x"]:
                arrays |= with_prefix(f"{outer}.", candidate.model)
        return arrays

    def saved(self) -> dict[str, Any]:
        return {
            "lowest": [self._lowest.outer, self._lowest.own_loss] if self._lowest else None,
            "milestones": [[candidate.outer, candidate.own_loss] for candidate in self._milestones],
        }

    def restore(self, saved: dict[str, Any], arrays: Snapshot, known: Mapping[int, Snapshot]) -> None:
        def candidate(outer: int, own_loss: float) -> Candidate:
            return Candidate(outer, own_loss, prefixed(f"{outer}.", arrays) or known[outer])

        self._lowest = candidate(*saved["lowest"]) if saved["lowest"] else None
        self._milestones = [candidate(*entry) for entry in saved["milestones"]]
