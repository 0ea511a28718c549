"""The options of a run, in the order of --help."""

from dataclasses import dataclass, fields
from typing import Any

from .. import limits
from ..errors import InputError
from ..method_names import BUILT_IN
from .declaration import BELOW_ONE, NOT_NEGATIVE, POSITIVE, PROBABILITY, Range, Recorded, flag, is_past_limit, option
from .reading import Reading
from .texts import (
    agent_numbers,
    checked_absent,
    checked_adapt,
    checked_algorithm,
    checked_class_weight,
    checked_compression,
    checked_settings,
)

# Beyond these the accountant is slow or loses its precision.
EPSILONS = Range("from 0.01 to 100", lambda value: 0.01 <= value <= 100)
DELTAS = Range("from 1e-10 to 0.01", lambda value: 1e-10 <= value <= 0.01)


@dataclass(frozen=True, kw_only=True)
class Options(Reading):
    """All that describes a run. Method parameters left at None get working values from the problem."""

    data: str = option("digits", str, "'digits', a file, or a pattern with {rank}", group="data", free=True)
    columns: str | None = option(None, str, "TOML file that declares the ranges, categories and classes", free=True)
    partition: str = option("random", str, "who gets which rows: random, contiguous, label or dirichlet:0.1")

    model: str | None = option(
        None,
        str,
        "auto, logistic, softmax, least-squares, poisson, mlp or package.module:factory "
        "(default: mlp for classes, least-squares for numbers)",
        group="model",
    )
    hidden: int = option(64, int, "hidden units of the mlp", POSITIVE, most=1_000_000)
    nonlinearity: str = option("sigmoid", str, "of the mlp's hidden units", ("sigmoid", "relu"))
    reg: float = option(0.0, float, "weight of the nonconvex regulariser sum x^2/(1+x^2)", NOT_NEGATIVE)
    l2: float = option(0.0, float, "ridge weight: adds l2/2 |x|^2", NOT_NEGATIVE)
    intercept: bool = option(True, bool, "fit bias terms")
    penalise_intercept: bool = option(True, bool, "whether --l2 and --reg cover the bias terms too")
    class_weight: str | None = option(
        None,
        str,
        "balanced, for the same weight of each class in the loss; or a row's weight in each sorted class, such as 1,5",
        check=checked_class_weight,
    )
    scale_labels: bool | None = option(
        None, bool, "regress on standardised labels (default: for mlp, unless --step-size is given)"
    )
    standard_errors: bool | None = option(
        None,
        bool,
        "keep what `show` needs for a linear model's standard errors (default: with --tune, if it is narrow)",
        free=True,
    )
    init: str | None = option(None, str, "start from the model in this run folder or model.h5")
    dtype: str = option("float64", str, "precision of data, iterates and messages", ("float64", "float32"))

    agents: int | None = option(
        None, int, "agents in the graph (default: one for each rank)", POSITIVE, most=limits.AGENTS, group="network"
    )
    topology: str | None = option(
        None,
        str,
        "er:P, grid, grid:RxC, path, ring, star, complete, exponential, hypercube, base:K, one-peer, "
        "hubs:I,J, directed-ring, directed-exponential or a graph file "
        "(default: er:0.3, or the graph of a weights file)",
        free=True,
    )
    directed: bool = option(False, bool, "a graph file's edges carry messages one way only")
    weights: str = option("fdla", str, "fdla, metropolis or a file with an n x n matrix", free=True)
    lazy: bool | None = option(None, bool, "mix with (I+W)/2 (default: where the method wants it, without --step-size)")
    mixing: str = option(
        "chebyshev", str, "polynomial that K rounds apply", ("chebyshev", "shifted", "fitted", "plain", "damped")
    )
    graph_seed: int | None = option(None, int, "seed of a random graph (default: --seed)", NOT_NEGATIVE)
    link_failure: float = option(0.0, float, "the chance that a link is out of a round", BELOW_ONE)
    agent_failure: float = option(0.0, float, "the chance that an agent is out of a round", BELOW_ONE)
    compress: int | str | None = option(
        None, str, "16, 8, 4 or 2 bits a number, or top:F or random:F of the coordinates", check=checked_compression
    )
    gossip_step: float | None = option(
        None,
        float,
        "the share of the way that a round goes, if mixing is damped or messages are sparse or coarse",
        PROBABILITY,
    )

    algorithm: str = option(
        "destress", str, f"{', '.join(BUILT_IN)} or package.module:Class", check=checked_algorithm, group="method"
    )
    set: Any = option(
        (), tuple, "a value for one of the method's own fields", check=checked_settings, metavar="NAME=VALUE"
    )
    tune: bool = option(False, bool, "choose the step rule and all that is left out, and steer the run (--adapt)")
    step_size: float | None = option(None, float, "eta (default: from the measured smoothness)", POSITIVE, field=True)
    batch_size: int | None = option(None, int, "b, rows in a mini-batch", POSITIVE, most=limits.ROWS, field=True)
    inner_steps: int | None = option(None, int, "S, steps in an outer loop", POSITIVE, most=10_000_000, field=True)
    k_in: int | None = option(
        None, int, "K_in, rounds for each mixing in the inner loop", POSITIVE, most=1_000_000, field=True
    )
    k_out: int | None = option(None, int, "K_out, rounds for the tracking update", POSITIVE, most=1_000_000, field=True)
    activation: float | None = option(
        None, float, "p, the chance that an agent computes in a step", PROBABILITY, field=True
    )
    local_steps: int | None = option(None, int, "steps from one mixing to the next", POSITIVE, field=True)
    one_message: bool | None = option(None, bool, "send the iterate and the gradient estimate together", field=True)
    overlap: bool | None = option(None, bool, "messages travel while the next gradient is computed", field=True)
    large_batch: int | None = option(
        None, int, "rows that stand in for a full pass, 0 for all", NOT_NEGATIVE, most=limits.ROWS
    )
    balance: bool | None = option(None, bool, "slow agents take smaller batches (default: off)", free=True)
    repeats: int | None = option(
        None, int, "the method's loops in one outer loop, which has one global sum (default: 1)", POSITIVE, most=100_000
    )
    averaging: str | None = option(
        None,
        str,
        "how nearly the agents form their mean at the start and the end (default: exact)",
        ("exact", "close", "rough"),
    )
    step_rule: str | None = option(
        None,
        str,
        "from a gradient estimate to a step (default: plain)",
        ("plain", "adam", "orthogonal", "quasi-newton", "newton"),
    )
    momentum: float | None = option(None, float, "momentum of the step rule", BELOW_ONE)
    pairs: int | None = option(
        None, int, "the most moves that quasi-Newton steps remember (default: 40)", POSITIVE, most=10_000
    )
    root_damping: float | None = option(
        None, float, "orthogonal steps slight directions below this share of the strongest (default: 1e-4)", POSITIVE
    )
    block_size: int | None = option(
        None, int, "orthogonal steps cut a layer into blocks of at most so many rows (default: whole)", POSITIVE
    )
    schedule: str | None = option(
        None,
        str,
        "how the step size falls (default: by method and step rule)",
        ("constant", "sqrt", "inverse", "linear", "cosine"),
    )
    decay_steps: float = option(100.0, float, "steps over which the sqrt and inverse schedules decay", POSITIVE)
    freeze_statistics: float | None = option(
        None, float, "share of the budget after which batch normalisation keeps the pooled statistics", BELOW_ONE
    )
    preset: str | None = option(None, str, "take left-out parameters from the paper", ("corollary1",))
    output: str = option("average", str, "the final average, or one iterate drawn uniformly", ("average", "uniform"))
    validation_fraction: float = option(
        0.0, float, "share of the training rows to hold out; the outer loop that scores best on them is kept", BELOW_ONE
    )
    guard: bool | None = option(
        None, bool, "on a blow-up, go back and halve the step (default: on unless --step-size is given)"
    )
    adapt: str | None = option(
        None,
        str,
        "what may change during the run: any of step,rounds,rule,batch (default: nothing)",
        check=checked_adapt,
    )

    outer_loops: int | None = option(None, int, "T, outer loops to run", POSITIVE, group="stopping", free=True)
    max_rounds: int | None = option(None, int, "budget in neighbour exchanges", POSITIVE, free=True)
    max_gradients: int | None = option(None, int, "budget in sample gradients per agent", POSITIVE, free=True)
    max_bytes: int | None = option(
        None, int, "budget in bytes sent per agent, set-up included, such as 10MB", POSITIVE, bytes=True, free=True
    )
    tol: float | None = option(None, float, "stop once the squared gradient norm is below this", POSITIVE, free=True)

    out: str | None = option(None, str, "run folder (default: a new one under runs/)", group="run", free=True)
    resume: bool = option(False, bool, "go on with the run in --out, or start it if there is none", free=True)
    absent: Any = option(
        None,
        str,
        "with --resume: the agents that are away from now on, such as 2,5 or the names of sites, or none",
        check=checked_absent,
        free=True,
    )
    monitor: str = option("local", str, "how progress is measured", ("local", "exact", "off"), free=True)
    tensorboard: bool | None = option(
        None, bool, "also write the metrics as TensorBoard events (default: off)", free=True
    )
    checkpoint_every: int | None = option(
        None, int, "outer loops between checkpoints, 0 for none (default: by time)", NOT_NEGATIVE, free=True
    )
    checkpoint_seconds: float = option(
        60.0, float, "seconds between checkpoints; launch goes by their cost unless this is given", POSITIVE, free=True
    )
    timeout: float = option(600.0, float, "seconds of silence that end the job, 0 for never", NOT_NEGATIVE, free=True)
    progress: str = option("auto", str, "how progress is shown", ("auto", "bar", "lines", "off"), free=True)

    sites: str | None = option(None, str, "train as one of the sites whose cards are in this folder", group="sites")
    key: str | None = option(None, str, "this site's file NAME.key, from `destress-mpi key`")

    epsilon: float | None = option(
        None, float, "make the whole run differentially private, for each row or --subject", EPSILONS, group="privacy"
    )
    delta: float = option(1e-5, float, "what a conclusion's chance may grow by, besides the factor e^epsilon", DELTAS)
    colluding: int = option(1, int, "agents that may pool what they know", NOT_NEGATIVE)
    clip: float | None = option(None, float, "the longest that a row's gradient may be (default: by model)", POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.sites) != bool(self.key):
            raise InputError("--sites and --key go together. Give both.")
        if not self.sites:
            agent_numbers(self.absent)  # it refuses names
        if self.resume and not (self.out or self.sites):
            raise InputError("--resume needs the run folder. Add --out FOLDER.")
        if not (self.epsilon or self.resume):
            self._check_needs_no_epsilon()
        if self.preset and self.tune:
            raise InputError("--preset and --tune both choose the parameters. Give one of them.")
        if self.validation_fraction and self.output == "uniform":
            raise InputError("--validation-fraction and --output uniform both choose the result. Give one of them.")
        if self.has_counts and self.task == "classification":
            raise InputError("--model poisson regresses on counts. Leave out --task classification.")

    def _check_needs_no_epsilon(self) -> None:
        for name in ("delta", "colluding", "clip"):
            if getattr(self, name) != getattr(Options, name):
                raise InputError(f"{flag(name)} is for a private run. Add --epsilon.")

    @property
    def settled_task(self) -> str | None:
        if self.model in ("least-squares", "poisson"):
            return self.task or "regression"
        return self.task

    @property
    def has_counts(self) -> bool:
        return self.model == "poisson"


def recorded_options(values: dict[str, Any]) -> Options:
    """Those of a stored run, which the limits do not bind."""
    past_limit = [spec.name for spec in fields(Options) if is_past_limit(spec, values.get(spec.name))]
    exempt: dict[str, Any] = {name: Recorded(values[name]) for name in past_limit}
    return Options(**values | exempt)


BUDGETS = ("outer_loops", "max_rounds", "max_gradients", "max_bytes")
FREE = frozenset(spec.name for spec in fields(Options) if spec.metadata.get("free"))  # to change on --resume
# Those that go to the method's field of the same name.
FIELD_OPTIONS = tuple(spec.name for spec in fields(Options) if spec.metadata.get("field"))
_METHOD_OPTION_NAMES = (*FIELD_OPTIONS, "algorithm", "set", "tune", "step_rule", "momentum", "preset", "adapt")
# All that choose a method and its parameters, as (name, default).
METHOD_OPTIONS = tuple((spec.name, spec.default) for spec in fields(Options) if spec.name in _METHOD_OPTION_NAMES)


def changed(options: Options) -> list[str]:
    """The names of those that differ from their defaults. From Python, they stand for the ones that were given."""
    return [spec.name for spec in fields(options) if getattr(options, spec.name) != spec.default]
