"""Keeping images with their channels last, in which torch's convolutions and pooling are up to 1.6 times as fast."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from ...models.base import Fitted
from ...models.set_up import SetUp
from ..objective import SAME_GRADIENT, ModuleObjective
from .labels import PROBED_ROWS

DOING = "trying the module with its channels last"


def choose_memory_format(set_up: SetUp, model: ModuleObjective, fitted: Fitted) -> None:
    """All ranks call this together. A resumed run keeps its format, since dropout draws in the order of memory."""
    team = set_up.team
    if not (set_up.began or set_up.options.epsilon):
        bears = team.collect(DOING, lambda: [_may_gain(model) and _bears_channels_last(model, fitted)], bool, slow=True)
        model.record = replace(model.record, channels_last=all(bears))
    if model.record.channels_last:
        model.working.lay_out(torch.channels_last)
        model.working.keeps_channels_last = True


def _may_gain(model: ModuleObjective) -> bool:
    """It is slower in float64. With `collate`, later batches may have other shapes than the trial's."""
    working = model.working
    has_convolutions = any(isinstance(layer, nn.Conv2d) for layer in working.module.modules())
    return has_convolutions and working.device.type == "cpu" and working.dtype == torch.float32 and not model.collate


def _bears_channels_last(model: ModuleObjective, fitted: Fitted) -> bool:
    """A module that calls `view` on a convolution's output does not."""
    train = fitted.shard.train
    batch, labels = model.fetch(train.rows[:PROBED_ROWS], train.labels[:PROBED_ROWS])
    statistics = model.statistics
    _, expected = model.differentiate(fitted.start, batch, labels, None)
    is_same = False
    with suppress(Exception):
        model.working.lay_out(torch.channels_last)
        _, found = model.differentiate(fitted.start, batch, labels, None)
        model.differentiate(fitted.start, batch, labels, noise=0)
        is_same = bool(np.linalg.norm(found - expected) <= SAME_GRADIENT * np.linalg.norm(expected))
    model.working.lay_out(torch.contiguous_format)
    model.statistics = statistics
    return is_same
