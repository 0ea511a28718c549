"""Every option, declared once for the command line, TOML files, the Python API and the summary."""

import math
import os
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

from .errors import InputError


class Range(NamedTuple):
    words: str
    holds: Callable[[float], bool]


POSITIVE = Range("above 0", lambda value: value > 0)
NOT_NEGATIVE = Range("0 or more", lambda value: value >= 0)
BELOW_ONE = Range("at least 0 and below 1", lambda value: 0 <= value < 1)
PROBABILITY = Range("above 0 and at most 1", lambda value: 0 < value <= 1)


def _option(default: Any, kind: type, text: str, allowed: Range | tuple[Any, ...] | None = None, **more: Any) -> Any:
    """Declare an option. `free=True` lets it change on --resume; `group` starts a section of --help."""
    return field(default=default, metadata={"kind": kind, "help": text, "allowed": allowed, **more})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _checked(spec: Field[Any], value: Any) -> Any:
    kind, allowed = spec.metadata["kind"], spec.metadata["allowed"]
    if value is None and spec.default is None:
        return None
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
    scale: str | None = _option(
        None, str, "feature scaling (default: max for images and sparse data, else standard)",
        ("none", "standard", "max", "smooth"),
    )  # fmt: skip
    test_fraction: float = _option(0.0, float, "share of rows to hold out for testing", BELOW_ONE)
    task: str | None = _option(None, str, "what the labels are", ("classification", "regression"))
    encoding: str | None = _option(None, str, "text encoding, such as cp1251")
    delimiter: str | None = _option(None, str, "field separator: one character, 'tab' or 'space'")
    decimal: str | None = _option(None, str, "decimal mark", (".", ","))
    header: bool | None = _option(None, bool, "whether the table starts with column names")
    skip_rows: int = _option(0, int, "lines to skip at the top", NOT_NEGATIVE)
    index_base: int | None = _option(None, int, "first feature index of a LIBSVM file", (0, 1))
    seed: int = _option(0, int, "the same seed gives the same bits", NOT_NEGATIVE, group="randomness")

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        if self.test and self.test_fraction:
            raise InputError("--test and --test-fraction both choose the test rows. Give one of them.")
        if self.test_labels and not self.test:
            raise InputError("--test-labels needs the test rows too. Add --test FILE.")
        if self.label and self.labels:
            raise InputError("--label and --labels both choose the labels. Give one of them.")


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

    topology: str | None = _option(
        None, str, "er:P, grid, grid:RxC, path, ring, star, complete, exponential, hypercube or a graph file "
        "(default: er:0.3, or the graph of a weights file)", group="network", free=True,
    )  # fmt: skip
    weights: str = _option("fdla", str, "fdla, metropolis or a text file with an n x n matrix", free=True)
    lazy: bool | None = _option(None, bool, "mix with (I+W)/2 (default: for gt-sarah and d-get without --step-size)")
    mixing: str = _option("chebyshev", str, "polynomial that K rounds apply", ("chebyshev", "shifted", "plain"))
    graph_seed: int | None = _option(None, int, "seed of a random graph (default: --seed)", NOT_NEGATIVE)
    compress: int | None = _option(None, int, "bits a number on the wire", (16, 8))

    algorithm: str = _option("destress", str, "the method", ("destress", "gt-sarah", "d-get", "dsgd"), group="method")
    step_size: float | None = _option(None, float, "eta (default: from the measured smoothness)", POSITIVE)
    batch_size: int | None = _option(None, int, "b, rows in a mini-batch", POSITIVE)
    inner_steps: int | None = _option(None, int, "S, steps in an outer loop", POSITIVE)
    k_in: int | None = _option(None, int, "K_in, rounds for each mixing in the inner loop", POSITIVE)
    k_out: int | None = _option(None, int, "K_out, rounds for the tracking update", POSITIVE)
    activation: float | None = _option(None, float, "p, the chance that an agent computes in a step", PROBABILITY)
    momentum: float | None = _option(None, float, "heavy-ball momentum, for destress and dsgd", BELOW_ONE)
    schedule: str = _option("sqrt", str, "decay of dsgd's step", ("sqrt", "inverse", "constant"))
    decay_steps: float = _option(100.0, float, "steps over which dsgd's step decays", POSITIVE)
    preset: str | None = _option(None, str, "take left-out parameters from the paper", ("corollary1",))
    output: str = _option("average", str, "the final average, or one iterate drawn uniformly", ("average", "uniform"))
    tune: bool = _option(False, bool, "choose step size, momentum and mixing rounds from short pilot runs")
    guard: bool | None = _option(
        None, bool, "on a blow-up, go back and halve the step (default: on unless --step-size is given)"
    )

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
        if self.momentum and self.algorithm not in ("destress", "dsgd"):
            raise InputError(f"--momentum works with destress and dsgd, not with {self.algorithm}.")
        if self.preset and (self.algorithm != "destress" or self.tune):
            raise InputError(
                "--preset corollary1 fixes the parameters of destress. Drop it, or --algorithm and --tune."
            )


BUDGETS = ("outer_loops", "max_rounds", "max_gradients")
