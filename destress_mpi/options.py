"""Every option, declared once for the command line, TOML files, the Python API and the summary."""

import json
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from enum import StrEnum
from numbers import Integral, Real
from typing import Any, NamedTuple

from .algorithms.catalogue import BUILT_IN
from .errors import InputError
from .importing import is_reference


class Range(NamedTuple):
    words: str
    holds: Callable[[float], bool]


POSITIVE = Range("above 0", lambda value: value > 0)
NOT_NEGATIVE = Range("0 or more", lambda value: value >= 0)
BELOW_ONE = Range("at least 0 and below 1", lambda value: 0 <= value < 1)
PROBABILITY = Range("above 0 and at most 1", lambda value: 0 < value <= 1)

FILE_OPTIONS = ("encoding", "delimiter", "decimal", "header", "skip_rows", "index_base", "sheet")


def _option(default: Any, kind: type, text: str, allowed: Range | tuple[Any, ...] | None = None, **more: Any) -> Any:
    """Declare an option. `free=True` lets it change on --resume; `group` starts a section of --help; `field=True`
    marks one that goes to the method's field of that name; `check` stands in for the usual checks."""
    return field(default=default, metadata={"kind": kind, "help": text, "allowed": allowed, **more})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _checked(spec: Field[Any], value: Any) -> Any:
    kind, allowed = spec.metadata["kind"], spec.metadata["allowed"]
    if value is None and spec.default is None:
        return None
    if "check" in spec.metadata:
        return spec.metadata["check"](value)
    if kind is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(str(item) for item in items)
    if isinstance(value, os.PathLike) or (spec.name == "label" and type(value) is int):
        value = str(value)
    accepted, words = {
        int: (Integral, "a whole number"), float: (Real, "a number"), str: (str, "text"), bool: (bool, "true or false")
    }[kind]  # fmt: skip
    if not isinstance(value, accepted) or (kind is not bool and isinstance(value, bool)) or value == "":
        raise InputError(f"{flag(spec.name)} must be {words}, not {value!r}.")
    value = kind(value)
    if isinstance(allowed, Range):
        if not (math.isfinite(value) and allowed.holds(value)):
            raise InputError(f"{flag(spec.name)} must be a finite number {allowed.words}, not {value}.")
    elif allowed and value not in allowed:
        raise InputError(f"{flag(spec.name)} must be one of {', '.join(map(str, allowed))}, not {value!r}.")
    return value


def _algorithm(value: Any) -> str:
    if not isinstance(value, str) or not (value in BUILT_IN or is_reference(value)):
        raise InputError(f"--algorithm must be package.module:Class or one of {', '.join(BUILT_IN)}, not {value!r}.")
    return value


def _settings(value: Any) -> tuple[str, ...]:
    """`name=value` texts, from such texts or a mapping. The last value for a name counts."""
    if isinstance(value, Mapping):
        value = [
            f"{name}={item if isinstance(item, str) else json.dumps(item, default=float)}"
            for name, item in value.items()
        ]
    pairs = {}
    for text in value if isinstance(value, list | tuple) else [value]:
        if not (match := re.fullmatch(r"\s*([A-Za-z_][\w-]*)\s*=(.*)", str(text), re.DOTALL)):
            raise InputError(f"--set must be name=value, not {text!r}.")
        pairs[match[1].replace("-", "_")] = match[2].strip()
    return tuple(f"{name}={text}" for name, text in sorted(pairs.items()))


def _adapting(value: Any) -> str:
    if not isinstance(value, str) or not set(value.split(",")) <= {"step", "rounds", "rule", "batch"}:
        raise InputError(f"--adapt must be step, rounds, rule or batch, or a list with commas, not {value!r}.")
    return value


def _compression(value: Any) -> int | str:
    if str(value) in ("16", "8"):
        return int(value)
    match = re.fullmatch(r"(top|random):(\d+\.?\d*|\.\d+)(e-\d+)?", str(value))
    if not (match and 0 < float(value.partition(":")[2]) <= 1):
        raise InputError(f"--compress must be 16, 8, top:F or random:F, with F above 0 and at most 1; not {value!r}.")
    return str(value)


