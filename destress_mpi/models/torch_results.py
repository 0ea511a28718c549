"""Writing a run's result into a user's module."""

import torch
from torch import nn

from ..arrays import Array
from ..errors import InputError
from . import torch_frozen, torch_layers
from .module_record import ModuleRecord


def write_result(module: nn.Module, x: Array, statistics: Array | None, record: ModuleRecord | None) -> None:
    """The record says which parameters and layers the result is for. Without one, the module's own flags do."""
    frozen = torch_frozen.frozen_names(module)
    held: list[str] = []
    if record:
        torch_frozen.check_fixed(module, record)
        frozen = set(record.fixed)
        held = record.held
    parameters = torch_layers.trainable(module, frozen)
    running = torch_layers.Statistics(module, held)
    sizes = [parameter.numel() for parameter in parameters]
    check_sizes(sum(sizes), running, x, statistics)
    with torch.no_grad():
        for parameter, values in zip(parameters, torch.tensor(x).split(sizes), strict=True):
            torch_layers.put(parameter, values.view(parameter.shape))
    if statistics is not None:
        running.write(statistics)


def check_sizes(size: int, running: torch_layers.Statistics, x: Array, statistics: Array | None) -> None:
    if len(x) != size:
        raise InputError(
            f"the run trained {len(x):,} parameters, but this module has {size:,} besides its frozen ones. Build it, "
            "and freeze it, as for that run."
        )
    if statistics is not None and len(statistics) != running.size:
        raise InputError("the run has running statistics for other normalisation layers than this module's.")
