"""What torch's losses expect as targets, and what the outputs that they train mean."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..arrays import Array
from ..errors import InputError
from ..kernels import sigmoid
from ..models.heads import softmax

LossFunction: TypeAlias = Callable[..., Tensor]  # of the outputs and the targets
USUAL_IGNORE_INDEX = -100  # torch's default
UNCOUNTED = -1  # the number of classes before any data is seen


class Kind(Enum):
    """What a loss takes the module's outputs for."""

    SCORES = auto()  # one for each class, whose softmax is its probability
    RANKS = auto()  # one for each class, of which only the order has a meaning
    LOGITS = auto()  # the log-odds of each target being 1 and not 0
    PROBABILITIES = auto()  # of each target being 1 and not 0
    MARGINS = auto()  # the log-odds of each target being +1 and not -1
    COUNTS = auto()  # Poisson rates, or their logarithms
    VALUES = auto()  # estimates of the targets themselves
    UNKNOWN = auto()  # the loss is not one of torch's usual ones


_LOSSES = {
    Kind.SCORES: (nn.CrossEntropyLoss, functional.cross_entropy, nn.NLLLoss, functional.nll_loss),
    Kind.RANKS: (nn.MultiMarginLoss, functional.multi_margin_loss),
    Kind.LOGITS: (
        nn.BCEWithLogitsLoss,
        functional.binary_cross_entropy_with_logits,
        nn.MultiLabelSoftMarginLoss,
        functional.multilabel_soft_margin_loss,
    ),
    Kind.PROBABILITIES: (nn.BCELoss, functional.binary_cross_entropy),
    Kind.MARGINS: (nn.SoftMarginLoss, functional.soft_margin_loss),
    Kind.COUNTS: (nn.PoissonNLLLoss, functional.poisson_nll_loss),
    Kind.VALUES: (
        nn.MSELoss,
        functional.mse_loss,
        nn.L1Loss,
        functional.l1_loss,
        nn.SmoothL1Loss,
        functional.smooth_l1_loss,
        nn.HuberLoss,
        functional.huber_loss,
    ),
}
_MULTICLASS = (Kind.SCORES, Kind.RANKS)  # The target is a class index.
_BINARY = (Kind.LOGITS, Kind.PROBABILITIES, Kind.MARGINS)  # Each output answers a yes-or-no question.


def _kind(loss: LossFunction) -> Kind:
    function = getattr(loss, "func", loss)  # This looks inside a functools.partial.
    for kind, losses in _LOSSES.items():
        if function in losses or type(loss) in losses:
            return kind
    return Kind.UNKNOWN


def wants_classes(loss: LossFunction, classifies: bool | None) -> bool:
    """Whether the labels are class indices, whatever they look like. `classifies` is what the user said."""
    kind = _kind(loss)
    if kind is Kind.UNKNOWN:
        return bool(classifies)
    return kind in _MULTICLASS and classifies is not False


def _settings(loss: LossFunction) -> dict[str, Any]:
    """The keywords of a functools.partial, or the attributes of a module."""
    return getattr(loss, "keywords", getattr(loss, "__dict__", {}))


def ignore_index(loss: LossFunction) -> int | None:
    """The class index that the loss leaves out. A loss of the user's own is taken to have torch's usual one."""
    if _kind(loss) not in (Kind.SCORES, Kind.UNKNOWN):
        return None
    return int(_settings(loss).get("ignore_index", USUAL_IGNORE_INDEX))


def checked_mean(loss: object) -> Tensor:
    """What a loss returned, if that is one number."""
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
        raise InputError(f"the loss must be a tensor with one number, the mean over the batch, but it is {found}.")
    return loss


class Shapes(NamedTuple):
    """How a loss of the user's gets one number a row. By default the outputs are as they come, and labels flat."""

    flat_outputs: bool = False
    label_column: bool = False


