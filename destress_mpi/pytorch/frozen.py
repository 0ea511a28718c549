"""The parts of a module that training leaves alone: frozen parameters, buffers, and layers in eval().

A result is written into all the rest.
"""

from collections.abc import Collection, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array
from ..errors import InputError
from ..models.module_record import Fingerprint, ModuleRecord
from .layers import Statistics, put, trainable

BLOCK = 2**16  # numbers of a tensor that are widened to float64 at once
PROJECTIONS = 2  # One could miss a change by chance.
HUGE = 1e30  # stands in for the infinities of an attention mask


def frozen_names(module: nn.Module) -> set[str]:
    return {name for name, parameter in module.named_parameters() if not parameter.requires_grad}


def layers_to_hold(module: nn.Module) -> list[str]:
    """The layers that are meant to stay in eval().

    In a module that is in training mode, that is each one that the user put there. A module that is in eval() as a
    whole has usually just been loaded or scored, so only its frozen parts stay.
    """
    layers = dict(module.named_modules())
    if module.training:
        return [name for name, layer in layers.items() if not layer.training]
    in_frozen_parts = {inner for layer in layers.values() if _is_frozen(layer) for inner in layer.modules()}
    return [name for name, layer in layers.items() if layer in in_frozen_parts and not layer.training]


def _is_frozen(layer: nn.Module) -> bool:
    parameters = list(layer.parameters())
    return bool(parameters) and not any(parameter.requires_grad for parameter in parameters)


def notes_on_modes(module: nn.Module) -> list[str]:
    """Where the modes may not be what the user meant."""
    if not module.training:
        return [
            "the module is in eval() as a whole, so all but its frozen layers train in training mode. To choose, call "
            "train() on it, and then eval() on the layers that are to stay so"
        ]
    for name, layer in module.named_modules():
        is_part = next(layer.children(), None) is not None
        if is_part and not layer.training and any(parameter.requires_grad for parameter in layer.parameters()):
            return [f"'{name}' has parameters to train but is in eval(), and stays so: it has no dropout"]
    return []


def fingerprints(module: nn.Module, frozen: Collection[str], held: Collection[str]) -> dict[str, Fingerprint]:
    """Of these parameters, and of all buffers but the running statistics that training learns."""
    running = Statistics(module, held)
    tensors = {name: parameter for name, parameter in module.named_parameters() if name in frozen}
    tensors |= {name: buffer for name, buffer in module.named_buffers() if not running.owns(buffer)}
    return {name: _fingerprint(tensor) for name, tensor in tensors.items()}


def check_fixed(module: nn.Module, record: ModuleRecord) -> None:
    """Refuse a module whose frozen parameters or buffers are not those that the run had."""
    different = record.differences(fingerprints(module, record.fixed, record.held))
    if different:
        raise InputError(
            f"the module's frozen weights or buffers differ from those that the run had: {different}. A run does not "
            "store them. Load the same pretrained weights, or build the module after the same torch.manual_seed."
        )


def _fingerprint(tensor: Tensor) -> Fingerprint:
    rng = np.random.RandomState(0)  # Unlike a Generator's, its numbers are the same in every release of numpy.
    squares = 0.0
    projections = np.zeros(PROJECTIONS)
    for block in _blocks(tensor):
        squares += float(block @ block)
        projections += rng.uniform(-1, 1, (PROJECTIONS, len(block))) @ block
    return [squares**0.5, *projections.tolist()]


def _blocks(tensor: Tensor) -> Iterator[np.ndarray]:
    values = tensor.detach().cpu()
    if values.layout != torch.strided:
        values = values.to_sparse_coo().coalesce().values()
    if values.is_complex():
        values = torch.view_as_real(values)
    for block in values.reshape(-1).split(BLOCK):
        yield np.nan_to_num(block.double().numpy(), posinf=HUGE, neginf=-HUGE)


def write_result(module: nn.Module, x: Array, statistics: Array | None, record: ModuleRecord | None) -> None:
    """The record says which parameters and layers the result is for. Without one, the module's own flags do."""
    frozen = frozen_names(module)
    held: list[str] = []
    if record:
        check_fixed(module, record)
        frozen = set(record.fixed)
        held = record.held
    parameters = trainable(module, frozen)
    running = Statistics(module, held)
    sizes = [parameter.numel() for parameter in parameters]
    check_sizes(sum(sizes), running, x, statistics)
    with torch.no_grad():
        for parameter, values in zip(parameters, torch.tensor(x).split(sizes), strict=True):
            put(parameter, values.view(parameter.shape))
    if statistics is not None:
        running.write(statistics)


def check_sizes(size: int, running: Statistics, x: Array, statistics: Array | None) -> None:
    if len(x) != size:
        raise InputError(
            f"the run trained {len(x):,} parameters, but this module has {size:,} besides its frozen ones. Build it, "
            "and freeze it, as for that run."
        )
    if statistics is not None and len(statistics) != running.size:
        raise InputError("the run has running statistics for other normalisation layers than this module's.")
