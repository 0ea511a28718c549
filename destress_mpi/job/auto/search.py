"""Which candidates to try, and which one wins."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.shard import Shard
from ...errors import InputError
from ...models.catalogue import LINEAR_CLASSIFIERS
from ...network.exchange import Exchange
from ...options import flag
from ...runtime.team import Team
from ...storage.record import RunRecord
from ...storage.search import Candidate, Search, Trial
from ...training.gossip import Network
from ..changed_data import check_data
from ..initial.choice import saved_choice
from ..opening import Job
from ..problem import all_checksums
from .candidates import options_for
from .folds import Folds, deal_folds
from .trials import MANY_ROWS, Trials

DOING = "choosing the model"


class Ladder(NamedTuple):
    """The ridge strengths that a model may try: `first` times the powers of `factor` from `lowest` to `highest`."""

    first: float
    factor: float
    lowest: int
    highest: int
    # Whether only a rise of the loss ends the way down. Many rungs can be too strong for an unscaled column.
    has_plateaus: bool = False

    def strength(self, rung: float) -> float:
        return self.first * self.factor**rung


# The first rungs suit standardised features; columns of little variance need much lower ones. A linear model's loss is
# smooth enough in the strength to interpolate between wide rungs.
LINEAR_LADDER = Ladder(first=3.0, factor=10.0, lowest=-12, highest=4)
NETWORK_LADDER = Ladder(first=0.15, factor=5.0, lowest=-4, highest=2)  # `first` is times the root of the rows
WORTHWHILE_SHARE = 2e-3  # of the held-out loss, that a rung must gain for the climb to go on
ROWS_PER_FEATURE = 2  # with fewer, not even a linear model is pinned down, and no network is tried
LOG_LOSS_FLOOR = 0.05  # added to that loss for classes, or separable ones would climb to wild confidence for nothing
HOPELESS = 1.25  # a network whose first try has this many times the linear model's loss gets no second
# A network has had many more chances to be lucky, so it must win by this share, and by more on few held-out rows.
NETWORK_HANDICAP = 0.01
LUCK = 0.5  # the same, divided by the square root of their number
LEAST_DISPERSION = 0.5  # the labels' variance over their mean; that of Poisson counts is 1 or more


class Finding(NamedTuple):
    """A model at its best ridge strength."""

    candidate: Candidate
    loss: float  # on the held-out rows
    loops: int | None = None  # after which to stop; None to go on until it converges


def choose_model(job: Job, network: Network, exchange: Exchange, shard: Shard) -> Job:
    """The job with plain options in place of --model auto. Any other job is returned as it is."""
    if job.options.model != "auto" or job.request.model is not None:
        return job
    search = Search()
    if job.earlier and job.earlier.search:
        search = job.earlier.search
    if search.chosen is None and job.options.init:
        changes = job.team.decide(DOING, lambda: saved_choice(job.options, shard), dict[str, Any])
        search = Search(chosen=changes)
    elif search.chosen is None:
        search = _search(job, network, exchange, shard, search)
        job = replace(job, earlier=None)  # if there was an earlier job, it never got beyond the search
        changes = {**(search.chosen or {}), "resume": False}
    else:  # the run's record holds its budget, which the user may have changed since
        changes = {name: value for name, value in search.chosen.items() if name != "outer_loops"}
    job.reporter.note(_describe(search, job.options.init))
    _remark_on_overruled(job, changes)
    return replace(job.with_options(replace(job.options, **changes)), search=search)


def _remark_on_overruled(job: Job, changes: dict[str, Any]) -> None:
    for name in ("l2", "hidden", "nonlinearity"):
        is_overruled = name in changes and changes[name] != getattr(job.options, name)
        if is_overruled and name in job.request.given:
            job.reporter.remark(
                f"--model auto took {flag(name)} {changes[name]}: it treats a default value as left out"
            )


def _search(job: Job, network: Network, exchange: Exchange, shard: Shard, so_far: Search) -> Search:
    folds = deal_folds(job.team, shard, network.local.agents.tolist(), job.options.seed)
    if len(shard.schema.classes or ()) == 1:
        raise job.team.agreed(InputError("--model auto has nothing to tell apart: the labels hold only one class."))
    linear_model = _linear_model(shard)
    fixed_ridge = bool(job.options.l2)
    if not folds.held_out:
        job.reporter.remark("too few rows can be held out, so --model auto takes a linear model untried")
        candidate = Candidate(linear_model, None if fixed_ridge else LINEAR_LADDER.first)
        return Search(chosen=options_for(candidate, job.options, shard, folds.rows))

    job.request.before_training()
    trials = Trials(job, network, exchange, shard, folds, so_far.trials, _saver(job, network, shard))
    what = "rows" if shard.train.tags.subjects is None else "subjects"
    job.reporter.note(f"auto      cross-validating models on {folds.subjects:,} training {what}")
    is_standardised = shard.schema.scaling == "standard"
    linear_models = [linear_model, "poisson"] if _are_counts(job.team, shard) else [linear_model]
    findings = [_best_linear(trials, model, fixed_ridge, is_standardised) for model in linear_models]
    best = linear = min(findings, key=lambda found: found.loss)
    if folds.rows >= ROWS_PER_FEATURE * shard.train.rows.shape[1]:
        neural = _best_network(trials, fixed_ridge, linear, folds.rows)
        findings.append(neural)
        if neural.loss < linear.loss * (1 - _handicap(folds)):
            best = neural
    chosen = options_for(best.candidate, job.options, shard, folds.rows)
    if best.loops:
        chosen["outer_loops"] = best.loops
    return Search(trials.done, chosen, {found.candidate.model: found.loss for found in findings})


def _linear_model(shard: Shard) -> str:
    classes = shard.schema.classes
    if not classes:
        return "least-squares"
    return "logistic" if len(classes) == 2 else "softmax"


def _are_counts(team: Team, shard: Shard) -> bool:
    """Whole numbers from 0 up, which vary at least about as much as a Poisson's do. Ratings and years vary less."""
    labels = shard.train.labels
    if shard.schema.classes or labels.ndim > 1:
        return False
    is_no_count = (labels < 0) | (labels % 1 != 0)
    terms = np.stack([is_no_count, np.ones(len(labels)), labels, labels**2])
    others, rows, total, squares = team.sum(terms @ shard.train.tags.weights_or_ones(len(labels)), DOING)
    mean = total / rows
    return not others and squares / rows - mean**2 > LEAST_DISPERSION * mean


