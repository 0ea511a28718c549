"""Working values for the parameters that the user left out, and the method that they describe."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..algorithms.base import Method
from ..algorithms.d_get import DGet
from ..algorithms.destress import Destress
from ..algorithms.dsgd import Dsgd
from ..algorithms.gt_sarah import GtSarah
from ..arrays import Array, Stream, generator
from ..errors import InputError
from ..models.smoothness import curvature
from ..network.polynomial import CONTRACTION, Polynomial
from ..options import BUDGETS, Options, flag
from ..runtime.team import Team
from .agent import RankAgent

METHODS: dict[str, type[Method]] = {"destress": Destress, "gt-sarah": GtSarah, "d-get": DGet, "dsgd": Dsgd}
STEPS, MLP_STEPS = 2000, 600  # a run's length without a budget
STEPS_WITH_TOL = 200_000
CURVATURE_ROWS = 256
LONGEST_ROWS = 4


def build_method(options: Options) -> Method:
    kind = METHODS[options.algorithm]
    return kind(**{spec.name: getattr(options, spec.name) for spec in fields(kind)})


def unused(options: Options) -> list[str]:
    """The given options that this method does not have."""
    own = {spec.name for spec in fields(METHODS[options.algorithm])}
    others = {spec.name for kind in METHODS.values() for spec in fields(kind)} - own
    return sorted(name for name in others if getattr(options, name) != getattr(Options, name))


def is_lazy(options: Options) -> bool:
    """Tracking with one round a step is unstable on FDLA weights, whose eigenvalues reach -alpha."""
    if options.lazy is None:
        return options.algorithm in ("gt-sarah", "d-get") and options.step_size is None
    return options.lazy


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def measure_smoothness(team: Team, agent: RankAgent, x: Array, options: Options) -> float:
    """The agents' mean curvature at x. Corollary 1 wants the worst sample's, so it looks at the longest rows."""
    rng, loss = generator(options.seed, Stream.SMOOTHNESS, team.rank), agent.loss
    rows = len(loss.labels)
    if options.preset:
        lengths = loss.rows.multiply(loss.rows).sum(axis=1) if hasattr(loss.rows, "multiply") else None
        order = (np.einsum("ij,ij->i", loss.rows, loss.rows) if lengths is None else np.ravel(lengths)).argsort()
        batches = list(order[-LONGEST_ROWS:, None])
    else:
        batches = [rng.choice(rows, min(rows, CURVATURE_ROWS), replace=False)]
    found = team.each("measuring the smoothness", lambda: [curvature(loss, x, batch, rng) for batch in batches])
    agent.setup_gradients += sum(spent for _, spent in found)
    values = team.gather(max(value for value, _ in found), "measuring the smoothness")
    return (max(values) if options.preset else math.fsum(values) / team.size) or 1.0


def corollary_1(rows: float, agents: int, alpha: float, smoothness: float) -> dict[str, Any]:
    batch_size = math.ceil(math.sqrt(rows / agents))
    activation = math.sqrt(rows / agents) / batch_size
    return {
        "inner_steps": math.ceil(math.sqrt(rows * agents)),
        "batch_size": batch_size,
        "activation": activation,
        "k_out": math.ceil(math.log(math.sqrt(agents * activation * batch_size) + 1) / math.sqrt(1 - alpha)),
        "k_in": math.ceil(math.log(2 / activation) / math.sqrt(1 - alpha)),
        "step_size": 1 / (640 * smoothness),
    }


def _working_values(options: Options, rows: float, polynomial: Polynomial, smoothness: float) -> dict[str, Any]:
    root, activation = math.sqrt(rows), options.activation or 1.0
    step = math.sqrt(1 - (options.momentum or 0)) / smoothness
    if options.model == "mlp" and options.task == "classification":
        step *= 2  # its curvature peaks at the start, while all hidden units still look alike
    values = {"batch_size": min(math.ceil(2 * root), math.ceil(rows)), "inner_steps": 10, "k_in": 1}
    if options.algorithm == "destress":
        rounds = polynomial.rounds_for(min(CONTRACTION, activation))
        values |= {"k_in": options.k_in or rounds, "k_out": options.k_in or rounds}
        step *= math.sqrt(activation)
        if not (options.momentum or options.tune):
            values["inner_steps"] = max(10, math.ceil(root / 2))
    elif options.algorithm == "dsgd":
        values["inner_steps"] = max(10, math.ceil(root))
    else:
        step *= math.sqrt(1 - polynomial.radius)
        if options.algorithm == "d-get":
            values["batch_size"], values["inner_steps"] = DGet.sizes(rows)
    return values | {"step_size": two_digits(step)}


def resolve(options: Options, rows: float, agents: int, agent: RankAgent, smoothness: float | None) -> Options:
    """Fill in what is left out. `rows` is the mean shard size m. A run that is to be tuned gets its budget later."""
    if options.preset:
        values = corollary_1(rows, agents, agent.place.spectrum.alpha, smoothness or 1.0)
    else:
        values = _working_values(options, rows, agent.polynomial, smoothness or 1.0)
    guard = options.tune or (options.step_size is None and not options.preset)
    values = {"activation": 1.0, "momentum": 0.0, "guard": guard, "lazy": is_lazy(options)} | values
    options = replace(options, **{name: value for name, value in values.items() if getattr(options, name) is None})
    if agent.polynomial.radius == 0:  # one round is exact
        options = replace(options, k_in=1, k_out=options.k_out and 1)
    if options.tune or any(getattr(options, name) for name in BUDGETS):
        return options
    assert options.inner_steps
    steps = STEPS_WITH_TOL if options.tol else MLP_STEPS if options.model == "mlp" else STEPS
    return replace(options, outer_loops=math.ceil(steps / options.inner_steps))


def check_budget(options: Options, rows: float) -> None:
    rounds, gradients = build_method(options).cost(rows)
    for name, cost in (("max_rounds", rounds), ("max_gradients", rows * (options.algorithm != "dsgd") + gradients)):
        if 0 < (getattr(options, name) or 0) < cost:
            raise InputError(
                f"{flag(name)} is less than the {cost:,.0f} of one outer loop. Raise it, or lower --inner-steps."
            )
