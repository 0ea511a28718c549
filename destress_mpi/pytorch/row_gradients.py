"""The gradients of single rows' losses, by torch.func. Each row goes through the module as a batch of its own."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from ..arrays import Array
from ..models.base import RowGradients
from .batches import at_least_single
from .outputs import by_row, main_output


def gradients_apart(
    module: nn.Module,
    trained: list[nn.Parameter],
    inputs: Tensor,
    targets: Tensor,
    loss: Callable[[Tensor, Tensor], Tensor],
) -> RowGradients:
    """`loss` gets the outputs and the targets of a batch of one row."""
    places = _places(module, trained)

    def row_loss(parameters: list[Tensor], row: Tensor, target: Tensor) -> Tensor:
        by_name = {name: parameters[place] for name, place in places.items()}
        output, _ = main_output(functional_call(module, by_name, (row[None],), tie_weights=False))
        return loss(by_row(output, 1), target[None])

    of_each_row = vmap(grad(row_loss), in_dims=(None, 0, 0), randomness="different")
    with torch.no_grad():  # around it, since `grad` keeps a record of its own
        gradients = of_each_row([parameter.detach() for parameter in trained], inputs, targets)
    parts = [at_least_single(part).reshape(len(inputs), -1) for part in gradients]
    norms = torch.stack([torch.linalg.vector_norm(part, dim=1) for part in parts]).cpu().double().norm(dim=0)

    def weighted_sum(factors: Array) -> Array:
        weights = torch.from_numpy(factors)
        return np.concatenate([(weights.to(part) @ part).cpu().numpy() for part in parts])

    return RowGradients(norms.numpy(), weighted_sum)


def _places(module: nn.Module, parameters: list[nn.Parameter]) -> dict[str, int]:
    """Where among the parameters each name's is. A layer that is used twice is named once, or torch would spoil it."""
    places = {id(parameter): place for place, parameter in enumerate(parameters)}
    return {
        name: places[id(parameter)]
        for prefix, layer in module.named_modules()
        for name, parameter in layer.named_parameters(prefix, recurse=False, remove_duplicate=False)
        if id(parameter) in places
    }


def outputs_apart(module: nn.Module, inputs: Tensor) -> Tensor:
    def of_row(row: Tensor) -> Tensor:
        output, _ = main_output(module(row[None]))
        return by_row(output, 1)[0]

    return vmap(of_row, randomness="different")(inputs)
