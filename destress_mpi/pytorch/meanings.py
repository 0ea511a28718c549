"""What a module's outputs are, and how they become what its loss and its predictions take them for."""

from collections.abc import Sequence
from enum import StrEnum

import torch
from torch import Tensor

from ..errors import InputError
from .graph import last_operation
from .losses import Kind, TorchLoss

ROUNDED_SUM = 0.05  # how far a row's probabilities may be from a sum of 1; they may be in half precision


class Meaning(StrEnum):
    """Of a module's outputs. The values are for messages."""

    SCORES = "scores"
    DISTRIBUTION = "probabilities"  # which sum to 1 over the classes
    CHANCES = "probabilities from 0 to 1"  # each by itself, as from a sigmoid
    LOGARITHMS = "log-probabilities"
    LOG_CHANCES = "log-probabilities, each by itself"
    RATES = "positive numbers"  # from a function that gives no others
    BOUNDED = "numbers from 0 to 1"  # but not from a function that is known to give probabilities


def meaning_of(outputs: Tensor, class_axis: int, other_outputs: Sequence[Tensor] = ()) -> Meaning:
    """`outputs` must still have autograd's record of how they were made. The others are from other parameters."""
    operation = last_operation(outputs)
    sound_outputs = [other for other in other_outputs if not other.isnan().any()]
    values = torch.cat([outputs.detach(), *sound_outputs]).cpu()

    def is_distribution(shares: Tensor) -> bool:
        if operation == "Sigmoid" or shares.ndim < 2 or shares.shape[class_axis] < 2:
            return False
        return bool(shares.min() >= 0 and (shares.sum(class_axis) - 1).abs().max() < ROUNDED_SUM)

    if is_distribution(values):
        return Meaning.DISTRIBUTION
    if operation == "LogSigmoid":
        return Meaning.LOG_CHANCES
    if is_distribution(values.exp()):
        return Meaning.LOGARITHMS
    if operation in ("Sigmoid", "Hardsigmoid", "Softmax"):
        return Meaning.CHANCES
    if operation in ("Softplus", "Exp") and values.max() > 1:
        return Meaning.RATES
    return Meaning.SCORES if values.min() < 0 or values.max() > 1 else Meaning.BOUNDED


def conversion_for(loss: TorchLoss, meaning: Meaning) -> str | None:
    """The name by which `converted` makes such outputs fit the loss; None if they do."""
    if loss.takes_logarithms:
        conversions = {Meaning.DISTRIBUTION: "log", Meaning.CHANCES: "log_softmax of logit", Meaning.LOGARITHMS: None}
        return conversions.get(meaning, "log_softmax")
    if loss.kind is Kind.SCORES or (loss.kind is Kind.UNKNOWN and loss.classes):
        return {Meaning.DISTRIBUTION: "log", Meaning.CHANCES: "logit"}.get(meaning)
    are_logarithms = meaning in (Meaning.LOGARITHMS, Meaning.LOG_CHANCES)
    if loss.kind in (Kind.LOGITS, Kind.MARGINS):
        if are_logarithms:
            return "logit of exp"
        return "logit" if meaning in (Meaning.DISTRIBUTION, Meaning.CHANCES) else None
    if loss.takes_log_rates:
        return "log" if meaning is Meaning.RATES else None
    if loss.kind is Kind.PROBABILITIES and meaning in (Meaning.SCORES, Meaning.RATES):
        raise InputError(
            "BCELoss needs probabilities, but the module's outputs are scores. Use BCEWithLogitsLoss, or end the "
            "module with a Sigmoid."
        )
    return "exp" if loss.kind is Kind.PROBABILITIES and are_logarithms else None


def takes_scores(loss: TorchLoss) -> bool:
    """Whether the loss, or else the predictions, need outputs without bounds."""
    if loss.kind is Kind.UNKNOWN:
        return bool(loss.classes)
    return loss.kind in (Kind.SCORES, Kind.LOGITS, Kind.MARGINS)


def converted(outputs: Tensor, conversion: str | None, class_axis: int) -> Tensor:
    """A probability that has been rounded to 0 or 1 stays finite."""
    if not conversion:
        return outputs
    limits = torch.finfo(outputs.dtype)
    functions = {
        "exp": torch.exp,
        "log": lambda values: values.clamp(min=limits.tiny).log(),
        "logit": lambda values: values.clamp(limits.tiny, 1 - limits.eps).logit(),
        "log_softmax": lambda values: values.log_softmax(class_axis),
    }
    for name in reversed(conversion.split(" of ")):
        outputs = functions[name](outputs)
    return outputs
