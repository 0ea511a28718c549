"""The layers of a torch module that need care: normalisation with running statistics, embeddings, and unfit ones."""

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array
from ..errors import InputError
from .base import Layer

_RUNNING_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")


class Statistics:
    """The running statistics of a module's normalisation layers, as one vector.

    For each layer it holds the means, the mean squares and the count of batches. Unlike variances, mean squares can be
    averaged over agents, and then describe all their rows.
    """

    def __init__(self, module: nn.Module) -> None:
        self.layers = [
            layer
            for layer in module.modules()
            if isinstance(layer, nn.modules.batchnorm._NormBase) and layer.track_running_stats
        ]

    def owns(self, buffer: Tensor) -> bool:
        return any(buffer is getattr(layer, name) for layer in self.layers for name in _RUNNING_BUFFERS)

    def read(self) -> Array | None:
        """The layers' statistics; None if there is no such layer."""
        if not self.layers:
            return None
        parts = []
        for layer in self.layers:
            mean, variance, count = (getattr(layer, name).numpy().astype(float).ravel() for name in _RUNNING_BUFFERS)
            parts += [mean, variance + mean**2, count]
        return np.concatenate(parts)

    def write(self, values: Array) -> None:
        """Put a vector such as `read` gives into the layers."""
        rest = values
        for layer in self.layers:
            channels = len(layer.running_mean)
            mean, mean_square, count, rest = np.split(rest, [channels, 2 * channels, 2 * channels + 1])
            variance = np.maximum(mean_square - mean**2, 0)  # Rounding can take it below zero.
            layer.running_mean.copy_(torch.tensor(mean))
            layer.running_var.copy_(torch.tensor(variance))
            layer.num_batches_tracked.fill_(round(count[0]))


def _as_indices(layer: nn.Embedding | nn.EmbeddingBag, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """A hook that turns an embedding's first input into indices, and checks them."""
    features, *others = inputs
    indices = features.long()
    if not torch.equal(indices.to(features.dtype), features):
        raise InputError("an embedding needs whole numbers, but the features are not. Read them with --scale none.")
    if indices.numel() and not 0 <= indices.min() <= indices.max() < layer.num_embeddings:
        found = int(indices.min() if indices.min() < 0 else indices.max())
        raise InputError(f"an embedding of {layer.num_embeddings} entries got the index {found}.")
    return indices, *others


def let_embeddings_take_floats(module: nn.Module) -> bool:
    """Rows are floats, so each embedding converts what reaches it. Returns whether there is any."""
    layers = [layer for layer in module.modules() if isinstance(layer, nn.Embedding | nn.EmbeddingBag)]
    for layer in layers:
        layer.register_forward_pre_hook(_as_indices)
    return bool(layers)


def shapes(module: nn.Module) -> list[Layer]:
    """The trainable parameters as layers. A kernel is a matrix of its outputs by the rest, and a vector is one row."""
    layers: list[Layer] = []
    previous_name = ""
    for name, parameter in module.named_parameters():
        if not parameter.requires_grad:
            continue
        follows_its_weight = name.endswith("bias") and previous_name == name.removesuffix("bias") + "weight"
        if follows_its_weight and parameter.shape == (layers[-1].outputs,):
            layers[-1] = layers[-1]._replace(bias=True)
        else:
            outputs = parameter.shape[0] if parameter.ndim > 1 else 1
            layers.append(Layer(outputs, parameter.numel() // outputs))
        previous_name = name
    return layers


def refuse_unfit_layers(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        cause = _why_unfit(layer)
        if cause:
            raise InputError(f"the layer '{name}' ({type(layer).__name__}) {cause}.")


def _why_unfit(layer: nn.Module) -> str | None:
    parameters = list(layer.parameters(recurse=False))
    if isinstance(layer, nn.modules.batchnorm._BatchNorm) and not layer.track_running_stats:
        return "would make a prediction depend on the other rows. Build it with track_running_stats=True"
    if any(nn.parameter.is_lazy(parameter) for parameter in parameters):
        return "has no parameters yet. Give its sizes, or run the module once first"
    if getattr(layer, "sparse", False) is True or getattr(layer, "max_norm", None) is not None:
        return "uses sparse gradients or rewrites its own weights. Build it without sparse and max_norm"
    if any(parameter.device.type != "cpu" or parameter.is_complex() for parameter in parameters):
        return "has parameters that are not real numbers on the CPU. Move it there with .cpu()"
    return None