class Earlier(StrEnum):
    """Ways in which files were once read. A stored run that began with them needs them to get the same rows."""

    INDEX_AS_FEATURE = "index-as-feature"
    UNITS_AS_TEXT = "units-as-text"
    SPELLINGS_APART = "spellings-apart"
    TESTS_PER_SITE = "tests-per-site"
    HIDDEN_SHEETS = "hidden-sheets"
    ROUNDED_LABELS = "rounded-labels"
    TASK_FROM_VALUES = "task-from-values"
    PAIRS_AS_TEXT = "pairs-as-text"
    INDEX_AS_NODE = "index-as-node"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a raw file becomes rows and labels. None means: find out from the file."""

    test: str | None = _option(None, str, "file of test rows", group="raw files", free=True)
    labels: str | None = _option(None, str, "separate file of labels, one a row", free=True)
    test_labels: str | None = _option(None, str, "separate file of test labels", free=True)
    label: str | None = _option(None, str, "label column: a name, or a number from 1 (default: the last)")
    drop: tuple[str, ...] = _option((), tuple, "columns to leave out, such as an ID")
    categorical: tuple[str, ...] = _option((), tuple, "columns to one-hot encode even if they hold numbers")
    missing: str = _option("refuse", str, "what to do with missing values", ("refuse", "drop", "mean", "zero"))
    missing_value: tuple[str, ...] = _option((), tuple, "a word or number that marks a gap", metavar="TEXT")
    scale: str | None = _option(
        None, str, "feature scaling (default: max for images and sparse data, else standard)",
        ("none", "standard", "max", "smooth"),
    )  # fmt: skip
    test_fraction: float = _option(0.0, float, "share of rows to hold out for testing", BELOW_ONE)
    task: str | None = _option(None, str, "what the labels are", ("classification", "regression"))
    image_size: str | None = _option(None, str, "resize images to N or WIDTHxHEIGHT (default: their usual size)")
    earlier_reading: tuple[str, ...] = _option(
        (), tuple, "read as an earlier release did; --resume sets what its run needs", metavar="RULE"
    )
    encoding: str | None = _option(None, str, "text encoding, such as cp1251")
    delimiter: str | None = _option(None, str, "field separator: one character, 'tab' or 'space'")
    decimal: str | None = _option(None, str, "decimal mark", (".", ","))
    header: bool | None = _option(None, bool, "whether the table starts with column names")
    skip_rows: int = _option(0, int, "lines to skip at the top", NOT_NEGATIVE)
    index_base: int | None = _option(None, int, "first feature index of a LIBSVM file", (0, 1))
    sheet: str | None = _option(None, str, "a workbook's sheet (default: the first visible one that is not empty)")
    for_file: tuple[str, ...] = _option(
        (), tuple, "one of the last seven options for one file alone", metavar="FILE:OPTION=VALUE"
    )
    seed: int = _option(0, int, "the same seed gives the same bits", NOT_NEGATIVE, group="randomness")

    def __post_init__(self) -> None:
        if isinstance(self.image_size, Integral):
            object.__setattr__(self, "image_size", str(self.image_size))
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        if self.test and self.test_fraction:
            raise InputError("--test and --test-fraction both choose the test rows. Give one of them.")
        if self.test_labels and not self.test:
            raise InputError("--test-labels needs the test rows too. Add --test FILE.")
        if self.label and self.labels:
            raise InputError("--label and --labels both choose the labels. Give one of them.")
        if self.image_size and not re.fullmatch(r"[1-9][0-9]{0,5}(x[1-9][0-9]{0,5})?", self.image_size):
            raise InputError(f"--image-size must be N or WIDTHxHEIGHT, such as 32x24, not {self.image_size!r}.")
        for rule in self.earlier_reading:
            if rule not in list(Earlier):
                raise InputError(f"--earlier-reading must be one of {', '.join(Earlier)}, not {rule!r}.")
        for setting in self.for_file:
            _file_setting(setting)

    def of_file(self, path: str) -> "Reading":
        """With what --for-file says of this one."""
        own = {name: value for file, name, value in map(_file_setting, self.for_file) if _same_file(file, path)}
        return replace(self, **own) if own else self

    def check_files(self, paths: Sequence[str | None]) -> None:
        for file, _, _ in map(_file_setting, self.for_file):
            if not any(path and _same_file(file, path) for path in paths):
                raise InputError(f"--for-file names {file}, which is none of this job's files.")


def _same_file(name: str, path: str) -> bool:
    return name == os.path.basename(path) or os.path.abspath(name) == os.path.abspath(path)


def _file_setting(text: str) -> tuple[str, str, Any]:
    match = re.fullmatch(r"(.+):-*([a-z_-]+)=(.+)", text)
    if not match or (name := match[2].replace("-", "_")) not in FILE_OPTIONS:
        options = ", ".join(flag(name)[2:] for name in FILE_OPTIONS)
        raise InputError(f"--for-file must be FILE:OPTION=VALUE with one of {options}; not {text!r}.")
    spec, value = next(spec for spec in fields(Reading) if spec.name == name), match[3]
    if spec.metadata["kind"] is not str:
        value = int(value) if value.isdecimal() else {"true": True, "false": False}.get(value.lower(), value)
    return match[1], name, _checked(spec, value)


@dataclass(frozen=True, kw_only=True)
class Options(Reading):
    """All that describes a run. Method parameters left at None get working values from the problem."""

    data: str = _option("digits", str, "'digits', a file, or a pattern with {rank}", group="data", free=True)
    partition: str = _option("random", str, "who gets which rows: random, contiguous, label or dirichlet:0.1")

    model: str | None = _option(
        None, str, "logistic, softmax, least-squares, mlp or package.module:factory "
        "(default: mlp for classes, least-squares for numbers)", group="model",
    )  # fmt: skip
    hidden: int = _option(64, int, "hidden units of the mlp", POSITIVE)
    reg: float = _option(0.0, float, "weight of the nonconvex regulariser sum x^2/(1+x^2)", NOT_NEGATIVE)
    l2: float = _option(0.0, float, "ridge weight: adds l2/2 |x|^2", NOT_NEGATIVE)
    intercept: bool = _option(True, bool, "fit bias terms")
    init: str | None = _option(None, str, "start from the model in this run folder or model.h5")
    dtype: str = _option("float64", str, "precision of data, iterates and messages", ("float64", "float32"))

    agents: int | None = _option(
        None, int, "agents in the graph (default: one for each rank)", POSITIVE, group="network"
    )
    topology: str | None = _option(
        None, str, "er:P, grid, grid:RxC, path, ring, star, complete, exponential, hypercube, base:K, one-peer, "
        "directed-ring, directed-exponential or a graph file (default: er:0.3, or the graph of a weights file)",
        free=True,
    )  # fmt: skip
    directed: bool = _option(False, bool, "a graph file's edges carry messages one way only")
    weights: str = _option("fdla", str, "fdla, metropolis or a file with an n x n matrix", free=True)
    lazy: bool | None = _option(
        None, bool, "mix with (I+W)/2 (default: where the method wants it, without --step-size)"
    )
    mixing: str = _option("chebyshev", str, "polynomial that K rounds apply", ("chebyshev", "shifted", "plain"))
    graph_seed: int | None = _option(None, int, "seed of a random graph (default: --seed)", NOT_NEGATIVE)
    link_failure: float = _option(0.0, float, "the chance that a link is out of a round", BELOW_ONE)
    agent_failure: float = _option(0.0, float, "the chance that an agent is out of a round", BELOW_ONE)
    compress: int | str | None = _option(
        None, str, "16 or 8 bits a number, or top:F or random:F of the coordinates", check=_compression
    )
    gossip_step: float | None = _option(
        None, float, "with top:F or random:F, the share of the way that a round goes (default: about F)", PROBABILITY
    )

    algorithm: str = _option(
        "destress", str, f"{', '.join(BUILT_IN)} or package.module:Class", check=_algorithm, group="method"
    )
    set: Any = _option((), tuple, "a value for one of the method's own fields", check=_settings, metavar="NAME=VALUE")
    tune: bool = _option(False, bool, "choose the step rule and all that is left out, and --adapt")
    step_size: float | None = _option(None, float, "eta (default: from the measured smoothness)", POSITIVE, field=True)
    batch_size: int | None = _option(None, int, "b, rows in a mini-batch", POSITIVE, field=True)
    inner_steps: int | None = _option(None, int, "S, steps in an outer loop", POSITIVE, field=True)
    k_in: int | None = _option(None, int, "K_in, rounds for each mixing in the inner loop", POSITIVE, field=True)
    k_out: int | None = _option(None, int, "K_out, rounds for the tracking update", POSITIVE, field=True)
    activation: float | None = _option(
        None, float, "p, the chance that an agent computes in a step", PROBABILITY, field=True
    )
    local_steps: int | None = _option(None, int, "steps from one mixing to the next", POSITIVE, field=True)
    one_message: bool | None = _option(None, bool, "send the iterate and the gradient estimate together", field=True)
    large_batch: int | None = _option(None, int, "rows that stand in for a full pass, 0 for all", NOT_NEGATIVE)
    step_rule: str | None = _option(
        None,
        str,
        "from a gradient estimate to a step (default: plain)",
        ("plain", "adam", "orthogonal", "quasi-newton"),
    )
    momentum: float | None = _option(None, float, "momentum of the step rule", BELOW_ONE)
    schedule: str | None = _option(
        None, str, "how the step size falls (default: by method and step rule)",
        ("constant", "sqrt", "inverse", "linear", "cosine"),
    )  # fmt: skip
    decay_steps: float = _option(100.0, float, "steps over which the sqrt and inverse schedules decay", POSITIVE)
    preset: str | None = _option(None, str, "take left-out parameters from the paper", ("corollary1",))
    output: str = _option("average", str, "the final average, or one iterate drawn uniformly", ("average", "uniform"))
    validation_fraction: float = _option(
        0.0, float, "share of the training rows to hold out; the outer loop that scores best on them is kept", BELOW_ONE
    )
    guard: bool | None = _option(
        None, bool, "on a blow-up, go back and halve the step (default: on unless --step-size is given)"
    )
    adapt: str | None = _option(
        None, str, "what may change during the run: any of step,rounds,rule,batch (default: nothing)",
        check=_adapting,
    )  # fmt: skip

    outer_loops: int | None = _option(None, int, "T, outer loops to run", POSITIVE, group="stopping", free=True)
    max_rounds: int | None = _option(None, int, "budget in neighbour exchanges", POSITIVE, free=True)
    max_gradients: int | None = _option(None, int, "budget in sample gradients per agent", POSITIVE, free=True)
    tol: float | None = _option(None, float, "stop once the squared gradient norm is below this", POSITIVE, free=True)

    out: str | None = _option(None, str, "run folder (default: a new one under runs/)", group="run", free=True)
    resume: bool = _option(False, bool, "go on with the run in --out, or start it if there is none", free=True)
    monitor: str = _option("local", str, "how progress is measured", ("local", "exact", "off"), free=True)
    checkpoint_every: int | None = _option(
        None, int, "outer loops between checkpoints, 0 for none (default: by time)", NOT_NEGATIVE, free=True
    )
    checkpoint_seconds: float = _option(60.0, float, "seconds between checkpoints", POSITIVE, free=True)
    timeout: float = _option(600.0, float, "seconds of silence that end the job, 0 for never", NOT_NEGATIVE, free=True)
    progress: str = _option("auto", str, "how progress is shown", ("auto", "bar", "lines", "off"), free=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resume and not self.out:
            raise InputError("--resume needs the run folder. Add --out FOLDER.")
        if self.preset and self.tune:
            raise InputError("--preset and --tune both choose the parameters. Give one of them.")
        if self.validation_fraction and self.output == "uniform":
            raise InputError("--validation-fraction and --output uniform both choose the result. Give one of them.")


BUDGETS = ("outer_loops", "max_rounds", "max_gradients")
FIELD_OPTIONS = tuple(spec.name for spec in fields(Options) if spec.metadata.get("field"))
METHOD_OPTIONS = tuple(  # with their defaults
    (spec.name, spec.default)
    for spec in fields(Options)
    if spec.name in (*FIELD_OPTIONS, "algorithm", "set", "tune", "step_rule", "momentum", "preset", "adapt")
)
