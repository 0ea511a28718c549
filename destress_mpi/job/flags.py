"""Resolved options as the words of a command, which repeats the run."""

from dataclasses import fields

from ..algorithms.base import Method, Values
from ..options import BUDGETS, Options, flag
from ..steps.schedules import DECAY_POWER
from ..training.gossip import TUNED_MIXINGS
from ..tuning.methods import is_option

_GENERAL_OPTIONS = (
    "step_rule",
    "momentum",
    "pairs",
    "root_damping",
    "block_size",
    "large_batch",
    "repeats",
    "averaging",
    "adapt",
    "schedule",
    "freeze_statistics",
    "gossip_step",
    "scale_labels",
    "standard_errors",
)


def method_flags(options: Options, method: Method) -> list[str]:
    """The options that fix the method."""
    own_fields = [spec.name for spec in fields(method) if is_option(spec.name) and spec.name not in method.ignores]
    names = [*own_fields, *_GENERAL_OPTIONS]
    if options.schedule in DECAY_POWER:
        names.append("decay_steps")
    if options.max_bytes:  # --tune may have chosen it
        names.append("compress")
    if options.mixing in TUNED_MIXINGS:  # likewise
        names.append("mixing")
    implied = _implied_values(options, method, own_fields)

    words = ["--algorithm", options.algorithm]
    for name in dict.fromkeys(names):
        value = getattr(options, name)
        if value is not None and value != implied.get(name):
            words += option_words(name, value)
    for setting in options.set:
        words += ["--set", setting]
    if options.guard or options.adapt:
        words += option_words("guard", bool(options.guard))
    if options.lazy:
        words.append("--lazy")
    return words


def model_flags(options: Options) -> list[str]:
    """The options that --model auto chose, other than the method's."""
    names = ["model", "l2", "penalise_intercept"]
    if options.model == "mlp":
        names += ["hidden", "nonlinearity"]
    if options.validation_fraction:
        names.append("validation_fraction")
    if options.data == "arrays":  # unlike a file's rows, these are not scaled unless asked
        names.append("scale")
    return [word for name in names for word in option_words(name, getattr(options, name))]


def stop_flags(options: Options) -> list[str]:
    """The options that end the run."""
    words = []
    for name in (*BUDGETS, "tol"):
        if getattr(options, name):
            words += option_words(name, getattr(options, name))
    return words


def option_words(name: str, value: object) -> list[str]:
    if value is True:
        return [flag(name)]
    if value is False:
        return [flag(f"no_{name}")]
    return [flag(name), str(value)]


def _implied_values(options: Options, method: Method, own_fields: list[str]) -> Values:
    """What the options would be if they were left out, and so need no words."""
    implied: Values = {"step_rule": "plain", "local_steps": 1, "one_message": False, "large_batch": 0, "repeats": 1}
    implied |= {"standard_errors": False, "overlap": False}
    implied |= {spec.name: spec.default for spec in fields(method) if spec.name == "one_message"}
    if "schedule" not in own_fields and options.step_rule == "plain" and method.usual_schedule == "constant":
        implied["schedule"] = "constant"
    return implied
