"""What a module does in a trial pass besides computing its outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError, listing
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


def reached_parameters(loss: Tensor) -> set[int]:
    """The ids of the parameters that the loss's gradient would reach."""
    reached = set()
    seen = set()
    nodes: list[Any] = [loss.grad_fn]
    while nodes:
        node = nodes.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if isinstance(getattr(node, "variable", None), nn.Parameter):
            reached.add(id(node.variable))
        nodes += [earlier for earlier, _ in node.next_functions]
    return reached


def notes_on_reach(reached: set[int], module: nn.Module, working: WorkingCopy) -> list[str]:
    """The gradient should reach all of the copy's trainable parameters, and no others. `module` is the user's."""
    originals = [name for name, parameter in module.named_parameters() if id(parameter) in reached]
    if originals:
        raise InputError(
            f"a run trains a copy of the module, but the loss uses the original's {listing(originals, 4)}, as a "
            "closure or a patched forward does. Make that a layer of its own, or use the module that batch_loss is "
            "given. For constants, take detach().clone()."
        )
    notes = []
    if reached - {id(parameter) for parameter in working.parameters}:
        notes.append("the loss has parameters that are not the module's, and those are not trained. Move them into it")
    trainable = [(name, parameter) for name, parameter in working.module.named_parameters() if parameter.requires_grad]
    idle = [name for name, parameter in trainable if id(parameter) not in reached]
    if idle:
        notes.append(
            f"{listing(idle, 4)} got no gradient in a trial pass. If that is meant, freeze them with "
            "requires_grad_(False): they are sent all the same, and --l2 shrinks them"
        )
    return notes


def copy_gradient_hooks(module: nn.Module, working: WorkingCopy) -> list[str]:
    """copy.deepcopy leaves them out. Returns a note if there are any."""
    copies = dict(working.module.named_parameters())
    hooked = []
    for name, parameter in module.named_parameters():
        if parameter._backward_hooks and copies[name].requires_grad:
            hooked.append(name)
            for hook in parameter._backward_hooks.values():
                copies[name].register_hook(hook)
    if not hooked:
        return []
    return [
        f"the hooks on {listing(hooked, 4)} apply to each gradient. Entries that they mask can still move under --l2, "
        "and under orthogonal steps unless they are whole rows or columns; --step-rule adam keeps them apart"
    ]
