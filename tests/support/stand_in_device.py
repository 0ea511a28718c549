"""A device that is not the CPU, for machines without one. Like a GPU, it refuses CPU tensors, and numpy refuses its."""

import torch
from torch.utils._pytree import tree_map

DEVICE = torch.device("meta")  # only the name is borrowed
_plain_to = torch.Tensor.to


class OnDevice(torch.Tensor):
    """It keeps its values in a CPU tensor, out of sight."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, strides=values.stride(), dtype=values.dtype, device=DEVICE
        )
        tensor.hidden = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        def unwrap(value):
            if isinstance(value, cls):
                return value.hidden
            if isinstance(value, torch.Tensor) and value.ndim:
                raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
            return torch.device("cpu") if isinstance(value, torch.device) else value

        kwargs = kwargs or {}
        result = operation(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
        if kwargs.get("device") == torch.device("cpu"):
            return result
        return tree_map(lambda value: cls(value) if isinstance(value, torch.Tensor) else value, result)


def to(tensor, *args, **kwargs):
    """In place of Tensor.to."""
    if isinstance(tensor, OnDevice) or not (args and isinstance(args[0], torch.device) and args[0] == DEVICE):
        return _plain_to(tensor, *args, **kwargs)
    return OnDevice(_plain_to(tensor.detach(), torch.device("cpu"), *args[1:], **kwargs).clone())


def moved(module):
    for layer in module.modules():
        for name, parameter in layer.named_parameters(recurse=False):
            setattr(layer, name, torch.nn.Parameter(to(parameter, DEVICE), parameter.requires_grad))
        for name, buffer in layer.named_buffers(recurse=False):
            setattr(layer, name, to(buffer, DEVICE))
    return module
