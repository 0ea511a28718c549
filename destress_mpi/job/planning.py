"""From the options as asked to a plan: working values for all that the user left out."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..algorithms.base import Facts, Method, Values
from ..errors import InputError, JobError, UnsuitedError
from ..options import BUDGETS, FIELD_OPTIONS, Options, flag
from ..runtime.team import Team
from ..steps.base import Setting, StepRule
from ..steps.catalogue import RULES
from ..steps.schedules import DECAY_POWER, Schedule
from ..storage.record import RunRecord
from ..training.contract import blame
from ..training.plan import Plan, Solver, Spending
from . import tuning
from .columns import standardising
from .methods import Choice, has_default, is_option, is_plain, settings, with_values
from .problem import Problem
from .wiring import Network

STEPS, MLP_STEPS = 2000, 600  # a run's length without a budget
STEPS_WITH_TOL = 200_000


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def unused(options: Options, choice: Choice) -> list[str]:
    """The given options that this method does not have."""
    used = set(choice.fields) - set(choice.kind.ignores)
    return [name for name in FIELD_OPTIONS if getattr(options, name) is not None and name not in used]


def needs_smoothness(options: Options) -> bool:
    rule = RULES[options.step_rule or "plain"]
    return options.step_size is None or options.tune or bool(options.adapt) or rule.searches_line


def rule_setting(team: Team, problem: Problem, smoothness: float | None, options: Options) -> Setting:
    def total(values: Any) -> Any:
        return team.sum(values, "summing inner products")

    coordinates = standardising(team, problem) if options.step_rule == "quasi-newton" else None
    return Setting(smoothness or 1.0, list(problem.loss.model.layers), problem.units, total, coordinates)


def _build_rule(options: Options, choice: Choice, setting: Setting) -> StepRule:
    name, momentum = options.step_rule or "plain", None if "momentum" in choice.fields else options.momentum
    if not choice.kind.takes_step_rule and (name != "plain" or momentum):
        raise UnsuitedError(
            f"{'--momentum' if name == 'plain' else '--step-rule'} does not work with {options.algorithm}, which does "
            "not step along agent.direction(estimate, x). A method that does sets takes_step_rule = True."
        )
    if momentum and RULES[name].usual_momentum is None:
        raise InputError(f"--step-rule {name} takes no --momentum. Leave it out.")
    if RULES[name].needs_layers and not setting.layers:
        raise InputError(f"--step-rule {name} needs the shapes of the layers. Give the model an attribute `shapes`.")
    return RULES[name](setting, RULES[name].usual_momentum or 0.0 if momentum is None else momentum)


def _given(options: Options, choice: Choice) -> Values:
    values = {name: getattr(options, name) for name in choice.fields if is_option(name)}
    return {name: value for name, value in values.items() if value is not None} | settings(choice, options)


def _filled(options: Options, values: Values, choice: Choice) -> Options:
    """The options, with these values where they have none and the method can use them."""
    usable = {name: value for name, value in values.items() if name not in FIELD_OPTIONS or name in choice.fields}
    return replace(options, **{name: value for name, value in usable.items() if getattr(options, name) is None})


def _facts(options: Options, choice: Choice, problem: Problem, network: Network, rule: StepRule) -> Facts:
    spectrum, polynomial, step = network.local.spectrum, network.polynomial, rule.step()
    if options.model == "mlp" and options.task == "classification" and options.step_rule == "plain":
        step *= 2  # its curvature peaks at the start, while all hidden units still look alike
    gap = (1 - polynomial.radius) / polynomial.cycle
    return Facts(
        network.local.agent_count, float(problem.sizes.mean()), rule.setting.smoothness, step, spectrum.alpha,
        spectrum.interval[0] if spectrum.interval else None, gap, network.share, polynomial.rounds_for,
        _given(options, choice) | {"momentum": options.momentum}, polynomial.cycle,
        network.gossip_step or 1.0,
    )  # fmt: skip


def _method_values(options: Options, choice: Choice, facts: Facts) -> Values:
    """Every field: as given, or else from the preset, its own default, or the method's defaults."""
    kind = choice.kind
    try:
        preset, defaults = kind.preset(facts) if options.preset else {}, Method.defaults(facts) | kind.defaults(facts)
    except Exception as error:
        raise blame(f"{kind.__name__}.defaults", error) from error
    if preset is None:
        raise InputError(f"--preset {options.preset} does not apply to {options.algorithm}. Drop it, or --algorithm.")
    defaults["step_size"] = two_digits(defaults["step_size"])
    own = {name: spec.default for name, spec in choice.fields.items() if has_default(spec) and is_plain(spec.default)}
    values = {
        name: value
        for name, value in defaults.items()
        if name in choice.fields and not has_default(choice.fields[name])
    }
    values = values | own | preset | _given(options, choice)
    for name, spec in choice.fields.items():
        if name not in values and name not in choice.objects and not has_default(spec):
            raise InputError(f"{options.algorithm} needs a value for {name}. Add --set {name}=VALUE.")
    return values


