"""Whether Newton steps are worth their Hessians, beside quasi-Newton steps."""

import math
from dataclasses import replace

from ..algorithms.base import Method, Values
from ..arrays import triangle_size
from ..network.polynomial import EXACT, Polynomial
from ..options import Options
from ..steps.newton import Newton, hessian_cost
from ..steps.quasi_newton import QuasiNewton
from ..training.averaging import FLOAT64_BYTES
from ..training.gossip import Network
from ..training.problem import Problem
from .byte_budget import averaging_of

# About what each rule needs to converge on a table.
NEWTON_STEPS = 10
QUASI_NEWTON_STEPS = 50
WORTH_EXACTNESS = 1.5  # times the rounds of a mixing; exact ones save at least that many steps
FEWEST_NEWTON_STEPS = 3  # that --max-rounds must hold; so many already beat any other rule's
# Costs are weighed as seconds on a usual link and core. The choice must not depend on where a run happens to be.
ROUND_SECONDS = 5e-3
BYTES_A_SECOND = 12.5e6
PRODUCTS_A_SECOND = 1e9  # multiplications in a gradient, which waits for memory
MATRIX_PRODUCTS_A_SECOND = 1e10
INVERSE_PRODUCTS = 10  # times the cube of the parameters
MOST_HESSIAN_NUMBERS = 2**25  # of all agents together, since one process may host them all


def obstacle(options: Options, network: Network) -> str | None:
    """What rules Newton steps out. They magnify any error in a gradient or a Hessian."""
    if options.compress:
        return "--compress"
    if options.large_batch:
        return "--large-batch"
    if (options.inner_steps or 1) > 1:
        return "--inner-steps above 1"
    if options.dtype != "float64":
        return f"--dtype {options.dtype}"
    if network.local.kind == "directed":
        return "an unbalanced directed graph"
    return None


def is_narrow(problem: Problem, network: Network) -> bool:
    """Whether the model has Hessians, and Newton steps would converge sooner than quasi-Newton steps."""
    parameters = len(problem.start)
    if not problem.loss.model.has_hessian or parameters > problem.sizes.sum():
        return False
    if len(problem.sizes) * parameters**2 > MOST_HESSIAN_NUMBERS:
        return False
    degree = network.local.mean_degree
    rounds = network.polynomial.rounds_for(Newton.contraction) if degree else 0
    rows = int(problem.sizes.max())

    def mixing(numbers: int) -> float:
        return rounds * (ROUND_SECONDS + degree * numbers * FLOAT64_BYTES / BYTES_A_SECOND)

    gradient = 2 * rows * parameters / PRODUCTS_A_SECOND
    hessian = (rows * parameters**2 + INVERSE_PRODUCTS * parameters**3) / MATRIX_PRODUCTS_A_SECOND
    newton = NEWTON_STEPS * (mixing(_message_width(parameters)) + gradient + hessian)
    return newton < QUASI_NEWTON_STEPS * (2 * mixing(parameters) + gradient)


def is_affordable(options: Options, method: type[Method], problem: Problem, network: Network) -> bool:
    """Whether the budgets hold enough Newton steps."""
    parameters = len(problem.start)
    rounds = options.k_in or mixing_values("newton", options, problem, network)["k_in"]
    if not method.mixes_after_pass:
        rounds *= 2
    planned = replace(
        options, step_rule="newton", averaging="close", standard_errors=options.standard_errors is not False
    )
    averaging = averaging_of(planned, problem, network)
    step_bytes = rounds * _message_width(parameters) * FLOAT64_BYTES * network.local.mean_degree
    all_bytes = averaging.starting_bytes + NEWTON_STEPS * step_bytes + averaging.finishing_bytes
    all_gradients = NEWTON_STEPS * problem.sizes.mean() * (1 + hessian_cost(parameters))
    return bool(
        FEWEST_NEWTON_STEPS * rounds <= (options.max_rounds or math.inf)
        and all_gradients <= (options.max_gradients or math.inf)
        and all_bytes <= (options.max_bytes or math.inf)
    )


def mixing_values(rule: str, options: Options, problem: Problem, network: Network) -> Values:
    """The mixing of Newton or quasi-Newton steps; nothing if the latter are best off with their usual two a step."""
    is_open = options.mixing in ("chebyshev", "fitted") and not (options.k_in or options.k_out)
    is_fitted = is_open and network.local.spectrum.fitted and not (options.compress or network.failures)
    polynomial = Polynomial.choose(network.local.spectrum, "fitted") if is_fitted else network.polynomial
    exact_rounds = polynomial.rounds_for(EXACT)
    if rule == "newton":
        # A column that only one agent has is n times as curved there as in the mean, and gossip must make up for that.
        rounds = polynomial.rounds_for(min(Newton.contraction, 1 / len(problem.sizes)))
        if exact_rounds <= WORTH_EXACTNESS * rounds:
            rounds = exact_rounds
        return {"k_in": rounds, "mixing": "fitted"} if is_fitted else {"k_in": rounds}
    usual_rounds = 2 * network.polynomial.rounds_for(QuasiNewton.contraction)
    if is_fitted and exact_rounds <= usual_rounds and not options.max_bytes:
        return {"mixing": "fitted", "k_in": exact_rounds, "one_message": True}
    return {}


def _message_width(parameters: int) -> int:
    """The iterate, the gradient estimate and the Hessian."""
    return 2 * parameters + triangle_size(parameters)
