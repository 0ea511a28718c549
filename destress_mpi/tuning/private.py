"""What a private run takes for the options that were left out. It goes by public facts, and the noisy count of rows.

Its steps have a fixed length. Where the noise outweighs the gradient they therefore learn little from each sample, and
where it does not they learn much, without anybody measuring which is the case.
"""

import math
from dataclasses import replace

from ..algorithms.base import Cost, Method, Values
from ..models.built_in import BuiltIn
from ..network.polynomial import EXACT, Polynomial
from ..options import Options
from ..steps.base import Setting
from ..training.gossip import COARSE_GOSSIP_STEPS, Network
from ..training.problem import Problem
from . import defaults
from .byte_budget import affordable_rounds
from .methods import ChosenMethod

# The rows of all agents in one sample. A larger one hides a row no worse, and needs fewer steps and rounds.
CONVEX_BATCH = 65_536
NETWORK_BATCH = 8192
OTHER_BATCH = 4096  # of a model that must form each row's gradient
CONVEX_STEPS = 100
# A network's steps grow as the cube root of its rows times epsilon, from so many at 60,000.
NETWORK_STEPS = 200
USUAL_ROWS = 60_000
STEP_RANGE = (40, 1000)
# How far noise alone would take a parameter, in all. A class's score has further to go than a value from -1 to 1.
ADAM_REACH = {"classification": 2.0, "regression": 0.7}
NETWORK_ADAM_STEP = 0.01
# Orthogonal steps.
SHALLOW_STEP = 0.08
DEEP_STEP = 0.025  # Every layer adds its noise to the outputs.
SIGMOID_STEP = 0.17  # They are flatter than other units, so their weights must grow larger.
CLIPS = {"classification": 0.6, "regression": 0.3}  # of a convex model
LEFT_BY_MIXING = 0.3  # divided by the agents: the share of the pair noise that a mixing may leave
USUAL_CASE = 0.25  # of what a mixing leaves at worst. The rest does little harm, since it cancels over the agents
OUTER_LOOPS = 25  # each ends with a checkpoint, since the steps that a crash loses cannot be made again


