"""Where --tune starts: a step rule for the kind of model, and the options that suit it.

It runs no pilots. `training.tuner` corrects these choices while the run goes on.
"""

import math

from ..algorithms.base import Values
from ..network.polynomial import CONTRACTION
from ..options import Options
from .methods import Choice
from .problem import Problem
from .wiring import Network

SMALL_MODEL = 2000  # parameters; up to here, a model of unknown shape is tried with quasi-Newton steps
FIRST_CONTRACTION = 0.03  # of quasi-Newton's first mixings, before any disagreement is measured
LARGEST_BATCH = 128
POOLED_LARGE_BATCH = 8000  # rows of all agents together, that estimate a network's gradient well enough
WANTED_LOOPS = 150  # that a budget in gradients should hold
USUAL_STEPS = {"quasi-newton": 200, "plain": 2000}  # without a budget
NETWORK_STEPS = 400


def _rules(options: Options, problem: Problem) -> list[str]:
    """From the most promising."""
    model = problem.loss.model
    smooth = not model.stochastic and (not model.classifies if model.layers else len(problem.start) <= SMALL_MODEL)
    sampled = options.large_batch or (options.activation or 1) < 1 or (options.inner_steps or 1) > 1
    exact = (model.convex or smooth) and not (options.momentum or sampled)
    return ["quasi-newton"] * exact + ["orthogonal" if model.layers and not model.convex else "adam", "plain"]


def _batches(options: Options, problem: Problem) -> Values:
    rows, agents = float(problem.sizes.mean()), len(problem.sizes)
    batch = options.batch_size or min(math.ceil(2 * math.sqrt(rows)), math.ceil(rows), LARGEST_BATCH)
    large = POOLED_LARGE_BATCH / agents
    if options.max_gradients:
        large = min(large, 0.6 * options.max_gradients / WANTED_LOOPS)
    large = max(math.ceil(large), 4 * batch)
    # A sampled gradient leaves noise that no --tol could get under.
    return {"batch_size": batch} | ({} if options.tol or large > rows / 2 else {"large_batch": large})


def starting_values(options: Options, choice: Choice, problem: Problem, network: Network) -> Values:
    """For the options that the user left out."""
    kind = choice.kind
    rules = (
        [options.step_rule] if options.step_rule else _rules(options, problem) if kind.takes_step_rule else ["plain"]
    )
    rule = next((rule for rule in rules if kind.tuned(rule) is not None), rules[-1])
    free = {"step": not options.step_size, "rounds": not (options.k_in or options.k_out), "rule": not options.step_rule}
    values: Values = {"step_rule": rule}
    if rule == "quasi-newton":
        values["k_in"] = network.polynomial.rounds_for(FIRST_CONTRACTION)
    elif rule != "plain":
        values |= _batches(options, problem)
        if (cycle := network.polynomial.cycle) > 1:  # on a changing graph, more steps gain more than the exact mean
            values["k_in"] = max(2, cycle // 4)
        elif options.link_failure or options.agent_failure:  # and than the many rounds of unaccelerated mixing
            values["k_in"] = max(2, network.polynomial.rounds_for(CONTRACTION) // 4)
        free["batch"] = "large_batch" in values and options.large_batch is None and not options.max_gradients
        if options.tol and not (options.outer_loops or options.max_rounds or options.max_gradients):
            values["schedule"] = "constant"  # there is no end to settle by, so the tuner shrinks the step
    if rule == "orthogonal":
        values["step_size"] = 0.05 if problem.loss.model.stochastic else 0.15
    values["adapt"] = ",".join(name for name in free if free[name]) or None
    return values | (kind.tuned(rule) or {})


def usual_steps(options: Options, problem: Problem) -> int:
    if options.step_rule == "quasi-newton" and problem.loss.model.convex:
        return 2000
    return USUAL_STEPS.get(options.step_rule or "plain", NETWORK_STEPS)
