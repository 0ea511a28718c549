"""What a module does in a trial pass besides computing its outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .torch_copy import WorkingCopy


@contextmanager
def refusing_changed_buffers(working: WorkingCopy) -> Iterator[None]:
    """A layer may keep no state besides running statistics."""
    module = working.module
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    yield
    for name, buffer in module.named_buffers():
        if working.running.owns(buffer):
            continue
        if name not in before or not torch.equal(buffer.cpu().to_dense(), before[name].cpu().to_dense()):
            layer_name, _, _ = name.rpartition(".")
            layer = module.get_submodule(layer_name)
            raise InputError(
                f"the layer {type(layer).__name__} changes its buffer '{name}' as it runs, so its loss is not a "
                "function of the parameters alone. Replace the layer."
            )


@contextmanager
def recording_types(module: nn.Module) -> Iterator[set[torch.dtype]]:
    """The float types of the layers' outputs, which autocast may make coarser than the parameters'."""
    types: set[torch.dtype] = set()

    def record(_layer: nn.Module, _inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor) and output.is_floating_point():
            types.add(output.dtype)

    layers = [layer for layer in module.modules() if not isinstance(layer, torch.jit.ScriptModule)]
    hooks = [layer.register_forward_hook(record) for layer in layers]
    try:
        yield types
    finally:
        for hook in hooks:
            hook.remove()
