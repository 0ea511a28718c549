"""Which models and ridge weights are tried, which of them wins, and the plain options that it stands for."""

import math
from typing import Any, NamedTuple

from ...data.shard import Shard
from ...options import Options
from .folds import Folds

HIDDEN_UNITS = 32  # unless the user chose; on tables, more cost time and predict no better
# A small network takes quasi-Newton steps. Its curvature keeps changing, so a short memory is as good, and cheaper.
NETWORK_PAIRS = 10
SMALL_NETWORK = 20_000  # weights in the first layer; on larger ones, orthogonal steps are much faster

# A model's ridge weights form a ladder, whose rung 0 suits standardised features. A linear model's loss is smooth
# enough in the weight to interpolate between wide rungs.
LINEAR_STRENGTH = 3.0
LINEAR_FACTOR = 10.0
LINEAR_RUNGS = range(-4, 5)
UNSCALED_RUNGS = range(-12, 5)  # columns of little variance need much lower ones
NETWORK_STRENGTH = 0.15  # times the root of the rows
NETWORK_FACTOR = 5.0
NETWORK_RUNGS = range(-2, 2)
MANY_ROWS = 5000  # from here a network is dear, and a classifier gets only rung 0, which is about right for it
ROWS_PER_FEATURE = 2  # with fewer, not even a linear model is pinned down, and no network is tried

WORTHWHILE_SHARE = 2e-3  # of the held-out loss; rungs that differ by less count as equal
LOG_LOSS_FLOOR = 0.05  # added to that loss for classes, or separable ones would climb to wild confidence for nothing
SQUARED_ERROR_FLOOR = 1e-6  # the same for values, as a share of the worst rung's; trials resolve no less
# A network has had many more chances to be lucky, so it must win by this share, and by more on few held-out rows.
NETWORK_HANDICAP = 0.01
LUCK = 0.5  # the same, divided by the square root of their number


class Candidate(NamedTuple):
    """A model with a ridge penalty."""

    model: str
    rung: float

    @property
    def is_network(self) -> bool:
        return self.model == "mlp"

    def strength(self, rows: float) -> float:
        """The ridge weight times the rows that train. More need less help, so it carries over from a trial to all."""
        if self.is_network:
            return NETWORK_STRENGTH * math.sqrt(rows) * NETWORK_FACTOR**self.rung
        return LINEAR_STRENGTH * LINEAR_FACTOR**self.rung


Losses = dict[Candidate, float]  # on the held-out rows


def list_candidates(linear_models: list[str], asked: Options, shard: Shard, rows: float) -> list[Candidate]:
    """The likeliest first, for a budget that does not hold them all."""
    linear_rungs = LINEAR_RUNGS if shard.schema.scaling == "standard" else UNSCALED_RUNGS
    candidates = [Candidate(model, rung) for model in linear_models for rung in linear_rungs]
    if rows >= ROWS_PER_FEATURE * shard.train.rows.shape[1] and asked.step_rule != "newton":
        is_large_classifier = rows >= MANY_ROWS and shard.schema.classes
        candidates += [Candidate("mlp", rung) for rung in ([0] if is_large_classifier else NETWORK_RUNGS)]
    if asked.l2:
        return [candidate for candidate in candidates if candidate.rung == 0]
    return sorted(candidates, key=lambda candidate: abs(candidate.rung))


def is_outrun(candidate: Candidate, judged: Losses) -> bool:
    """Whether the loss has begun to rise on the way from its model's best rung to this one."""
    by_rung = _by_rung(candidate.model, judged)
    if not by_rung:
        return False
    best = min(by_rung, key=by_rung.__getitem__)
    low, high = sorted([best, candidate.rung])
    return any(low < rung < high and loss > (1 + WORTHWHILE_SHARE) * by_rung[best] for rung, loss in by_rung.items())


def best_of_each_model(losses: Losses, classifies: bool) -> Losses:
    """Of rungs that are as good as the best, the strongest."""
    found = {}
    for model in dict.fromkeys(candidate.model for candidate in losses):
        by_rung = _by_rung(model, losses)
        lowest = min(by_rung.values())
        floor = LOG_LOSS_FLOOR if classifies else SQUARED_ERROR_FLOOR * max(by_rung.values())
        rung = max(rung for rung, loss in by_rung.items() if loss <= lowest + WORTHWHILE_SHARE * (lowest + floor))
        candidate = Candidate(model, rung)
        found[candidate if candidate.is_network else Candidate(model, _vertex(by_rung, rung))] = by_rung[rung]
    return found


def winner(best: Losses, folds: Folds) -> Candidate:
    handicap = NETWORK_HANDICAP + LUCK / math.sqrt(folds.subjects)
    return min(best, key=lambda candidate: best[candidate] / (1 - handicap * candidate.is_network))


def _by_rung(model: str, losses: Losses) -> dict[float, float]:
    return {candidate.rung: loss for candidate, loss in losses.items() if candidate.model == model}


def _vertex(losses: dict[float, float], rung: float) -> float:
    """Where the parabola through this rung and its neighbours is lowest, between those."""
    below = losses.get(rung - 1, math.inf)
    above = losses.get(rung + 1, math.inf)
    curvature = below - 2 * losses[rung] + above
    if not 0 < curvature < math.inf:
        return rung
    return max(rung + (below - above) / (2 * curvature), rung - 1)


def options_for(candidate: Candidate, asked: Options, shard: Shard, rows: float) -> dict[str, Any]:
    """For training it on all of so many rows."""
    options: dict[str, Any] = {"model": candidate.model, "penalise_intercept": False}
    if not asked.l2:
        options["l2"] = float(f"{candidate.strength(rows) / rows:.2g}")
    if asked.data == "arrays":
        options["scale"] = shard.schema.scaling
    if candidate.is_network:
        options["hidden"] = HIDDEN_UNITS if asked.hidden == Options.hidden else asked.hidden
        options["nonlinearity"] = "relu"  # sigmoid units are slow to learn that a feature matters in both directions
        if options["hidden"] * shard.train.rows.shape[1] <= SMALL_NETWORK:
            options["pairs"] = asked.pairs or NETWORK_PAIRS
    return options
