"""The loops that --tune gives Adam and orthogonal steps: their batches, steps and rounds, by the budget that binds.

usual      every step has a batch of its own and a thorough mixing. In other methods than DESTRESS, or where
           gossip is unsteady, a few steps with corrections on mini-batches share a large batch
lean       few rounds, or very coarse ones: perhaps local steps, then one large batch and a short mixing
frugal     few gradients: usual loops with small batches
"""

import math
from typing import NamedTuple

from ..algorithms.base import Method, Values
from ..network.polynomial import CONTRACTION, Polynomial
from ..options import Options
from ..training.gossip import COARSE_GOSSIP_STEPS, DAMPED_GOSSIP_STEP, Network
from ..training.problem import Problem
from .byte_budget import affordable_rounds

LARGEST_BATCH = 128  # beyond this, a larger batch costs time and hardly improves a step
POOLED_LARGE_BATCH = 8000  # rows of all agents together, that estimate a network's gradient well enough
POOLED_SMALL_BATCH = 1600  # likewise, if each step has its own. Five times as many save only a third of the steps
SMALL_BATCH_MOMENTUM = 0.7
SMALL_BATCH_STEP_FACTOR = 4 / 3  # at most; see NARROW_LAYER
WANTED_LOOPS = 150  # that a budget in gradients should hold
LARGE_BATCH_SHARE = 0.6  # of a loop's gradients, then; the rest goes to the steps
SMALLEST_LARGE_BATCH = 4  # mini-batches
USUAL_INNER_STEPS = 4

# Where gossip has no Chebyshev acceleration, more steps gain more than thorough mixing does. K is then this share of
# the thorough one, or of a changing graph's cycle.
UNSTEADY_ROUNDS_DIVISOR = 4
SPARSE_ROUNDS_DIVISOR = 16
# The plain steps of a method without a tracker mix for one round each, and its tuned ones must not be far fewer.
MOST_UNTRACKED_ROUNDS = 2

FEWEST_USUAL_STEPS = 300  # a budget in rounds that holds fewer gets lean loops
LEAN_STEPS = 260  # that those should make in all
FEW_MIXINGS = 140  # with more, a lean loop needs neither so long a step nor so large a batch
# An agent's corrections lead it towards its own rows. On unlike shards only a thorough mixing undoes enough of that.
MOST_LOCAL_STEPS = 4
MOST_UNLIKE_LOCAL_STEPS = 2
SLOWEST_HALVED_RATE = 0.8  # beyond this mixing rate, half the rounds leave the trackers of unlike shards too far apart
# A lean loop's estimate is late already, so it takes less momentum. Its large batch makes weak directions worth
# following.
LEAN_MOMENTUM = 0.6
LEAN_DAMPING = 3e-5
# A layer with more directions than this has far to go in few steps, and gets longer ones. A narrow one would overshoot.
NARROW_LAYER = 32
LONGEST_STEP_FACTOR = 2.0

FEWEST_AFFORDED_STEPS = 300  # a budget in gradients that holds fewer gets frugal loops
FRUGAL_STEPS = 600  # that those should make; or as few as the above, to give a model its `efficient_rows`
SMALLEST_POOLED_BATCH = 64  # rows of all agents together; with fewer, a step is mostly noise


class Shape(NamedTuple):
    """Values for the options of a loop, and what it does to the step size."""

    values: Values
    step_factor: float = 1.0
    left_alone: frozenset[str] = frozenset()  # the words of --adapt that would do such a loop harm