def _handicap(folds: Folds) -> float:
    return NETWORK_HANDICAP + LUCK / math.sqrt(folds.subjects)


def _best_linear(trials: Trials, model: str, fixed_ridge: bool, is_standardised: bool) -> Finding:
    def loss_of(strength: float | None) -> float:
        return float(trials.curve(Candidate(model, strength)).losses[-1])

    if fixed_ridge:
        return Finding(Candidate(model, None), loss_of(None))
    ladder = LINEAR_LADDER._replace(has_plateaus=not is_standardised)
    losses = _climb(ladder, loss_of, classifies=model in LINEAR_CLASSIFIERS)
    rung = min(losses, key=losses.__getitem__)
    return Finding(Candidate(model, ladder.strength(_vertex(losses, rung))), losses[rung])


def _best_network(trials: Trials, fixed_ridge: bool, linear: Finding, rows: float) -> Finding:
    def finding(strength: float | None) -> Finding:
        candidate = Candidate("mlp", strength)
        curve = trials.curve(candidate)
        return Finding(candidate, float(curve.losses[1:].min(initial=math.inf)), curve.best_loop)

    if fixed_ridge:
        return finding(None)
    ladder = NETWORK_LADDER._replace(first=NETWORK_LADDER.first * math.sqrt(rows))
    first = finding(ladder.first)
    classifies = linear.candidate.model in LINEAR_CLASSIFIERS
    # A classifier's first rung is about right. A regression's best depends on its noise, so it climbs at any price.
    is_large_classifier = rows >= MANY_ROWS and classifies
    if is_large_classifier or first.loss > HOPELESS * linear.loss:
        return first
    losses = _climb(ladder, lambda strength: finding(strength).loss, classifies)
    return finding(ladder.strength(min(losses, key=losses.__getitem__)))


def _climb(ladder: Ladder, loss_of: Callable[[float], float], classifies: bool) -> dict[int, float]:
    """The losses of the rungs that were tried: upwards for as long as that helps, or else downwards."""
    floor = LOG_LOSS_FLOOR if classifies else 0.0
    losses = {0: loss_of(ladder.strength(0))}

    def gain_at(rung: int, previous: int) -> float:
        """As a share of the loss."""
        losses[rung] = loss_of(ladder.strength(rung))
        return float(np.divide(losses[previous] - losses[rung], losses[rung] + floor))

    for rung in range(1, ladder.highest + 1):
        if not gain_at(rung, rung - 1) > WORTHWHILE_SHARE:
            break
    if losses[1] < losses[0] and not ladder.has_plateaus:
        return losses
    least_gain = -WORTHWHILE_SHARE if ladder.has_plateaus else WORTHWHILE_SHARE
    for rung in range(-1, ladder.lowest - 1, -1):
        if not gain_at(rung, rung + 1) > least_gain:
            break
    return losses


def _vertex(losses: dict[int, float], rung: int) -> float:
    """Where the parabola through the best rung and its neighbours is lowest."""
    below = losses.get(rung - 1, math.inf)
    above = losses.get(rung + 1, math.inf)
    curvature = below - 2 * losses[rung] + above
    if not 0 < curvature < math.inf:
        return rung
    return rung + (below - above) / (2 * curvature)


def _saver(job: Job, network: Network, shard: Shard) -> Callable[[list[Trial]], None]:
    """What writes the trials so far to run.json. It also refuses to resume a search on other rows."""
    copies = job.copies
    if not copies:
        return lambda trials: None

    def checksums_of(job: Job, shard: Shard) -> dict[int, int]:
        return all_checksums(job.team, network.local.agents.tolist(), shard.checksums())

    checksums = checksums_of(job, shard)
    check_data(job, network, checksums_of, checksums)
    record = RunRecord(job.run_id, len(checksums), list(checksums.values()), job.asked, job.asked, smoothness=None)

    def save(trials: list[Trial]) -> None:
        copies.write_record(replace(record, search=Search(list(trials))))

    return save


def _describe(search: Search, init: str | None) -> str:
    chosen = search.chosen or {}
    line = f"auto      chose {chosen['model']}"
    if "l2" in chosen:
        line += f" with --l2 {chosen['l2']:g}"
    if "outer_loops" in chosen:
        line += f" and --outer-loops {chosen['outer_loops']}"
    if init:
        line += f", as {init} has, with no new search"
    if search.trials:
        losses = ", ".join(f"{model} {loss:.4g}" for model, loss in search.held_out_losses.items())
        line += f" (held-out loss: {losses}), in {len(search.trials)} trials and {search.spent('rounds'):,} rounds"
    return line
