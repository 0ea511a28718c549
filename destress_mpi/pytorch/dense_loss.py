"""A torch loss on labels for each token or pixel."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..errors import InputError
from ..models.heads import softmax
from .losses import TorchLoss


def find_class_axis(outputs: tuple[int, ...], labels: tuple[int, ...]) -> tuple[int, str | None]:
    """The axis of the outputs that runs over the classes, from the two shapes; and a note if that is a guess."""
    if outputs == labels:  # The labels are probabilities.
        return 1, None
    fits_second = outputs[:1] + outputs[2:] == labels
    fits_last = outputs[:-1] == labels
    if fits_second and fits_last:
        note = (
            f"a row's outputs have the shape {outputs[1:]}; as in torch, its first axis was taken for the classes. If "
            "that is the last, return outputs.movedim(-1, 1)"
        )
        return 1, note
    if fits_last:
        return -1, None
    if fits_second or (labels[1:2] == (1,) and outputs[2:] == labels[2:]):  # A mask may have an axis of one channel.
        return 1, None
    raise InputError(
        f"a row has labels of the shape {labels[1:]}, so its outputs need that shape with an axis of classes before or "
        f"after it. They have {outputs[1:]}."
    )


@dataclass(frozen=True)
class DenseLoss:
    """The mean over all the labels of a batch, without the ignored ones. Labels are used as they are."""

    plain: TorchLoss  # for one label
    class_axis: int | None  # None if the labels are values

    def __call__(self, outputs: Tensor, labels: Array) -> Tensor:
        if not self.plain.is_known:
            if not self.plain.counted(labels):
                return outputs.sum() * 0  # torch's mean of nothing would be NaN
            is_index = labels.dtype.kind in "iu" or (self.class_axis is not None and labels.shape != outputs.shape)
            targets = torch.tensor(labels, dtype=torch.long if is_index else outputs.dtype)
            return self.plain.own(outputs, targets.to(outputs.device))
        if self.class_axis is None:
            return self.plain(outputs, labels)

        classes = outputs.shape[self.class_axis]
        scores = outputs.movedim(self.class_axis, -1).reshape(-1, classes)
        if labels.shape == outputs.shape:
            probabilities = torch.tensor(np.moveaxis(labels, 1, -1), dtype=outputs.dtype).reshape(-1, classes)
            return self.plain.each(scores, probabilities.to(outputs.device)).mean()
        if labels.size != len(scores):
            raise InputError(f"outputs of the shape {tuple(outputs.shape)} do not fit labels of {labels.shape}.")
        return self.plain(scores, labels.reshape(-1))

    def predict(self, outputs: Array) -> Array:
        if self.class_axis is not None:
            return outputs.argmax(axis=self.class_axis)
        return self.plain.values(outputs)

    def probabilities(self, outputs: Array) -> Array | None:
        """With the classes on the last axis."""
        if self.class_axis is None or not self.plain.has_probabilities:
            return None
        scores = np.moveaxis(outputs, self.class_axis, -1)
        by_class = scores.reshape(-1, scores.shape[-1]).T.copy()
        return softmax(by_class).T.reshape(scores.shape)
