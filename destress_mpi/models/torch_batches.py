"""A collated batch, and how it gets to a module's device and precision."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..errors import InputError
from .items import is_pair


class Batch(NamedTuple):
    """Rows that have been read. Each pass works on a copy, so that all see the same."""

    inputs: Any  # for the module; with `batch_loss` the whole collated batch
    rows: int
    counted: int  # the labels that count in its loss
    keeps_types: bool = True  # else whole numbers become floats


def split(collated: Any) -> tuple[Any, Any]:
    """The inputs and the labels."""
    if not is_pair(collated):
        found = type(collated).__name__
        if isinstance(collated, tuple | list):
            found += f" of {len(collated)}"
        raise InputError(
            f"a batch must be a pair of inputs and labels, but is a {found}. For other items, give TorchModel a "
            "function batch_loss(module, batch)."
        )
    return collated[0], collated[1]


def as_array(values: Any) -> Array:
    """Labels or outputs, on the CPU and in a type that numpy has."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return at_least_single(values.detach().cpu()).numpy()


def at_least_single(values: Tensor) -> Tensor:
    """Half precision is too coarse for a loss."""
    if values.dtype in (torch.bfloat16, torch.float16):
        return values.float()
    return values


def copied(content: Any, device: torch.device, dtype: torch.dtype, keeps_types: bool) -> Any:
    """A copy on the device that a module may change in place. Its floats have this type."""

    def move(tensor: Tensor) -> Tensor:
        if tensor.is_floating_point() or not keeps_types:
            return tensor.to(dtype, copy=True).to(device)
        return tensor.clone().to(device)

    return _mapped(content, move, device)


def _mapped(content: Any, move: Callable[[Tensor], Tensor], device: torch.device) -> Any:
    def inner(part: Any) -> Any:
        return _mapped(part, move, device)

    if isinstance(content, Tensor):
        return move(content)
    if isinstance(content, torch.nn.utils.rnn.PackedSequence):  # Its lengths stay on the CPU.
        return content._replace(data=move(content.data)).to(device)
    if isinstance(content, Mapping):
        mapping = copy.copy(content) if isinstance(content, MutableMapping) else {}
        for key, value in content.items():
            mapping[key] = inner(value)
        return mapping
    if isinstance(content, tuple) and hasattr(content, "_make"):
        return content._make(map(inner, content))
    if isinstance(content, tuple | list):
        return type(content)(map(inner, content))
    if dataclasses.is_dataclass(content):
        instance = copy.copy(content)
        for spec in dataclasses.fields(content):
            object.__setattr__(instance, spec.name, inner(getattr(content, spec.name)))
        return instance
    other = copy.deepcopy(content)
    return other.to(device) if hasattr(other, "to") else other
