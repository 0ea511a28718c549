"""The layers of a torch module that need care: normalisation with running statistics, embeddings, and unfit ones."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array
from ..errors import InputError
from ..models.base import Layer

_RUNNING_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")


def is_a(layer: nn.Module, *kinds: type) -> bool:
    """As isinstance, but also for a TorchScript layer, which keeps only the name of its class."""
    if isinstance(layer, torch.jit.ScriptModule):
        return issubclass(getattr(nn, getattr(layer, "original_name", ""), object), kinds)
    return isinstance(layer, kinds)


def _has_running_statistics(layer: nn.Module) -> bool:
    if not is_a(layer, nn.modules.batchnorm._NormBase):
        return False
    return bool(getattr(layer, "track_running_stats", hasattr(layer, "running_mean")))  # A trace keeps only tensors.


def _embeddings(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if is_a(layer, nn.Embedding, nn.EmbeddingBag)]


class Statistics:
    """The running statistics of a module's normalisation layers, as one vector.

    For each layer it holds the means, the mean squares and the count of batches. Unlike variances, mean squares can be
    averaged over agents, and then describe all their rows. The `held` layers, which stay in eval(), are left out.
    """

    def __init__(self, module: nn.Module, held: Collection[str] = ()) -> None:
        self.layers = [
            layer for name, layer in module.named_modules() if _has_running_statistics(layer) and name not in held
        ]

    @property
    def size(self) -> int:
        return sum(2 * len(layer.running_mean) + 1 for layer in self.layers)

    def owns(self, buffer: Tensor) -> bool:
        return any(buffer is getattr(layer, name) for layer in self.layers for name in _RUNNING_BUFFERS)

    def read(self) -> Array | None:
        """The layers' statistics; None if there is no such layer."""
        if not self.layers:
            return None
        parts = []
        for layer in self.layers:
            mean, variance, count = (getattr(layer, name).cpu().double().numpy().ravel() for name in _RUNNING_BUFFERS)
            parts += [mean, variance + mean**2, count]
        return np.concatenate(parts)

    def write(self, values: Array) -> None:
        """Put a vector such as `read` gives into the layers."""
        rest = values
        for layer in self.layers:
            channels = len(layer.running_mean)
            mean, mean_square, count, rest = np.split(rest, [channels, 2 * channels, 2 * channels + 1])
            variance = np.maximum(mean_square - mean**2, 0)  # Rounding can take it below zero.
            put(layer.running_mean, torch.tensor(mean))
            put(layer.running_var, torch.tensor(variance))
            layer.num_batches_tracked.fill_(round(count[0]))


def put(target: Tensor, values: Tensor) -> None:
    """Copy values from the CPU into a tensor of any float type, on any device."""
    if not target.is_cpu:
        values = values.to(target.dtype).to(target.device)
    target.copy_(values)


def trainable(module: nn.Module, frozen: Collection[str]) -> list[nn.Parameter]:
    """The parameters that x holds, in its order."""
    return [parameter for name, parameter in module.named_parameters() if name not in frozen]


def _as_indices(layer: nn.Embedding | nn.EmbeddingBag, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """A hook that turns an embedding's first input into indices, and checks them."""
    if not inputs:  # They were given by keyword.
        return inputs
    features, *others = inputs
    indices = features.long()
    if features.is_floating_point() and not torch.equal(indices.to(features.dtype), features):
        raise InputError("an embedding needs whole numbers, but the features are not. Read them with --scale none.")
    if indices.numel() and not 0 <= indices.min() <= indices.max() < layer.num_embeddings:
        found = int(indices.min() if indices.min() < 0 else indices.max())
        raise InputError(f"an embedding of {layer.num_embeddings} entries got the index {found}.")
    return indices, *others


def _as_indices_if_whole(_layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The hook for a subclass with a forward of its own, which may take anything, as those for positions do."""
    features = inputs[0] if inputs else None
    if not isinstance(features, Tensor) or not features.is_floating_point() or features.requires_grad:
        return inputs
    if not torch.equal(features.round(), features):
        return inputs
    return features.long(), *inputs[1:]


def let_embeddings_take_floats(module: nn.Module) -> bool:
    """Rows are floats, so each embedding converts what reaches it. Returns whether there is any."""
    layers = _embeddings(module)
    for layer in layers:
        if isinstance(layer, torch.jit.ScriptModule):  # It takes no hooks.
            continue
        is_plain = type(layer).forward in (nn.Embedding.forward, nn.EmbeddingBag.forward)
        layer.register_forward_pre_hook(_as_indices if is_plain else _as_indices_if_whole)
    return bool(layers)


def shapes(module: nn.Module, frozen: Collection[str]) -> list[Layer]:
    """The trainable parameters as layers. A kernel is a matrix of its outputs by the rest, and a vector is one row."""
    layers: list[Layer] = []
    tables = {id(parameter) for layer in _embeddings(module) for parameter in layer.parameters()}
    previous_name = ""
    for name, parameter in module.named_parameters():
        if name in frozen:
            continue
        follows_its_weight = name.endswith("bias") and previous_name == name.removesuffix("bias") + "weight"
        if follows_its_weight and parameter.shape == (layers[-1].outputs,):
            layers[-1] = layers[-1]._replace(bias=True)
        else:
            layers.append(_as_layer(parameter, is_table=id(parameter) in tables))
        previous_name = name
    return layers


def _as_layer(parameter: nn.Parameter, is_table: bool) -> Layer:
    if parameter.ndim < 2 or not parameter.numel():
        return Layer(1, parameter.numel(), kind="vector")
    outputs = parameter.shape[0]
    inputs = parameter.numel() // outputs
    if is_table:
        return Layer(outputs, inputs, kind="embedding")
    if parameter.ndim > 2 and inputs == 1:  # a scale for each channel, as weight_norm has
        return Layer(outputs, inputs, kind="vector")
    return Layer(outputs, inputs)


def refuse_untrainable(module: nn.Module, frozen: Collection[str]) -> None:
    for name, layer in module.named_modules():
        cause = _why_unfit(layer)
        if cause:
            raise InputError(f"the layer '{name}' ({type(layer).__name__}) {cause}.")
    if not trainable(module, frozen):
        raise InputError(f"the module {type(module).__name__} has no parameter to train.")


def _why_unfit(layer: nn.Module) -> str | None:
    parameters = list(layer.parameters(recurse=False))
    if is_a(layer, nn.modules.batchnorm._BatchNorm) and not _has_running_statistics(layer):
        return "would make a prediction depend on the other rows. Build it with track_running_stats=True"
    if any(nn.parameter.is_lazy(parameter) for parameter in parameters):
        return "has no parameters yet. Give its sizes, or run the module once first"
    if getattr(layer, "sparse", False) is True or getattr(layer, "max_norm", None) is not None:
        return "uses sparse gradients or rewrites its own weights. Build it without sparse and max_norm"
    if any(parameter.is_complex() for parameter in parameters):
        return "has complex parameters. Keep their real and imaginary parts, as torch.view_as_real gives them"
    if not all(map(_has_values, parameters)):
        return "has parameters with no values, on the device 'meta'. Load its weights first"
    return None


def _has_values(parameter: nn.Parameter) -> bool:
    if parameter.is_meta:
        try:
            parameter.cpu()
        except NotImplementedError:
            return False
    return True
