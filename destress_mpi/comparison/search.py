"""The search that every method gets: each variant once, and then the step size of the best."""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from .study import Search, Values

STRIDE = 2  # doublings in one move, where the best step size may lie far from all that were tried


class PilotResult(NamedTuple):
    """What a short trial run shows."""

    loss: float  # the final training loss; infinite if the run diverged
    resolved: Values  # the step size and weights that it ran with, which may have been the method's defaults


Pilot = Callable[[Values], PilotResult | None]  # It gives None if the options do not suit the method.


def best_options(search: Search, pilot: Pilot) -> Values | None:
    """The winner of exactly `search.pilots` tries; None if no variant suits the method."""
    tried = []
    for variant in search.variants:
        result = pilot(variant)
        if result is not None:
            loss, resolved = result
            tried.append(PilotResult(loss, variant | resolved))
    if not tried:
        return None
    best_variant = min(tried, key=lambda result: result.loss)

    def options_after(doublings: int) -> Values:
        first = best_variant.resolved
        return first | {"step_size": first["step_size"] * 2.0**doublings}

    losses = {0: best_variant.loss}  # by doublings of the first step size
    for _ in range(search.pilots - len(tried)):
        doublings = _next_to_try(losses)
        result = pilot(options_after(doublings))
        if result is None:
            losses[doublings] = math.inf
        else:
            losses[doublings], _ = result
    return options_after(_best(losses))


def _best(losses: dict[int, float]) -> int:
    """The doublings with the lowest loss. A tie goes to the smaller step."""
    return min(losses, key=lambda doublings: (losses[doublings], doublings))


def _next_to_try(losses: dict[int, float]) -> int:
    best = _best(losses)
    if math.isinf(losses[best]):  # Every step size so far has diverged.
        return min(losses) - STRIDE
    if best > 0 and best == max(losses):  # Longer steps are still getting better.
        return best + STRIDE
    nearest_first = (best + sign * distance for distance in count(1) for sign in (1, -1))
    return next(doublings for doublings in nearest_first if doublings not in losses)
