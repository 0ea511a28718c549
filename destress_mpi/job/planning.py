"""The record of a new run, and the plan that a record stands for, whether it is new or resumed."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algorithms.base import Cost, Method
from ..arrays import Array
from ..errors import InputError
from ..models.built_in import BuiltIn
from ..models.information import most_numbers
from ..options import BUDGETS, FIELD_OPTIONS, Options, flag
from ..runtime.team import Team
from ..steps.base import Setting
from ..steps.catalogue import RULES
from ..steps.schedules import DECAY_POWER, Schedule
from ..storage.record import RunRecord
from ..training.averaging import FLOAT64_BYTES
from ..training.balance import batch_rows, batch_shares
from ..training.gossip import Network, message_bytes, with_messages
from ..training.ledger import Ledger
from ..training.plan import Plan, Solver, Spending
from ..training.problem import Problem
from ..tuning import defaults, overlapping, rules
from ..tuning.byte_budget import averaging_of
from ..tuning.columns import outlier_notes, standardising
from ..tuning.methods import ChosenMethod
from ..tuning.refitting import refitted
from ..tuning.smoothness import LEAST_EFFORT, USUAL_EFFORT, measure_smoothness
from ..tuning.trained_start import step_share
from .opening import Job
from .room import Load, check_memory

INFORMATION_COPIES = 4  # as computed, as a message, and in mixing


def choose_compression(job: Job, problem: Problem, network: Network) -> tuple[Job, Network]:
    """Under --tune and --max-bytes. It has to wait for the model's size, unlike the rest of the network."""
    options = job.options
    if job.earlier or options.compress or options.epsilon or not (options.tune and options.max_bytes):
        return job, network
    options = replace(options, compress=rules.compression(options, job.method.kind, problem, network))
    return job.with_options(options), with_messages(network, options, job.method.kind, job.reporter)


def new_record(job: Job, problem: Problem, network: Network, ledger: Ledger, start: Array) -> RunRecord:
    """Settle all that the user left out. A resumed run takes it from this record, and so goes on as it began."""
    doing = "choosing the parameters"
    team = job.team
    options = job.options
    smoothness = None
    if _needs_smoothness(options):
        rule = options.step_rule
        if options.tune and not rule:
            rule = rules.choose_rule(options, job.method.kind, problem, network)
        effort = LEAST_EFFORT if rule in rules.FIXED_LENGTH_RULES else USUAL_EFFORT
        smoothness = measure_smoothness(team, problem, ledger, start[0], options, effort)
    setting = rule_setting(team, problem, smoothness)
    share = 1.0
    may_be_trained = options.init or not isinstance(problem.loss.model, BuiltIn)
    if options.tune and options.step_size is None and may_be_trained:
        share = step_share(team, problem, ledger, start, options.seed)

    def resolve(asked: Options) -> Options:
        return team.each(doing, lambda: defaults.resolve(asked, job.method, problem, network, setting, share))

    resolved = resolve(options)
    may_overlap = options.tune and options.overlap is None and "overlap" in job.method.fields
    if may_overlap and overlapping.pays(resolved, problem, network, ledger, start):
        resolved = resolve(replace(options, overlap=True))
    if share < 1 and resolved.step_rule in rules.FIXED_LENGTH_RULES:
        job.reporter.remark(f"the model seems to be trained already, so --tune takes {share:g} times its usual step")
    if smoothness and resolved.step_rule in rules.LINE_SEARCH_RULES:
        smoothness = float(f"{smoothness:.2g}")  # It sizes their first step, which its noise would then set apart.
    checksums = list(problem.checksums.values())
    record = RunRecord(job.run_id, len(checksums), checksums, job.asked, resolved, smoothness)
    return replace(record, search=job.search, sites=job.request.sites)


