"""From the options as asked to the options as resolved: working values for all that the user left out.

A value comes from the first of these that has one: the user, --tune, the step rule, --preset, the default of the
method's field, and the method's `defaults`.
"""

import math
from dataclasses import replace

from ..algorithms.base import Cost, Facts, Method, Values
from ..errors import InputError, JobError, UnsuitedError
from ..options import BUDGETS, FIELD_OPTIONS, Options
from ..steps.base import Setting, StepRule
from ..steps.catalogue import RULES
from ..training.contract import blame
from ..training.gossip import Network
from ..training.problem import Problem
from . import rules, second_order
from .methods import ChosenMethod, given_fields, has_default, is_plain, with_values

# A run's steps without a budget. A network's steps cost more, and with --tol the run is meant to end before.
USUAL_STEPS = 2000
MLP_STEPS = 600
STEPS_WITH_TOL = 200_000
MLP_STEP_FACTOR = 2  # a classifier's curvature peaks at the start, while all hidden units still look alike


def resolve(
    asked: Options, method: ChosenMethod, problem: Problem, network: Network, setting: Setting, step_share: float
) -> Options:
    """`step_share` is as `trained_start.step_share` gives it."""
    options = _with_what_set_up_found(asked, problem, network)
    if asked.tune:
        tuned = rules.starting_values(options, method.kind, problem, network, step_share)
        options = replace(filled(options, tuned, method), mixing=tuned.get("mixing", options.mixing))
    obstacle = second_order.obstacle(options, network) if options.step_rule == "newton" else None
    if obstacle:
        raise UnsuitedError(f"--step-rule newton does not work with {obstacle}. Leave out one of them.")
    rule = build_rule(options, method, setting)
    options = filled(options, _rule_values(rule, method, network), method)

    computed, preset = _proposals(options, method.kind, _facts(options, method, problem, network, rule))
    values = _field_values(options, method, computed, preset)
    one_round_is_exact = network.polynomial.radius == 0 and network.polynomial.cycle == 1
    if one_round_is_exact:
        values |= {name: 1 for name in ("k_in", "k_out") if name in values}
    options = with_values(options, values)

    user_chose_step = asked.step_size is not None or asked.preset
    guard = asked.tune or bool(asked.adapt) or rule.searches_line or not user_chose_step
    schedule = computed.get("schedule", method.kind.usual_schedule)
    options = filled(options, {"guard": guard, "schedule": schedule}, method)
    if asked.tune and asked.repeats is None:
        _, cost = build_method(options, method)
        options = replace(options, repeats=rules.repeats(options, cost, problem, network))
    if has_end(options, network):
        return options
    loop_steps = values["inner_steps"] * (options.repeats or 1)
    return replace(options, outer_loops=math.ceil(_usual_steps(options, problem) / loop_steps))


def has_end(options: Options, network: Network) -> bool:
    """Whether a budget will run out. An agent without neighbours sends no bytes."""
    budgets = [name for name in BUDGETS if name != "max_bytes" or network.local.mean_degree]
    return any(getattr(options, name) for name in budgets)


def build_method(options: Options, chosen: ChosenMethod) -> tuple[Method, Cost | None]:
    """The method with these values in its fields, and the cost of its `step`."""
    try:
        method = chosen.kind(**chosen.objects | given_fields(options, chosen))
        return method, method.cost()
    except JobError:
        raise
    except Exception as error:
        raise blame(options.algorithm, error) from error


def build_rule(options: Options, method: ChosenMethod, setting: Setting) -> StepRule:
    name = options.step_rule or "plain"
    rule = RULES[name]
    momentum = options.momentum
    if "momentum" in method.fields:  # it is then the method's own
        momentum = None
    if not method.kind.takes_step_rule and (name != "plain" or momentum):
        option = "--momentum" if name == "plain" else "--step-rule"
        raise UnsuitedError(
            f"{option} does not work with {options.algorithm}, which does not step along "
            "agent.direction(estimate, x). A method that does sets takes_step_rule = True."
        )
    if momentum and rule.usual_momentum is None:
        raise InputError(f"--step-rule {name} takes no --momentum. Leave it out.")
    if rule.needs_layers and not setting.layers:
        raise InputError(f"--step-rule {name} needs the shapes of the layers. Give the model an attribute `shapes`.")
    if name == "newton" and not setting.has_hessian:
        raise UnsuitedError("--step-rule newton is for the built-in linear models. Use quasi-newton.")
    if rule.searches_line and options.overlap and "overlap" in method.fields:
        raise UnsuitedError(f"--step-rule {name} needs each gradient at once, so it cannot --overlap. Leave out one.")
    if momentum is None:
        momentum = rule.usual_momentum or 0.0
    return rule(setting, momentum)