def choose(options: Options, rule: str, method: type[Method], problem: Problem, network: Network) -> Shape:
    rounds = affordable_rounds(options, problem, network)
    k_in = usual_rounds(options, network)
    if not method.tracks_gradient:
        k_in = min(k_in, MOST_UNTRACKED_ROUNDS)
    shape = Shape(_batches(options, problem, POOLED_LARGE_BATCH) | {"k_in": k_in})
    is_coarse = options.compress in COARSE_GOSSIP_STEPS
    mixes_away_noise = _is_steady(network) and not is_coarse
    user_shaped_the_loop = options.batch_size or options.inner_steps or options.local_steps or options.tol
    if method.corrects_local_steps and mixes_away_noise and not user_shaped_the_loop:
        shape = _single_steps(options, rule, k_in, problem)
    is_short_of_rounds = rounds < FEWEST_USUAL_STEPS * k_in
    if may_be_lean(options, rule, method, network) and (is_short_of_rounds or is_coarse):
        shape = _lean(options, rounds, problem, network)
    if options.overlap:  # The rule's own, longer memory makes up for late gradients.
        shape.values.pop("momentum", None)
    if options.max_gradients and not _user_shaped_the_batches(options):
        return _within_gradients(shape, options.max_gradients, rounds, method, problem)
    return shape