@dataclass(frozen=True)
class TorchLoss:
    """A torch loss as a mean over rows: it makes targets of labels, and predictions of outputs."""

    function: LossFunction
    kind: Kind
    classes: int  # 0 if the labels are values; it may be UNCOUNTED
    ignored: int | None = None  # the label that the mean leaves out
    shapes: Shapes = Shapes()  # noqa: RUF009

    @classmethod
    def of(cls, loss: LossFunction, classifies: bool | None, classes: int) -> "TorchLoss":
        """`classes` is how many the data has, and `classifies` what the user said of the labels."""
        kind = _kind(loss)
        if classifies is None:
            if kind is Kind.UNKNOWN and classes:
                name = getattr(loss, "__name__", type(loss).__name__)
                raise InputError(
                    f"the labels look like {classes} classes, and it is not known what the loss {name} expects. Give "
                    "TorchModel classifies=True for class indices from 0, or classifies=False for the labels as "
                    "numbers."
                )
            classifies = kind in _MULTICLASS or (kind in _BINARY and classes > 0)
        if kind is not Kind.UNKNOWN and isinstance(loss, nn.Module):
            # The objective is a mean over rows. Torch's own would divide by a batch's class weights instead.
            for_each_row: nn.Module = copy.deepcopy(loss)
            for_each_row.reduction = "none"
            loss = for_each_row
        if not classifies:
            return cls(loss, kind, 0)
        return cls(loss, kind, classes or UNCOUNTED)

    @property
    def is_known(self) -> bool:
        return self.kind is not Kind.UNKNOWN

    @property
    def has_probabilities(self) -> bool:
        return self.kind not in (Kind.RANKS, Kind.VALUES, Kind.COUNTS)

    @property
    def takes_logarithms(self) -> bool:
        """Of probabilities. Unlike cross-entropy, such a loss does not normalise its outputs."""
        function = getattr(self.function, "func", self.function)
        return function is functional.nll_loss or type(function) is nn.NLLLoss

    @property
    def takes_log_rates(self) -> bool:
        return self.kind is Kind.COUNTS and _settings(self.function).get("log_input", True)

    @property
    def is_divergence(self) -> bool:
        """Torch's own, which takes log-probabilities. It is called as a user's is, since its mean is not over rows."""
        function = getattr(self.function, "func", self.function)
        return function is functional.kl_div or isinstance(function, nn.KLDivLoss)

    def counted(self, labels: Array) -> int:
        """How many of these class indices count."""
        if self.ignored is None:
            return labels.size
        return int(np.count_nonzero(labels != self.ignored))

    def __call__(self, outputs: Tensor, labels: Array, row_weights: Array | None = None) -> Tensor:
        targets = self.targets(outputs, labels).to(outputs.device)
        counted = self.counted(labels)
        if not counted:
            return outputs.sum() * 0  # torch's mean of nothing would be NaN
        if not self.is_known:
            return self.own(outputs, targets)
        losses = self.each(outputs, targets)
        if row_weights is not None:
            losses = losses.reshape(len(losses), -1) * losses.new_tensor(row_weights)[:, None]
        return losses.mean() if counted == labels.size else losses.sum() / counted

    def own(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean of a loss of the user's."""
        if len(outputs) == 1:  # Two such rows have the same mean, and keep their axis if the loss calls squeeze().
            outputs = torch.cat([outputs, outputs])
            targets = torch.cat([targets, targets])
        if self.shapes.flat_outputs and outputs.ndim > 1:
            outputs = outputs.squeeze(-1)
        if self.shapes.label_column and targets.ndim == 1:
            targets = targets.unsqueeze(1)
        return self.function(outputs, targets)

    def each(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of each target, for one of torch's own."""
        if isinstance(self.function, nn.Module):
            function = self.function.to(outputs.device, outputs.dtype)  # It may hold class weights.
            return function(outputs, targets)
        return self.function(outputs, targets, reduction="none")

    def predict(self, outputs: Array) -> Array:
        """A class index, or the values, for each row. `outputs` is rows by outputs."""
        if self.classes:
            return self._predict_classes(outputs)
        values = self.values(outputs)
        return values[:, 0] if values.shape[1] == 1 else values

    def values(self, outputs: Array) -> Array:
        """What outputs of any shape predict, where the labels are values."""
        if self.kind is Kind.LOGITS:
            return sigmoid(outputs.copy())
        if self.takes_log_rates:
            return np.exp(outputs)
        return outputs

    def probabilities(self, outputs: Array) -> Array | None:
        """Rows by classes; None if the outputs say nothing of probabilities. `outputs` is rows by outputs."""
        if not self.classes or not self.has_probabilities:
            return None
        outputs = self._without_spare_outputs(outputs)
        if self.kind not in _BINARY and outputs.shape[1] > 1:
            return softmax(outputs.T.copy()).T

        of_yes = outputs if self.kind is Kind.PROBABILITIES else sigmoid(outputs.copy())
        if of_yes.shape[1] == 1:
            return np.hstack([1 - of_yes, of_yes])
        return of_yes / of_yes.sum(axis=1, keepdims=True)

    def targets(self, outputs: Tensor, labels: Array) -> Tensor:
        """The labels in the form that the loss expects."""
        width = outputs.shape[1:].numel()
        # One output can tell two classes apart, unless the loss wants an output for each.
        most_classes = width if self.kind in _MULTICLASS else max(width, 2)
        if self.classes > most_classes:
            raise InputError(f"the module gives {width} outputs for a row, but there are {self.classes} classes.")

        if not self.is_known:
            return torch.tensor(labels, dtype=torch.long if self.classes else outputs.dtype)
        if self.classes and self.kind in _MULTICLASS:
            return torch.tensor(labels, dtype=torch.long)

        if self.classes:
            labels = self._as_indicators(labels, width)
        elif self.kind in (Kind.LOGITS, Kind.PROBABILITIES) and not 0 <= labels.min() <= labels.max() <= 1:
            raise InputError("binary cross-entropy needs two classes, or labels from 0 to 1.")
        if width != labels[0].size:
            raise InputError(f"the module gives {width} outputs for a row, but a row has {labels[0].size} labels.")
        return torch.tensor(labels, dtype=outputs.dtype).view(outputs.shape)

    def _as_indicators(self, labels: Array, width: int) -> Array:
        """Class indices as a yes or a no for each of `width` outputs."""
        if width != 1:
            labels = labels[:, None] == np.arange(width)
        if self.kind is Kind.MARGINS:
            return 2.0 * labels - 1
        return labels

    def _predict_classes(self, outputs: Array) -> Array:
        if outputs.shape[1] != 1:
            return self._without_spare_outputs(outputs).argmax(axis=1)
        threshold = 0.5 if self.kind in (Kind.PROBABILITIES, Kind.VALUES) else 0
        return (outputs[:, 0] > threshold).astype(np.intp)

    def _without_spare_outputs(self, outputs: Array) -> Array:
        """A module may have more outputs than the data has classes."""
        if self.classes == UNCOUNTED:
            return outputs
        return outputs[:, : self.classes]
