"""Where --tune starts: a step rule that suits the model, the method and the budget, and the options that go with it.

Each faster rule is taken only where it is known to be sound. Everywhere else the run starts as it would with no
option, so that it cannot be much worse. `training.steering` corrects these choices while the run goes on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..algorithms.base import Cost, Method, Values
from ..models.base import Layer, Objective
from ..network.polynomial import CONTRACTION
from ..options import BUDGETS, Options
from ..steps.adam import STEP as ADAM_STEP
from ..steps.catalogue import RULES
from ..training.gossip import COARSE_GOSSIP_STEPS, Network
from ..training.plan import LARGE_MODEL
from ..training.problem import Problem
from . import loops, second_order
from .byte_budget import affordable_rounds

SMALL_MODEL = 2000  # parameters; up to here, a model of unknown shape is tried with quasi-Newton steps
SMALL_MODEL_PAIRS = 80  # twice the usual. They cost a small model little, and save it a fifth of its steps
FIRST_CONTRACTION = 0.03  # of quasi-Newton's first mixings, before any disagreement is measured
WEAKEST_CONTRACTION = 0.05  # that it bears for a whole run, where the user has fixed the rounds

# The steps that --max-rounds must hold for a rule to beat plain ones, which need less mixing and no time to settle.
FEWEST_QUASI_NEWTON_STEPS = 12
FEWEST_FIXED_LENGTH_STEPS = 40
FEWEST_LEAN_MIXINGS = 20
FEWEST_LOOPS = 4  # that the budget must hold, however many global sums that takes

LINE_SEARCH_RULES = tuple(name for name, rule in RULES.items() if rule.searches_line)
FIXED_LENGTH_RULES = ("orthogonal", "adam")
ORTHOGONAL_STEP = 0.15  # a little above the rule's own, since steering can take it back
CAREFUL_ORTHOGONAL_STEP = 0.05  # for models with dropout or normalisation, and where sparse messages lag
# An orthogonal step costs about the gradient of twice so many rows. Larger blocks make slightly better steps.
BLOCK_SIZE = 128
LARGE_MODEL_BLOCK_SIZE = 64
FREEZING_SHARE = 0.25  # of the budget. Batch statistics steady the first steps, and then mislead on unlike shards
ROUNDS_FOR_EACH_SUM = 5  # at the least. On a slow link a global sum takes as long as a few rounds
OVERLAPPED_ROUNDS_FOR_EACH_SUM = 10  # since nothing hides the sum

# The steps that --max-bytes should hold, before coarser messages are worth their errors.
WANTED_STEPS = {"orthogonal": 150, "adam": 300, "quasi-newton": 100, "plain": 1000}
FINE_BITS = (None, 16, 8)  # that any steps bear; lean loops bear the coarse ones too

# A run's steps without a budget. A convex problem usually converges, and stops, long before.
CONVEX_STEPS = 2000
QUASI_NEWTON_NETWORK_STEPS = 200
NETWORK_STEPS = 400


def compression(options: Options, method: type[Method], problem: Problem, network: Network) -> int | None:
    """The most bits a number with which --max-bytes holds enough rounds; None for whole numbers."""
    if network.failures or network.local.kind == "directed":
        return None
    if (options.step_rule or choose_rule(options, method, problem, network)) == "newton":
        return None
    # The rule that the run would take if bytes were free. Compression is there to make it affordable.
    rule = options.step_rule or _first_order_rule(replace(options, max_bytes=None), method, problem, network)
    rounds_a_step = network.polynomial.rounds_for(FIRST_CONTRACTION if rule == "quasi-newton" else CONTRACTION)
    wanted = min(WANTED_STEPS[rule] * rounds_a_step, options.max_rounds or math.inf)
    choices: list[int | None] = list(FINE_BITS)
    if loops.may_be_lean(options, rule, method, network):
        choices += COARSE_GOSSIP_STEPS
    for bits in choices:
        if affordable_rounds(replace(options, compress=bits), problem, network) >= wanted:
            return bits
    return choices[-1]


def starting_values(
    options: Options, method: type[Method], problem: Problem, network: Network, step_share: float
) -> Values:
    """For the options that the user left out."""
    model = problem.loss.model
    is_trained = step_share < 1
    rule = options.step_rule or choose_rule(options, method, problem, network)
    values: Values = {"step_rule": rule, "averaging": "close"}
    left_alone: set[str] = set()  # by steering
    if rule in LINE_SEARCH_RULES:
        mixing = second_order.mixing_values(rule, options, problem, network)
        values |= mixing or {"k_in": network.polynomial.rounds_for(FIRST_CONTRACTION)}
        if mixing:
            left_alone.add("rounds")
    if rule == "newton" and not method.mixes_after_pass:
        values["batch_size"] = int(problem.sizes.max())
    elif rule == "quasi-newton":
        if model.convex and len(problem.start) <= SMALL_MODEL:
            values["pairs"] = SMALL_MODEL_PAIRS
    elif rule in FIXED_LENGTH_RULES:
        shape = loops.choose(options, rule, method, problem, network)
        values |= shape.values | _fixed_length_values(options, rule, model, network, shape.step_factor * step_share)
        left_alone |= shape.left_alone
        if is_trained:  # a short step goes straight downhill on the training rows, and must stay short all the same
            left_alone.add("step")
    if model.statistics is not None and not problem.like_shards:
        # A trained model's statistics are better than any that unlike shards would give.
        values["freeze_statistics"] = 0.0 if is_trained else FREEZING_SHARE
    is_short_of_bytes = options.max_bytes or options.compress
    values["standard_errors"] = rule == "newton" or (second_order.is_narrow(problem, network) and not is_short_of_bytes)
    adapted = [name for name in _adapted(options, values, method, problem, network) if name not in left_alone]
    values["adapt"] = ",".join(adapted) or None
    return (method.tuned(rule) or {}) | values


def repeats(options: Options, cost: Cost | None, problem: Problem, network: Network) -> int | None:
    """For a method whose `step` has this cost. Only a line search needs a global sum after each."""
    if options.step_rule in LINE_SEARCH_RULES or options.outer_loops or not (cost and cost.rounds):
        return options.repeats
    rows = float(problem.sizes.mean())
    gradients = cost.passes * (options.large_batch or rows) + cost.batches * (options.batch_size or 0) + cost.rows
    in_rounds = affordable_rounds(options, problem, network) / cost.rounds
    in_gradients = (options.max_gradients or math.inf) / max(gradients, 1)
    rounds_for_each_sum = OVERLAPPED_ROUNDS_FOR_EACH_SUM if options.overlap else ROUNDS_FOR_EACH_SUM
    wanted = math.ceil(rounds_for_each_sum / cost.rounds)
    return max(1, math.floor(min(wanted, in_rounds / FEWEST_LOOPS, in_gradients / FEWEST_LOOPS)))


def usual_steps(options: Options, model: Objective) -> int | None:
    """How long a run without a budget is; None for as long as one without --tune."""
    if options.step_rule == "plain":
        return None
    if options.step_rule in LINE_SEARCH_RULES:
        return CONVEX_STEPS if model.convex else QUASI_NEWTON_NETWORK_STEPS
    return NETWORK_STEPS


def choose_rule(options: Options, method: type[Method], problem: Problem, network: Network) -> str:
    """The first that suits this model, method and budget: Newton, quasi-Newton, orthogonal, Adam or plain steps."""
    if _suits_newton(options, method, problem, network):
        return "newton"
    return _first_order_rule(options, method, problem, network)


def _first_order_rule(options: Options, method: type[Method], problem: Problem, network: Network) -> str:
    model = problem.loss.model
    if not method.takes_step_rule:
        return "plain"
    if method.tuned("quasi-newton") is not None and _suits_quasi_newton(options, problem, network):
        return "quasi-newton"
    if model.convex or not _suits_fixed_length(options, method, problem, network):
        return "plain"
    rules = ["orthogonal", "adam"] if model.layers else ["adam"]
    return next((rule for rule in rules if method.tuned(rule) is not None), "plain")


def _is_exact_enough(options: Options, problem: Problem, network: Network) -> bool:
    """A line search needs exact gradients of a smooth loss, and thorough mixing."""
    estimated = options.large_batch or (options.activation or 1) < 1 or (options.inner_steps or 1) > 1
    if estimated or options.overlap or options.momentum or problem.loss.model.stochastic:
        return False
    fixed_rounds = [rounds for rounds in (options.k_in, options.k_out) if rounds]
    return all(network.polynomial.contraction(rounds) <= WEAKEST_CONTRACTION for rounds in fixed_rounds)


def _suits_newton(options: Options, method: type[Method], problem: Problem, network: Network) -> bool:
    if not (method.takes_step_rule and method.tracks_gradient) or method.tuned("newton") is None:
        return False
    has_other_steps = options.pairs or (options.batch_size and not method.mixes_after_pass)
    if has_other_steps or second_order.obstacle(options, network) or not _is_exact_enough(options, problem, network):
        return False
    return second_order.is_narrow(problem, network) and second_order.is_affordable(options, method, problem, network)


def _suits_quasi_newton(options: Options, problem: Problem, network: Network) -> bool:
    model = problem.loss.model
    if not _is_exact_enough(options, problem, network):
        return False
    rounds = options.k_in or network.polynomial.rounds_for(FIRST_CONTRACTION)
    if affordable_rounds(options, problem, network) / (2 * rounds) < FEWEST_QUASI_NEWTON_STEPS:
        return False
    if model.convex or options.pairs:
        return True
    if model.layers:
        return not model.classifies  # without a ridge, a classifier's loss has no bottom to home in on
    return len(problem.start) <= SMALL_MODEL


def _suits_fixed_length(options: Options, method: type[Method], problem: Problem, network: Network) -> bool:
    """Adam and orthogonal steps rescale what each agent gives them. The mean of the agents' own gradients vanishes
    at the optimum, but on unlike shards the mean of the rescaled ones does not."""
    if not (method.tracks_gradient or problem.like_shards):
        return False
    if network.share < 1 and not method.bears_long_gossip_steps:
        return False
    rounds = affordable_rounds(options, problem, network)
    rule = "orthogonal" if problem.loss.model.layers else "adam"
    if loops.may_be_lean(options, rule, method, network):
        is_coarse = options.compress in COARSE_GOSSIP_STEPS  # plain steps would then need even more rounds
        return is_coarse or rounds / loops.lean_rounds(options, problem, network) >= FEWEST_LEAN_MIXINGS
    return rounds / (options.k_in or loops.usual_rounds(options, network)) >= FEWEST_FIXED_LENGTH_STEPS


def _fixed_length_values(options: Options, rule: str, model: Objective, network: Network, step_factor: float) -> Values:
    values: Values = {"averaging": "close" if options.tol else "rough"}
    if options.tol and not any(getattr(options, name) for name in BUDGETS):
        values["schedule"] = "constant"  # there is no end to settle by, so steering shrinks the step
    step_size = ADAM_STEP
    if rule == "orthogonal":
        careful = model.stochastic or network.share < 1
        step_size = CAREFUL_ORTHOGONAL_STEP if careful else ORTHOGONAL_STEP
        values["block_size"] = _block_size(model.layers)
    values["step_size"] = float(f"{step_size * step_factor:.2g}")
    return values


def _block_size(layers: Sequence[Layer]) -> int | None:
    """None where no layer needs cutting."""
    is_large = sum(layer.size for layer in layers) >= LARGE_MODEL
    size = LARGE_MODEL_BLOCK_SIZE if is_large else BLOCK_SIZE
    if any(min(layer.outputs, layer.inputs) > size for layer in layers):
        return size
    return None


def _adapted(options: Options, values: Values, method: type[Method], problem: Problem, network: Network) -> list[str]:
    """--adapt, for what the user left open."""
    rule = values["step_rule"]
    names = []
    # A longer plain step must show its harm in the agents' own losses, and soon. With sparse messages it shows late.
    # Where agents follow their own gradients on unlike shards, it even lowers those losses.
    may_grow = network.share == 1 and (method.tracks_gradient or problem.like_shards)
    if not options.step_size and (rule != "plain" or may_grow):
        names.append("step")
    spares_rounds = rule == "plain" or (rule not in LINE_SEARCH_RULES and network.share < 1)
    if not (options.k_in or options.k_out or spares_rounds):
        names.append("rounds")
    if not options.step_rule:
        names.append("rule")
    if "large_batch" in values and options.large_batch is None and not options.max_gradients:
        names.append("batch")
    return names