def usual_rounds(options: Options, network: Network) -> int:
    """K in a usual loop."""
    polynomial = network.polynomial
    thorough = polynomial.rounds_for(CONTRACTION)
    if network.share < 1:
        return max(1, thorough // SPARSE_ROUNDS_DIVISOR)
    if polynomial.cycle > 1:
        return max(2, polynomial.cycle // UNSTEADY_ROUNDS_DIVISOR)
    if network.failures or options.compress in COARSE_GOSSIP_STEPS:
        return max(2, thorough // UNSTEADY_ROUNDS_DIVISOR)
    return thorough


def lean_rounds(options: Options, problem: Problem, network: Network) -> int:
    """K in a lean loop: half of what exact messages usually get, unless unlike shards are on a slow graph."""
    thorough = _exact_polynomial(options, network).rounds_for(CONTRACTION)
    if problem.like_shards or network.local.spectrum.alpha <= SLOWEST_HALVED_RATE:
        return max(1, thorough // 2)
    return thorough


def _exact_polynomial(options: Options, network: Network) -> Polynomial:
    return Polynomial.choose(network.local.spectrum, options.mixing)


def may_be_lean(options: Options, rule: str, method: type[Method], network: Network) -> bool:
    """Lean loops bear no further lag from the network, and need their steps and rounds left to them."""
    is_open = not (options.inner_steps or options.local_steps or options.k_in or options.k_out or options.tol)
    return rule == "orthogonal" and method.corrects_local_steps and _is_steady(network) and is_open


def _is_steady(network: Network) -> bool:
    return network.local.kind == "symmetric" and not network.failures and network.share == 1


def _batches(options: Options, problem: Problem, pooled_rows: float, has_corrections: bool = True) -> Values:
    rows = float(problem.sizes.mean())
    batch = options.batch_size or min(math.ceil(2 * math.sqrt(rows)), math.ceil(rows), LARGEST_BATCH)
    large = max(math.ceil(pooled_rows / len(problem.sizes)), batch)  # a step takes about as long as a mini-batch
    if has_corrections:
        if options.max_gradients:
            large = min(large, math.ceil(LARGE_BATCH_SHARE * options.max_gradients / WANTED_LOOPS))
        large = max(large, SMALLEST_LARGE_BATCH * batch)
    # A sampled gradient leaves noise that no --tol could get under, and is not worth it for half a pass.
    if options.tol or large > rows / 2:
        return {"batch_size": batch}
    return {"batch_size": batch, "large_batch": large}


def _single_steps(options: Options, rule: str, k_in: int, problem: Problem) -> Shape:
    values = _batches(options, problem, POOLED_SMALL_BATCH, has_corrections=False) | {"k_in": k_in, "inner_steps": 1}
    if options.outer_loops:  # so that such a budget holds as many steps as with any other loop
        values["repeats"] = USUAL_INNER_STEPS
    if rule != "orthogonal" or problem.loss.model.stochastic:
        return Shape(values)
    return Shape(values | {"momentum": SMALL_BATCH_MOMENTUM}, min(_lean_step_factor(problem), SMALL_BATCH_STEP_FACTOR))


def _lean(options: Options, rounds: float, problem: Problem, network: Network) -> Shape:
    mixing_rounds = lean_rounds(options, problem, network)
    mixings = max(rounds / mixing_rounds, 1)
    steps = min(max(round(LEAN_STEPS / mixings), 1), _most_local_steps(options, mixing_rounds, problem, network))
    scarcity = min(FEW_MIXINGS / mixings, 1) if math.isfinite(mixings) else 1
    # The scarcer or coarser the mixings, the more each must be worth.
    pooled_rows = POOLED_LARGE_BATCH * (1 if options.compress in COARSE_GOSSIP_STEPS else scarcity**2)
    has_small_batch = pooled_rows < 2 * POOLED_SMALL_BATCH and not options.batch_size
    values = _batches(options, problem, max(pooled_rows, POOLED_SMALL_BATCH), has_corrections=not has_small_batch) | {
        "k_in": mixing_rounds,
        "inner_steps": steps,
        "local_steps": steps,
        "momentum": SMALL_BATCH_MOMENTUM if has_small_batch else LEAN_MOMENTUM,
        "root_damping": LEAN_DAMPING,
    }
    is_usual_gossip = options.mixing == "chebyshev" and not network.gossip_step
    if mixing_rounds == 1 and is_usual_gossip and _swings(network):
        values |= {"mixing": "damped", "gossip_step": options.gossip_step or DAMPED_GOSSIP_STEP}
    step_factor = max(_lean_step_factor(problem) * math.sqrt(scarcity), 1) / math.sqrt(steps)
    # Its rounds are short on purpose, and its step is as long as it bears.
    return Shape(values, step_factor, left_alone=frozenset({"rounds", "step"}))


def _lean_step_factor(problem: Problem) -> float:
    directions = max((min(layer.outputs, layer.inputs) for layer in problem.loss.model.layers), default=1)
    return min(max(directions / NARROW_LAYER, 1), LONGEST_STEP_FACTOR)


def _most_local_steps(options: Options, mixing_rounds: int, problem: Problem, network: Network) -> int:
    if problem.like_shards:
        return MOST_LOCAL_STEPS
    is_thorough = _exact_polynomial(options, network).contraction(mixing_rounds) <= CONTRACTION
    return MOST_UNLIKE_LOCAL_STEPS if is_thorough else 1


def _swings(network: Network) -> bool:
    """Whether one round turns much of some disagreement into its opposite."""
    interval = network.local.spectrum.interval
    return interval is not None and interval[0] < -CONTRACTION


def _user_shaped_the_batches(options: Options) -> bool:
    return bool(options.batch_size or options.large_batch is not None or options.inner_steps or options.tol)


def _within_gradients(shape: Shape, gradients: int, rounds: float, method: type[Method], problem: Problem) -> Shape:
    """The shape as it is, unless its gradients would run out early, and before its rounds."""
    values = shape.values
    rows = float(problem.sizes.mean())
    inner_steps = values.get("inner_steps", USUAL_INNER_STEPS)
    step_gradients = values["batch_size"]
    if method.start_cost.passes:  # it takes large batches, and differences between them
        step_gradients = (values.get("large_batch", rows) + 2 * (inner_steps - 1) * values["batch_size"]) / inner_steps
    mixings = rounds / values["k_in"]
    steps_in_rounds = mixings * values.get("local_steps", 1)
    if gradients / step_gradients >= min(steps_in_rounds, FEWEST_AFFORDED_STEPS):
        return shape
    steps = min(max(gradients / problem.loss.model.efficient_rows(), FEWEST_AFFORDED_STEPS), FRUGAL_STEPS, mixings)
    batch = max(gradients / (steps + 1), SMALLEST_POOLED_BATCH / len(problem.sizes))
    batch = max(1, math.floor(min(batch, rows)))
    left_alone = shape.left_alone | {"step"}  # the losses of so few rows would often seem to stand still
    if not method.corrects_local_steps:
        smaller = {"batch_size": min(batch, values["batch_size"])}
        smaller["large_batch"] = SMALLEST_LARGE_BATCH * smaller["batch_size"]
        return Shape(values | smaller, left_alone=left_alone)
    gossip = {name: values[name] for name in ("k_in", "mixing", "gossip_step") if name in values}
    return Shape(gossip | {"inner_steps": 1, "batch_size": batch, "large_batch": batch}, left_alone=left_alone)
