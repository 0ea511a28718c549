"""Where --tune starts: a step rule that suits the model, the method and the budget, and the options that go with it.

Each faster rule is taken only where it is known to be sound. Everywhere else the run starts as it would with no
option, so that it cannot be much worse. `training.steering` corrects these choices while the run goes on.
"""

import math

from ..algorithms.base import Method, Values
from ..models.base import Objective
from ..network.polynomial import CONTRACTION
from ..options import BUDGETS, Options
from .problem import Problem
from .wiring import Network

SMALL_MODEL = 2000  # parameters; up to here, a model of unknown shape is tried with quasi-Newton steps
FIRST_CONTRACTION = 0.03  # of quasi-Newton's first mixings, before any disagreement is measured
WEAKEST_CONTRACTION = 0.05  # that it bears for a whole run, where the user has fixed the rounds

# The steps that --max-rounds must hold for a rule to beat plain ones, which need less mixing and no time to settle.
FEWEST_QUASI_NEWTON_STEPS = 12
FEWEST_FIXED_LENGTH_STEPS = 40

LARGEST_BATCH = 128  # beyond this, a larger batch costs time and hardly improves a step
POOLED_LARGE_BATCH = 8000  # rows of all agents together, that estimate a network's gradient well enough
WANTED_LOOPS = 150  # that a budget in gradients should hold
LARGE_BATCH_SHARE = 0.6  # of a loop's gradients, then; the rest goes to the steps
SMALLEST_LARGE_BATCH = 4  # mini-batches

# Where gossip has no Chebyshev acceleration, more steps gain more than thorough mixing does. K is then this share of
# the thorough one, or of a changing graph's cycle.
UNSTEADY_ROUNDS_DIVISOR = 4
SPARSE_ROUNDS_DIVISOR = 16

ORTHOGONAL_STEP = 0.15  # a little above the rule's own, since steering can take it back
CAREFUL_ORTHOGONAL_STEP = 0.05  # for models with dropout or normalisation, and where sparse messages lag

# A run's steps without a budget. A convex problem usually converges, and stops, long before.
CONVEX_STEPS = 2000
QUASI_NEWTON_NETWORK_STEPS = 200
NETWORK_STEPS = 400


def starting_values(options: Options, method: type[Method], problem: Problem, network: Network) -> Values:
    """For the options that the user left out."""
    rule = options.step_rule or _choose_rule(options, method, problem, network)
    values: Values = {"step_rule": rule}
    if rule == "quasi-newton":
        values["k_in"] = network.polynomial.rounds_for(FIRST_CONTRACTION)
    elif rule != "plain":
        values |= _fixed_length_values(options, rule, problem, network)
    values["adapt"] = _adapted(options, values, method, problem, network)
    return values | (method.tuned(rule) or {})


def usual_steps(options: Options, model: Objective) -> int | None:
    """How long a run without a budget is; None for as long as one without --tune."""
    if options.step_rule == "plain":
        return None
    if options.step_rule == "quasi-newton":
        return CONVEX_STEPS if model.convex else QUASI_NEWTON_NETWORK_STEPS
    return NETWORK_STEPS


def _choose_rule(options: Options, method: type[Method], problem: Problem, network: Network) -> str:
    """The table in docs/tuning.md."""
    model = problem.loss.model
    if not method.takes_step_rule:
        return "plain"
    if method.tuned("quasi-newton") is not None and _suits_quasi_newton(options, problem, network):
        return "quasi-newton"
    if model.convex or not _suits_fixed_length(options, method, problem, network):
        return "plain"
    rules = ["orthogonal", "adam"] if model.layers else ["adam"]
    return next((rule for rule in rules if method.tuned(rule) is not None), "plain")


def _suits_quasi_newton(options: Options, problem: Problem, network: Network) -> bool:
    """It needs exact gradients of a smooth loss, and two thorough mixings a step."""
    model = problem.loss.model
    estimated = options.large_batch or (options.activation or 1) < 1 or (options.inner_steps or 1) > 1
    if estimated or options.momentum or model.stochastic:
        return False
    fixed_rounds = [rounds for rounds in (options.k_in, options.k_out) if rounds]
    if any(network.polynomial.contraction(rounds) > WEAKEST_CONTRACTION for rounds in fixed_rounds):
        return False
    rounds = options.k_in or network.polynomial.rounds_for(FIRST_CONTRACTION)
    if _affordable_steps(options, 2 * rounds) < FEWEST_QUASI_NEWTON_STEPS:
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
    rounds = options.k_in or _fixed_length_rounds(options, network)
    return _affordable_steps(options, rounds) >= FEWEST_FIXED_LENGTH_STEPS


def _affordable_steps(options: Options, rounds_per_step: int) -> float:
    return (options.max_rounds or math.inf) / rounds_per_step


def _fixed_length_rounds(options: Options, network: Network) -> int:
    """K for Adam and orthogonal steps."""
    polynomial = network.polynomial
    thorough = polynomial.rounds_for(CONTRACTION)
    if network.share < 1:
        return max(1, thorough // SPARSE_ROUNDS_DIVISOR)
    if polynomial.cycle > 1:
        return max(2, polynomial.cycle // UNSTEADY_ROUNDS_DIVISOR)
    if network.failures:
        return max(2, thorough // UNSTEADY_ROUNDS_DIVISOR)
    return thorough


def _fixed_length_values(options: Options, rule: str, problem: Problem, network: Network) -> Values:
    values = _batches(options, problem)
    values["k_in"] = _fixed_length_rounds(options, network)
    if options.tol and not any(getattr(options, name) for name in BUDGETS):
        values["schedule"] = "constant"  # there is no end to settle by, so steering shrinks the step
    if rule == "orthogonal":
        careful = problem.loss.model.stochastic or network.share < 1
        values["step_size"] = CAREFUL_ORTHOGONAL_STEP if careful else ORTHOGONAL_STEP
    return values


def _batches(options: Options, problem: Problem) -> Values:
    rows = float(problem.sizes.mean())
    batch = options.batch_size or min(math.ceil(2 * math.sqrt(rows)), math.ceil(rows), LARGEST_BATCH)
    large = POOLED_LARGE_BATCH / len(problem.sizes)
    if options.max_gradients:
        large = min(large, LARGE_BATCH_SHARE * options.max_gradients / WANTED_LOOPS)
    large = max(math.ceil(large), SMALLEST_LARGE_BATCH * batch)
    # A sampled gradient leaves noise that no --tol could get under, and is not worth it for half a pass.
    if options.tol or large > rows / 2:
        return {"batch_size": batch}
    return {"batch_size": batch, "large_batch": large}


def _adapted(options: Options, values: Values, method: type[Method], problem: Problem, network: Network) -> str | None:
    """--adapt, for what the user left open."""
    rule = values["step_rule"]
    names = []
    # A longer plain step must show its harm in the agents' own losses, and soon. With sparse messages it shows late.
    # Where agents follow their own gradients on unlike shards, it even lowers those losses.
    may_grow = network.share == 1 and (method.tracks_gradient or problem.like_shards)
    if not options.step_size and (rule != "plain" or may_grow):
        names.append("step")
    spares_rounds = rule == "plain" or (rule != "quasi-newton" and network.share < 1)
    if not (options.k_in or options.k_out or spares_rounds):
        names.append("rounds")
    if not options.step_rule:
        names.append("rule")
    if "large_batch" in values and options.large_batch is None and not options.max_gradients:
        names.append("batch")
    return ",".join(names) or None