def _with_what_set_up_found(asked: Options, problem: Problem, network: Network) -> Options:
    return replace(
        asked,
        model=problem.blueprint.name,
        task="classification" if problem.blueprint.classes else "regression",
        scale_labels=True if problem.label_scaling else asked.scale_labels,
        agents=network.local.agent_count,
        topology=network.topology,
        lazy=network.lazy,
        gossip_step=network.gossip_step,
        graph_seed=asked.seed if asked.graph_seed is None else asked.graph_seed,
    )


def filled(options: Options, values: Values, method: ChosenMethod) -> Options:
    """The options, with these values where they have none and the method can use them."""
    changes = {}
    for name, value in values.items():
        is_usable = name not in FIELD_OPTIONS or name in method.fields
        if is_usable and getattr(options, name) is None:
            changes[name] = value
    return replace(options, **changes)


def _rule_values(rule: StepRule, method: ChosenMethod, network: Network) -> Values:
    values = {"step_rule": "plain"} | rule.suggestions
    if rule.contraction:
        values["k_in"] = network.polynomial.rounds_for(rule.contraction)
        values["step_size"] = rule.step()
    if "momentum" not in method.fields and rule.usual_momentum is not None:
        values["momentum"] = rule.momentum
    return values


def _facts(options: Options, method: ChosenMethod, problem: Problem, network: Network, rule: StepRule) -> Facts:
    spectrum = network.local.spectrum
    polynomial = network.polynomial
    step = rule.step()
    if options.model == "mlp" and options.task == "classification" and options.step_rule == "plain":
        step *= MLP_STEP_FACTOR
    return Facts(
        agents=network.local.agent_count,
        rows=float(problem.sizes.mean()),
        smoothness=rule.setting.smoothness,
        step=step,
        alpha=spectrum.alpha,
        lowest=spectrum.interval[0] if spectrum.interval else None,
        gap=(1 - polynomial.radius) / polynomial.cycle,
        share=network.share,
        rounds_for=polynomial.rounds_for,
        given=given_fields(options, method) | {"momentum": options.momentum},
        cycle=polynomial.cycle,
        gossip_step=network.gossip_step or 1.0,
        random_coordinates=network.share < 1 and str(options.compress).startswith("random"),
    )


def _proposals(options: Options, kind: type[Method], facts: Facts) -> tuple[Values, Values]:
    """The method's defaults for this job, and the values of --preset."""
    try:
        preset = kind.preset(facts) if options.preset else {}
        computed = Method.defaults(facts) | kind.defaults(facts)
    except Exception as error:
        raise blame(f"{kind.__name__}.defaults", error) from error
    if preset is None:
        raise InputError(f"--preset {options.preset} does not apply to {options.algorithm}. Drop it, or --algorithm.")
    # Two digits, so that the last bits of the measured smoothness do not matter, and the value is easy to type.
    computed["step_size"] = float(f"{computed['step_size']:.2g}")
    return computed, preset


def _field_values(options: Options, method: ChosenMethod, computed: Values, preset: Values) -> Values:
    """A value for each of the method's fields that an option or --set can hold."""
    values = {}
    for name, spec in method.fields.items():
        if has_default(spec) and is_plain(spec.default):
            values[name] = spec.default
        elif not has_default(spec) and name in computed:
            values[name] = computed[name]
    values |= preset | given_fields(options, method)
    for name, spec in method.fields.items():
        if name not in values and name not in method.objects and not has_default(spec):
            raise InputError(f"{options.algorithm} needs a value for {name}. Add --set {name}=VALUE.")
    return values


def _usual_steps(options: Options, problem: Problem) -> int:
    if options.tol:
        return STEPS_WITH_TOL
    tuned = rules.usual_steps(options, problem.loss.model) if options.tune else None
    if tuned:
        return tuned
    return MLP_STEPS if options.model == "mlp" else USUAL_STEPS
