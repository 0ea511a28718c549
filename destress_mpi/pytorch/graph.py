"""What autograd's record of a pass tells of the code that made it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# They move numbers about, average them or cut them off, and leave their meaning as it was.
_REARRANGING = {
    "Alias",
    "Cat",
    "Clamp",
    "Clone",
    "Mean",
    "Permute",
    "ReshapeAlias",
    "Select",
    "Slice",
    "Squeeze",
    "Stack",
    "T",
    "ToCopy",
    "Transpose",
    "UnsafeView",
    "Unsqueeze",
    "View",
}


def nodes(result: Tensor) -> Iterator[Any]:
    """Each operation that led from a parameter to the result, once."""
    seen = set()
    waiting: list[Any] = [result.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        yield node
        waiting += [earlier for earlier, _ in node.next_functions]


def leaves(result: Tensor) -> list[Tensor]:
    """The tensors that the result's gradient would reach, but for those inside a reentrant checkpoint."""
    return [node.variable for node in nodes(result) if hasattr(node, "variable")]


def has_reentrant_checkpoint(result: Tensor) -> bool:
    return any("Checkpoint" in _operation(node) for node in nodes(result))


def last_operation(result: Tensor) -> str:
    """The one that gave the result its values, such as "Sigmoid"; empty if none is on record, or several are."""
    return _source(result.grad_fn)


def _source(node: Any) -> str:
    if node is None:
        return ""
    if _operation(node) not in _REARRANGING:
        return _operation(node)
    sources = {_source(earlier) for earlier, _ in node.next_functions}
    return sources.pop() if len(sources) == 1 else ""


def _operation(node: Any) -> str:
    name, _, _ = node.name().partition("Backward")
    return str(name)


def gradient_and_sizes(loss: Tensor, leaf: Tensor) -> tuple[Tensor, list[int]]:
    """The loss's gradient, and how many numbers each tensor between the two holds."""
    sizes: list[int] = []

    def measure(gradients: tuple[Tensor | None, ...]) -> None:
        sizes.extend(gradient.numel() for gradient in gradients if gradient is not None)

    if not any(reached is leaf for reached in leaves(loss)):
        return torch.zeros_like(leaf), sizes
    for node in nodes(loss):
        if not hasattr(node, "variable"):  # A parameter's node outlasts this pass.
            node.register_prehook(measure)
    (gradient,) = torch.autograd.grad(loss, leaf)
    return gradient, sizes