def resolve(asked: Options, choice: Choice, problem: Problem, network: Network, setting: Setting) -> Options:
    """The options with nothing left out."""
    options = replace(
        asked, model=problem.blueprint.name, task="classification" if problem.blueprint.classes else "regression",
        agents=network.local.agent_count, topology=network.topology, lazy=network.lazy,
        gossip_step=network.gossip_step,
        graph_seed=asked.seed if asked.graph_seed is None else asked.graph_seed,
    )  # fmt: skip
    if asked.tune:
        options = _filled(options, tuning.starting_values(options, choice.kind, problem, network), choice)
    rule = _build_rule(options, choice, setting)
    suggested = {"step_rule": "plain"} | rule.suggestions
    if rule.contraction:
        suggested |= {"k_in": network.polynomial.rounds_for(rule.contraction), "step_size": rule.step()}
    if "momentum" not in choice.fields and rule.usual_momentum is not None:
        suggested["momentum"] = rule.momentum
    options = _filled(options, suggested, choice)
    values = _method_values(options, choice, _facts(options, choice, problem, network, rule))
    if network.polynomial.radius == 0 and network.polynomial.cycle == 1:  # one round is exact
        values |= {name: 1 for name in ("k_in", "k_out") if name in values}
    guard = asked.tune or bool(asked.adapt) or rule.searches_line or (asked.step_size is None and not asked.preset)
    options = _filled(with_values(options, values), {"guard": guard, "schedule": choice.kind.usual_schedule}, choice)
    if any(getattr(options, name) for name in BUDGETS):
        return options
    steps = MLP_STEPS if options.model == "mlp" else STEPS
    if asked.tune:
        steps = tuning.usual_steps(options, problem.loss.model) or steps
    return replace(options, outer_loops=math.ceil((STEPS_WITH_TOL if options.tol else steps) / values["inner_steps"]))


def _stops_by_itself(record: RunRecord) -> bool:
    """Under --tune with no end given, unless the schedule counts on reaching the end."""
    asked = record.asked
    has_end = asked.tol or any(getattr(asked, name) for name in BUDGETS)
    return asked.tune and not has_end and record.resolved.schedule not in ("linear", "cosine")


def build_plan(record: RunRecord, choice: Choice, problem: Problem, setting: Setting) -> Plan:
    """From the options that `resolve` gave, now or when the run began."""
    options = record.resolved
    try:
        method = choice.kind(**choice.objects | _given(options, choice))
        cost = method.cost()
    except JobError:
        raise
    except Exception as error:
        raise blame(options.algorithm, error) from error
    schedule = options.schedule or "constant"
    if "schedule" in choice.fields and schedule in DECAY_POWER:  # the method applies it, step by step
        schedule = "constant"
    budget = Spending(*(getattr(options, name) or math.inf for name in BUDGETS))
    adapt = frozenset(options.adapt.split(",") if options.adapt else ())
    large_batch = math.inf if "batch" in adapt else options.large_batch or math.inf
    pass_rows, batch_rows = (float(np.minimum(problem.sizes, rows).mean()) for rows in (large_batch, method.batch_size))
    plan = Plan(
        Solver(method, _build_rule(options, choice, setting)), Schedule(schedule, options.decay_steps), budget,
        options.tol or 0.0, _stops_by_itself(record), bool(options.guard), adapt, pass_rows, batch_rows, options,
    )  # fmt: skip
    first = np.add(plan.price(method.start_cost, 0), plan.price(cost)) if cost else [0] * 3
    for name, most, needed in zip(BUDGETS, plan.budget, first, strict=True):
        if most < needed:
            remedy = "Raise it, or lower --inner-steps" if method.inner_steps > 1 else "Raise it"
            raise InputError(f"{flag(name)} is less than the {needed:,.0f} of one outer loop. {remedy}.")
    return plan


def method_flags(options: Options, method: Method) -> list[str]:
    """The options that fix the method, as words of a command."""
    words, names = ["--algorithm", options.algorithm], [spec.name for spec in fields(method) if is_option(spec.name)]
    names = [name for name in names if name not in method.ignores]
    usual: Values = {
        "step_rule": "plain",
        "schedule": "constant",
        "local_steps": 1,
        "one_message": False,
        "large_batch": 0,
    }
    usual |= {spec.name: spec.default for spec in fields(method) if spec.name == "one_message"}
    general = ["step_rule", "momentum", "large_batch", "adapt", "schedule", "gossip_step"]
    for name in dict.fromkeys([*names, *general, *["decay_steps"] * (options.schedule in DECAY_POWER)]):
        value = getattr(options, name)
        needed = name == "schedule" and (
            name in names or options.step_rule != "plain" or method.usual_schedule != "constant"
        )
        if value is not None and (needed or value != usual.get(name)):
            words += (
                [flag(name) if value else flag(f"no_{name}")] if isinstance(value, bool) else [flag(name), str(value)]
            )
    words += [word for setting in options.set for word in ("--set", setting)]
    return (
        words
        + ["--guard"] * bool(options.guard)
        + ["--no-guard"] * bool(options.adapt and not options.guard)
        + ["--lazy"] * bool(options.lazy)
    )
