"""The stage of a job that replaces --model auto by plain options."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.shard import Shard
from ...errors import InputError
from ...network.exchange import Exchange
from ...options import BUDGETS, Options, flag
from ...progress import Reporter
from ...runtime.team import Team
from ...storage.local_options import check_choice
from ...storage.record import RunRecord
from ...storage.search import Search
from ...training.gossip import Network
from ...training.problem import Problem
from ...tuning.columns import unusual_columns
from ...tuning.rules import choose_rule
from ..changed_data import check_data
from ..initial.choice import saved_choice
from ..opening import Job
from ..problem import all_checksums, build_problem
from .candidates import Candidate, best_of_each_model, list_candidates, options_for, winner
from .folds import ENOUGH_ROWS, FOLDS, Folds, deal_folds
from .race import DOING, Race, Result
from .trial import FoldedProblem, Trial

LEAST_DISPERSION = 0.5  # the labels' variance over their mean; that of Poisson counts is 1 or more
UNTRIED = "so --model auto takes a linear model untried"
CUT_SHORT = "the budget cut the search of --model auto short, so a new run with a larger one may find a better model"


def choose_model(job: Job, network: Network, exchange: Exchange, shard: Shard) -> Job:
    """The job with plain options in place of --model auto. Any other job is returned as it is."""
    if job.options.model != "auto" or job.request.model is not None:
        return job
    search = job.earlier.search if job.earlier else None
    if job.earlier and search and search.chosen:
        # The run's record holds its loops, which the user may have changed since.
        changes = {name: value for name, value in search.chosen.items() if name != "outer_loops"}
        resolved = replace(job.earlier.resolved, **_budgets_left(job.asked, search))
        job = replace(job, earlier=replace(job.earlier, resolved=resolved))
    elif job.options.init:
        changes = job.team.decide(DOING, lambda: saved_choice(job.options, shard), dict[str, Any])
        try:
            check_choice(changes)
        except InputError as error:
            raise job.team.wrong_message(0, DOING, error) from error
        search = Search(chosen=changes)
    else:
        search = _search(job, network, exchange, shard)
        job = replace(job, earlier=None)  # if there was an earlier job, it never got beyond the search
        changes = {**(search.chosen or {}), "resume": False}
    job.reporter.note(_describe(search, job.options.init))
    if search.shortcoming:
        job.reporter.remark(search.shortcoming)
    _remark_on_overruled(job, changes)
    options = replace(job.options, **changes, **_budgets_left(job.asked, search))
    return replace(job.with_options(options), search=search)


def _budgets_left(asked: Options, search: Search) -> dict[str, Any]:
    spent = {"max_rounds": search.rounds, "max_gradients": search.gradients, "max_bytes": search.bytes_sent}
    given = [name for name in spent if getattr(asked, name) and search.is_within_budget]
    return {name: max(getattr(asked, name) - math.ceil(spent[name]), 1) for name in given}


def _remark_on_overruled(job: Job, changes: dict[str, Any]) -> None:
    for name in ("l2", "hidden", "nonlinearity"):
        is_overruled = name in changes and changes[name] != getattr(job.options, name)
        if is_overruled and name in job.request.given:
            job.reporter.remark(
                f"--model auto took {flag(name)} {changes[name]}: it treats a default value as left out"
            )


def _search(job: Job, network: Network, exchange: Exchange, shard: Shard) -> Search:
    started = time.perf_counter()
    folds = deal_folds(job.team, shard, network.local.agents.tolist(), job.options.seed)
    if len(shard.schema.classes or ()) == 1:
        raise job.team.agreed(InputError("--model auto has nothing to tell apart: the labels hold only one class."))
    linear_model = _linear_model(shard)
    untried = options_for(Candidate(linear_model, 0), job.options, shard, folds.rows)
    if not folds.held_out:
        return Search(untried, shortcoming=f"too few rows can be held out, {UNTRIED}")

    linear_models = [linear_model, "poisson"] if _are_counts(job.team, shard) else [linear_model]
    candidates = list_candidates(linear_models, job.options, shard, folds.rows)
    models = dict.fromkeys(candidate.model for candidate in candidates)
    folded = {model: _folded_problem(job, model, network, shard, folds) for model in models}
    job.request.before_training()
    _record_the_start(job, network, shard)
    what = "rows" if shard.train.tags.subjects is None else "subjects"
    job.reporter.note(f"auto      cross-validating models on {folds.subjects:,} training {what}")
    race = _race(job.options, candidates, folded, folds, exchange)

    best = best_of_each_model(race.losses, classifies=bool(shard.schema.classes))
    search = Search(
        chosen=untried,
        held_out_losses={candidate.model: loss for candidate, loss in best.items()},
        trials=race.begun * len(folds.held_out),
        rounds=race.traffic.rounds,
        gradients=race.gradients,
        bytes_sent=race.traffic.mean_bytes_sent,
        seconds=time.perf_counter() - started,
        global_sums=race.steps,
    )
    if not best:
        return replace(search, shortcoming=f"the budget held no trial, {UNTRIED}")
    if race.was_cut_short:
        search = replace(search, shortcoming=CUT_SHORT)
    candidate = winner(best, folds)
    chosen = options_for(candidate, job.options, shard, folds.rows)
    if candidate.is_network:
        final = job.with_options(replace(job.options, **chosen, **_budgets_left(job.asked, search)))
        chosen |= _early_stop(final, folded["mlp"].problem, network, race.results[candidate])
    return replace(search, chosen=chosen)


def _folded_problem(job: Job, model: str, network: Network, shard: Shard, folds: Folds) -> FoldedProblem:
    candidate = Candidate(model, 0)
    chosen = options_for(candidate, job.options, shard, folds.rows)
    options = replace(job.options, **chosen, out=None, resume=False)
    silent = replace(job.with_options(options), reporter=Reporter(), asked=options, earlier=None)
    without_tests = shard._replace(test=shard.test.emptied())  # no trial may even see them
    problem = build_problem(silent, without_tests, network.local)
    columns = None if candidate.is_network else unusual_columns(job.team, problem, least_size=0.0)
    return FoldedProblem(problem, folds, columns)


def _race(
    options: Options, candidates: list[Candidate], folded: dict[str, FoldedProblem], folds: Folds, exchange: Exchange
) -> Race:
    def begin(candidate: Candidate) -> Trial:
        own = folded[candidate.model]
        l2 = options.l2 or candidate.strength(folds.rows) / (folds.rows * own.training_share)
        return Trial(candidate, own, l2)

    rows = float(folded[candidates[0].model].problem.sizes.mean())
    sizes = {model: own.start.size for model, own in folded.items()}
    race = Race(exchange, options, sizes, trial_rows=rows * len(folds.held_out))
    race.run(candidates, begin)
    return race


def _early_stop(job: Job, problem: Problem, network: Network, result: Result) -> dict[str, Any]:
    """The options that stop the network's run in time. The trial's best step tells only of quasi-Newton steps."""
    options = job.options
    if (options.step_rule or choose_rule(options, job.method.kind, problem, network)) != "quasi-newton":
        return {"validation_fraction": float(f"{min(1 / FOLDS, ENOUGH_ROWS / problem.sizes.sum()):.2g}")}
    if result.is_gaining and not any(getattr(job.asked, name) for name in BUDGETS):
        job.reporter.remark("the network's held-out loss was still falling; --outer-loops 300 lets the search go on")
    return {"outer_loops": result.best_step}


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


def _record_the_start(job: Job, network: Network, shard: Shard) -> None:
    """So that --resume knows the options of a search that was cut off, and refuses other rows."""
    if not job.copies:
        return

    def checksums_of(job: Job, shard: Shard) -> dict[int, int]:
        return all_checksums(job.team, network.local.agents.tolist(), shard.checksums())

    checksums = checksums_of(job, shard)
    check_data(job, network, checksums_of, checksums)
    data = list(checksums.values())
    record = RunRecord(job.run_id, len(data), data, job.asked, job.asked, smoothness=None)
    job.copies.write_record(replace(record, search=Search(), sites=job.request.sites))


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
        line += f" (held-out loss: {losses}), in {search.trials} trials and {search.rounds:,} rounds"
    return line