def make_plan(job: Job, record: RunRecord, problem: Problem, network: Network) -> Plan:
    """The plan of a recorded run. It refuses a budget that holds no loop, and a method that needs too much memory."""
    if record.resolved.standard_errors and not problem.loss.model.has_hessian:
        record = replace(record, resolved=replace(record.resolved, standard_errors=False))
    options = record.resolved
    setting = rule_setting(job.team, problem, record.smoothness)
    setting = setting._replace(pairs=options.pairs, damping=options.root_damping, block_size=options.block_size)
    if RULES[options.step_rule or "plain"].searches_line or (options.tune and not options.epsilon):
        setting = setting._replace(standardising=standardising(job.team, job.pooled, problem))
        job.reporter.remark_all(outlier_notes(job.team, problem))
    if job.absent:
        refit = partial(refitted, record, job.method, problem, network, setting, job.reporter)
        options = job.team.each("choosing the parameters", refit)
        record = replace(record, resolved=options)
    balance = _balance(job.team, record, network)
    build = partial(_build_plan, record, job.method, problem, network, setting, balance)
    plan = job.team.each("checking the budget", build)
    method, rule = plan.solver
    vectors = method.vectors() + rule.vectors(len(problem.start))
    if options.standard_errors:
        vectors = max(vectors, INFORMATION_COPIES * most_numbers(len(problem.start)) // len(problem.start))
    check_memory(job.team, network.local, Load.of(problem), vectors)
    return plan


def unused_options(options: Options, method: ChosenMethod) -> list[str]:
    """The given options that this method does not have."""
    used = set(method.fields) - set(method.kind.ignores)
    return [name for name in FIELD_OPTIONS if getattr(options, name) is not None and name not in used]


def idle_options(asked: Options, plan: Plan, problem: Problem) -> list[str]:
    """Notes on the given options that this step rule or model gives nothing to do, or that do it harm."""
    resolved = plan.options
    notes = []
    for name in ("root_damping", "block_size"):
        if getattr(asked, name) and resolved.step_rule != "orthogonal":
            notes.append(f"{flag(name)} has no use without orthogonal steps")
    if asked.standard_errors and not resolved.standard_errors:
        notes.append("--standard-errors has no use, since the model is no built-in linear one")
    would_search_line = asked.tune and not asked.step_rule and (problem.loss.model.convex or asked.pairs)
    if asked.overlap and would_search_line and not asked.epsilon:
        notes.append("--overlap rules out Newton and quasi-Newton steps, which would need far fewer rounds")
    if asked.one_message is False and getattr(plan.solver.method, "overlap", False):
        notes.append("--no-one-message has no use, since --overlap always sends both vectors together")
    if asked.overlap and asked.epsilon:
        notes.append("--overlap steps along gradients whose pair noise has not cancelled yet, which costs accuracy")
    if asked.freeze_statistics is not None and problem.loss.model.statistics is None:
        notes.append("--freeze-statistics has no use, since the model learns no running statistics")
    return notes


def _needs_smoothness(options: Options) -> bool:
    rule = RULES[options.step_rule or "plain"]
    return options.step_size is None or options.tune or bool(options.adapt) or rule.searches_line


def rule_setting(team: Team, problem: Problem, smoothness: float | None) -> Setting:
    total = partial(team.sum, doing="summing inner products")
    model = problem.loss.model
    return Setting(smoothness or 1.0, list(model.layers), problem.units, total, has_hessian=model.has_hessian)


class _Balance(NamedTuple):
    """The share of a batch that each agent takes."""

    by_number: Array | None  # see `Plan.batch_shares`
    by_rank: Array  # of the present agents, in the order of `Problem.sizes`


def _balance(team: Team, record: RunRecord, network: Network) -> _Balance:
    local = network.local
    shares = batch_shares(record.speeds or [], local.absent)
    if (shares == 1).all():
        return _Balance(None, np.ones(local.agent_count))
    return _Balance(shares, shares[team.gather_joined(local.agents.tolist(), int, "sharing out the batches")])


def _build_plan(
    record: RunRecord, chosen: ChosenMethod, problem: Problem, network: Network, setting: Setting, balance: _Balance
) -> Plan:
    options = record.resolved
    if not defaults.has_end(options, network):
        raise InputError("one agent sends no bytes, so --max-bytes would never end the run. Add another budget.")
    method, loop_cost = defaults.build_method(options, chosen)
    adapt = frozenset(options.adapt.split(",") if options.adapt else ())
    pass_rows: float = math.inf
    if options.large_batch and "batch" not in adapt:  # an adapted one may grow to the whole shard
        pass_rows = options.large_batch
    plan = Plan(
        solver=Solver(method, defaults.build_rule(options, chosen, setting)),
        schedule=_drivers_schedule(options, chosen),
        budget=Spending(*(getattr(options, name) or math.inf for name in BUDGETS)),
        tol=options.tol or 0.0,
        stops_by_itself=_stops_by_itself(record),
        guard=bool(options.guard),
        adapt=adapt,
        pass_rows=float(batch_rows(pass_rows, problem.sizes, balance.by_rank).mean()),
        batch_rows=float(batch_rows(method.batch_size, problem.sizes, balance.by_rank).mean()),
        repeats=options.repeats or 1,
        averaging=replace(averaging_of(options, problem, network), exact_small_norms=record.exact_small_norms),
        options=options,
        batch_shares=balance.by_number,
        closing=record.closing,
    )
    if loop_cost:
        _check_budget(plan, method, loop_cost, message_bytes(options, network, len(problem.start)))
    return plan


def _drivers_schedule(options: Options, method: ChosenMethod) -> Schedule:
    """A method with a field `schedule` applies those that go by steps itself."""
    name = options.schedule or "constant"
    if "schedule" in method.fields and name in DECAY_POWER:
        name = "constant"
    return Schedule(name, options.decay_steps)


def _stops_by_itself(record: RunRecord) -> bool:
    """Under --tune with no end given, unless the schedule counts on reaching it. Auto's budgets are only bounds."""
    asked = record.asked
    is_auto = record.search and record.search.is_within_budget and not asked.init
    has_end = asked.tol or (any(getattr(asked, name) for name in BUDGETS) and not is_auto)
    return asked.tune and not has_end and record.resolved.schedule not in ("linear", "cosine")


def _check_budget(plan: Plan, method: Method, loop_cost: Cost, vector_bytes: int) -> None:
    """By the cost that the method states, so that a refusal can come before anything is sent or written."""
    averaging = plan.averaging
    loop = plan.loop_price(loop_cost)
    message = loop_cost.vectors * vector_bytes + averaging.hessian_width * FLOAT64_BYTES
    least_bytes = loop.rounds * message * averaging.network.mean_degree + averaging.finishing_bytes
    first_loop = np.add(plan.start_price(), loop._replace(bytes_sent=least_bytes))
    for name, most, needed in zip(BUDGETS, plan.budget, first_loop, strict=True):
        if most < needed:
            remedy = "Raise it, or lower --inner-steps" if method.inner_steps > 1 else "Raise it"
            what = "one outer loop and the final averaging" if name == "max_bytes" else "one outer loop"
            raise InputError(f"{flag(name)} is less than the {math.ceil(needed):,} of {what}. {remedy}.")
