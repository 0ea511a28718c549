"""What a module does in a trial pass besides computing its outputs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...errors import InputError, listing
from ..graph import leaves
from ..working_copy import WorkingCopy

# The names of the arguments by which TorchScript's operations are told of training, and of a rate of dropout.
_MODE_ARGUMENTS = ("train", "training")
_RATE_ARGUMENTS = ("p", "dropout", "dropout_p")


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


class CountingTerms(TorchFunctionMode):
    """Records how many class indices count in each call of torch's cross-entropy, wherever a loss makes it."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: list[int] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function in (nn.functional.cross_entropy, nn.functional.nll_loss) and kwargs["reduction"] == "mean":
            _, targets = args
            if not targets.is_floating_point():
                self.counts.append(int((targets != kwargs["ignore_index"]).sum().cpu()))
        return function(*args, **kwargs)


def notes_on_reach(loss: Tensor, module: nn.Module, working: WorkingCopy) -> list[str]:
    """The gradient should reach all of the copy's trainable parameters, and no others. `module` is the user's."""
    reached = {id(leaf): leaf for leaf in leaves(loss)}
    originals = [name for name, parameter in module.named_parameters() if id(parameter) in reached]
    if originals:
        raise InputError(
            f"a run trains a copy of the module, but the loss uses the original's {listing(originals, 4)}, as a "
            "closure or a patched forward does. Make that a layer of its own, or use the module that batch_loss is "
            "given. For constants, take detach().clone()."
        )
    notes = []
    own = {id(parameter) for parameter in working.parameters}
    if any(isinstance(leaf, nn.Parameter) and key not in own for key, leaf in reached.items()):
        notes.append("the loss has parameters that are not the module's, and those are not trained. Move them into it")
    names = [name for name, parameter in working.module.named_parameters() if id(parameter) in own]
    idle = [name for name, gradient in zip(names, working.gradients(loss), strict=True) if gradient is None]
    if idle:
        notes.append(
            f"{listing(idle, 4)} got no gradient in a trial pass. If that is meant, freeze them with "
            "requires_grad_(False): they are sent all the same, and --l2 shrinks them"
        )
    return notes


def refuse_traced_training(module: nn.Module) -> None:
    """A trace keeps the mode that it was made in, so such a module would be scored with dropout, or by its batch."""
    if not isinstance(module, torch.jit.ScriptModule):
        for part in module.children():
            refuse_traced_training(part)
        return
    if not hasattr(module, "forward"):  # a container
        return
    graph = module.inlined_graph  # Its nodes last only as long as it does.
    for node in graph.nodes():  # One inside a branch, which this leaves out, may well ask for the mode.
        if _is_fixed_in_training(node):
            raise InputError(
                f"the TorchScript module has {node.kind()} fixed in training mode, as when it is traced in that "
                "mode, so it cannot be scored. Use torch.jit.script, or call eval() before tracing."
            )


def _is_fixed_in_training(node: Any) -> bool:
    signature, _, _ = node.schema().partition(" -> ")
    names = re.findall(r" (\w+)(?:=[^ ]*)?(?:,|\)$)", signature)
    constants = {name: value.toIValue() for name, value in zip(names, node.inputs(), strict=False)}
    rate = next((constants[name] for name in _RATE_ARGUMENTS if name in constants), None)
    if "dropout_p" in constants:  # Attention has no mode, and gets a rate of 0 in eval().
        return bool(rate)
    return rate != 0 and any(constants.get(name) is True for name in _MODE_ARGUMENTS)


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