def resolve(asked: Options, method: ChosenMethod, problem: Problem, network: Network, setting: Setting) -> Options:
    """The run's end is --max-gradients, which holds a whole number of releases."""
    values = _starting_values(asked, method.kind, problem, network)
    options = defaults.filled(replace(asked, tune=False, mixing=values.pop("mixing")), values, method)
    options = defaults.resolve(replace(options, max_gradients=1), method, problem, network, setting, 1.0)
    built, cost = defaults.build_method(options, method)
    each = _releases(cost or Cost(batches=built.inner_steps), built)
    first = _releases(built.start_cost, built)

    calls: float = _usual_steps(asked, problem) // built.inner_steps  # of the method's `step`
    rows = batch_rows(options, problem)
    if asked.outer_loops:
        calls = asked.outer_loops * (asked.repeats or 1)
    if asked.max_gradients:
        calls = min(calls, (asked.max_gradients // rows - first) // each)
    if cost and cost.rounds:
        calls = min(calls, affordable_rounds(options, problem, network) / cost.rounds)
    calls = max(int(calls), 1)
    repeats = asked.repeats or (1 if asked.outer_loops else max(int(calls // OUTER_LOOPS), 1))
    calls = max(calls - calls % repeats, repeats)
    if asked.step_size is None and options.step_rule == "adam" and problem.loss.model.convex:
        step_size = ADAM_REACH[str(options.task)] / math.sqrt(calls * built.inner_steps)
        options = replace(options, step_size=float(f"{step_size:.2g}"))
    most_gradients = min((first + calls * each) * rows, asked.max_gradients or math.inf)
    return replace(options, tune=asked.tune, repeats=repeats, max_gradients=int(most_gradients))


def batch_rows(options: Options, problem: Problem) -> int:
    """Of one agent in one sample, if the agents had equally many rows."""
    return min(options.batch_size or options.large_batch or 1, int(problem.sizes.max()))


def why_pair_noise_stays(options: Options, method: Method, network: Network) -> str | None:
    """The reason, if it cannot cancel."""
    if network.failures:
        return "links fail"
    if isinstance(options.compress, str) or options.compress in COARSE_GOSSIP_STEPS:
        return "messages are sparse or coarse"
    if (options.activation or 1) < 1:
        return "only some agents compute in a step"
    if getattr(method, "local_steps", 1) > 1:
        return "the agents make several steps between two mixings"
    if options.step_rule != "plain" and not method.tracks_gradient:
        return f"{options.algorithm} applies its step rule before it mixes"
    return None


def left_by_mixing(options: Options, method: Method, network: Network) -> float:
    """The share of the pair noise that reaches a step."""
    if why_pair_noise_stays(options, method, network):
        return 1.0
    polynomial = _polynomial(options.mixing, network)
    rounds = min(method.k_in, getattr(method, "k_out", method.k_in))
    return USUAL_CASE * polynomial.contraction(rounds)


def _polynomial(mixing: str, network: Network) -> Polynomial:
    return Polynomial.choose(network.local.spectrum, "fitted") if mixing == "fitted" else network.polynomial


def _starting_values(asked: Options, method: type[Method], problem: Problem, network: Network) -> Values:
    model = problem.loss.model
    agents = network.local.run_agents
    task = "classification" if problem.blueprint.classes else "regression"
    network_batch = NETWORK_BATCH if isinstance(model, BuiltIn) else OTHER_BATCH
    usual_batch = math.ceil((CONVEX_BATCH if model.convex else network_batch) / agents)
    batch = asked.batch_size or asked.large_batch or min(usual_batch, int(problem.sizes.max()))
    rule = asked.step_rule or _rule(method, problem)
    values: Values = {"step_rule": rule, "batch_size": batch, "large_batch": batch, "inner_steps": 1}
    values |= {"schedule": "linear", "averaging": "close", "guard": False, "checkpoint_every": 1}
    values["standard_errors"] = False
    values |= {"clip": CLIPS[task] if model.convex else 1.0} | _mixing_values(asked, network)
    if problem.blueprint.name == "poisson":
        values["clip"] = float(f"{math.sqrt(problem.curvature):.2g}")  # the deviation of a count in mid-range
    if rule == "adam":
        values |= {"momentum": 0.8} if model.convex else {"step_size": NETWORK_ADAM_STEP}
    if rule == "orthogonal":
        values |= {"step_size": _orthogonal_step(asked, problem), "momentum": 0.9}
    return (method.tuned(rule) or {}) | values


def _orthogonal_step(asked: Options, problem: Problem) -> float:
    if problem.blueprint.name == "mlp" and asked.nonlinearity == "sigmoid":
        return SIGMOID_STEP
    matrices = sum(layer.kind != "vector" for layer in problem.loss.model.layers)
    return SHALLOW_STEP if matrices <= 2 else DEEP_STEP


def _rule(method: type[Method], problem: Problem) -> str:
    model = problem.loss.model
    rule = "orthogonal" if model.layers and not model.convex else "adam"
    suits = method.takes_step_rule and method.tracks_gradient and method.tuned(rule) is not None
    return rule if suits else "plain"


def _mixing_values(asked: Options, network: Network) -> Values:
    """Enough rounds for the pair noise to cancel; those that are exact, if they are no more."""
    rounds = network.polynomial.rounds_for(LEFT_BY_MIXING / network.local.agent_count)
    mixing = asked.mixing
    may_fit = mixing == "chebyshev" and network.local.spectrum.fitted and not (asked.compress or network.failures)
    if may_fit and not (asked.k_in or asked.k_out) and _polynomial("fitted", network).rounds_for(EXACT) <= rounds:
        mixing = "fitted"
        rounds = _polynomial("fitted", network).rounds_for(EXACT)
    return {"mixing": mixing, "k_in": rounds, "k_out": asked.k_in or rounds}


def _usual_steps(asked: Options, problem: Problem) -> int:
    if problem.loss.model.convex:
        return CONVEX_STEPS
    wealth = problem.sizes.sum() * (asked.epsilon or 1) / USUAL_ROWS
    fewest, most = STEP_RANGE
    return min(max(round(NETWORK_STEPS * wealth ** (1 / 3)), fewest), most)


def _releases(cost: Cost, method: Method) -> int:
    """A method that counts rows of its own takes a part of them in each step."""
    return math.ceil(cost.passes + cost.batches) + (method.inner_steps if cost.rows else 0)
