"""The copy of a user's module that a run computes with."""

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array
from ..errors import InputError
from .layers import Statistics, is_a, let_embeddings_take_floats, put, trainable

T = TypeVar("T")
# A parameter on the CPU with more numbers than this is a view of x. Copying a smaller one costs next to nothing.
LARGEST_COPIED = 2**16
_PLAIN_RECURRENCES = (nn.RNN.forward, nn.LSTM.forward, nn.GRU.forward)


class Mode(Enum):
    """Of a pass."""

    TRAINING = auto()
    FIXED_STATISTICS = auto()  # as in training, but normalisation is in eval()
    STEADY = auto()  # dropout is in eval() too; for the scores of a module that has a loss only in training
    EVALUATION = auto()


class WorkingCopy:
    """It has its own frozen parameters and buffers, but between passes none of the large trainable ones.

    `frozen` names the parameters that x leaves out, and `held` the layers that stay in eval().
    """

    def __init__(self, module: nn.Module, frozen: Collection[str], held: Collection[str]) -> None:
        originals = trainable(module, frozen)
        self._shapes = [parameter.shape for parameter in originals]
        self._sizes = [parameter.numel() for parameter in originals]
        self._is_view = [parameter.is_cpu and parameter.numel() > LARGEST_COPIED for parameter in originals]
        large = [parameter for parameter, is_view in zip(originals, self._is_view, strict=True) if is_view]
        self.module = _copy_without(module, large)
        for name, parameter in self.module.named_parameters():
            parameter.requires_grad_(name not in frozen)
        self.parameters = trainable(self.module, frozen)
        if len(self.parameters) != len(originals):
            raise InputError("a TorchScript part shares parameters with the rest of the module. Script all or none.")
        self.has_script = any(isinstance(layer, torch.jit.ScriptModule) for layer in self.module.modules())
        self.needs_backward = False  # as a reentrant checkpoint does, which refuses torch.autograd.grad

        first = next(parameter for parameter in self.module.parameters() if parameter.is_floating_point())
        self.device = first.device
        self.dtype = first.dtype  # of the inputs
        self.may_write = True  # to its parameters; until a trial shows that it does not, they are copies
        self.takes_indices = let_embeddings_take_floats(self.module)

        self.held = list(held)
        self._held_layers = [layer for name, layer in self.module.named_modules() if name in self.held]
        self.running = Statistics(self.module, self.held)
        self._recurrent = {layer: layer.dropout for layer in self.module.modules() if isinstance(layer, nn.RNNBase)}
        self._mode: Mode | None = None
        self.keeps_channels_last = False  # once a trial has allowed it
        self._fixed_buffers: list[tuple[nn.Module, str, Tensor]] = []

    def fix_buffers(self) -> None:
        """From now on no pass leaves a trace in them, as one would in a quantiser's observer."""
        self._fixed_buffers = [
            (layer, name, buffer.clone())
            for layer in self.module.modules()
            for name, buffer in layer.named_buffers(recurse=False)
        ]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def hold_what_the_module_holds(self) -> None:
        """Add the layers that the module's own train() leaves in eval()."""
        self._train(True)
        self.held = [name for name, layer in self.module.named_modules() if not layer.training]
        self.running = Statistics(self.module, self.held)
        self._mode = None

    def convert(self, dtype: torch.dtype) -> None:
        if any(parameter.dtype != dtype for parameter in self.parameters) or self.dtype != dtype:
            self.module.to(dtype)
            self.dtype = dtype

    def lay_out(self, memory_format: torch.memory_format) -> None:
        """A convolution gives its output in the format of its weights, and later layers keep to that."""
        for layer in self.module.modules():
            if isinstance(layer, nn.Conv2d) and isinstance(layer.weight, nn.Parameter) and layer.weight.ndim == 4:
                layer.weight.data = layer.weight.data.clone(memory_format=memory_format)

    def in_either_format(self, make_pass: Callable[[], T]) -> T:
        """A pass that fails with its channels last is made again without. No trial meets every branch of a module."""
        if not self.keeps_channels_last:
            return make_pass()
        with suppress(Exception):
            return make_pass()
        self.lay_out(torch.contiguous_format)
        try:
            return make_pass()
        finally:  # or later passes would depend on this one, and a resumed run would differ
            self.lay_out(torch.channels_last)

    @contextmanager
    def at(self, x: Array, statistics: Array | None, mode: Mode) -> Iterator[nn.Module]:
        """The module with the parameters x, for one pass."""
        self._set_mode(mode)
        if statistics is not None:
            self.running.write(statistics)
        torch.clear_autocast_cache()  # Within one block of autocast, torch would use the last pass's weights again.
        self._assign(x)
        # TorchScript would rewrite its code after a few passes, and with that its rounding and its dropout masks.
        as_written = torch.jit.optimized_execution(False) if self.has_script else nullcontext()
        try:
            with as_written, torch.cuda.device_of(self.parameters[0]):
                yield self.module
        finally:
            for layer, name, buffer in self._fixed_buffers:
                setattr(layer, name, buffer.clone())
            for parameter, is_view in zip(self.parameters, self._is_view, strict=True):
                if is_view:
                    parameter.data = parameter.new_empty(0)  # A view would keep this x in memory.

    def gradients(self, loss: Tensor) -> list[Tensor | None]:
        """For each parameter; None if the loss does not depend on it."""
        parts: list[Tensor | None] = []
        if loss.requires_grad and self.needs_backward:
            self.module.zero_grad()  # A pass that failed may have left some.
            loss.backward()
            parts = [parameter.grad for parameter in self.parameters]
            self.module.zero_grad()
        elif loss.requires_grad:
            parts = list(torch.autograd.grad(loss, self.parameters, allow_unused=True))
        if all(part is None for part in parts):
            raise InputError(
                "the loss does not depend on the module's parameters. Compute it with torch, without no_grad or "
                "detach, and in batch_loss(module, batch) from the module that it is given."
            )
        return parts

    def gradient(self, loss: Tensor, like: Array, minus: Array | None = None) -> Array:
        """The loss's gradient, flat and of the type of `like`; or that minus another, in the other's memory."""
        parts = self.gradients(loss)
        result = np.empty(like.shape, like.dtype) if minus is None else minus
        for piece in reversed(self._pieces(result)):
            part = parts.pop()  # Each is freed as soon as it is in the result.
            values = torch.zeros(()) if part is None else part.to_dense().cpu()
            if minus is None:
                piece.copy_(values)
            else:
                torch.sub(values, piece, out=piece)
        return result

    def _pieces(self, vector: Array) -> list[Tensor]:
        """Views of it, in the shapes of the parameters."""
        pieces = torch.from_numpy(vector).split_with_sizes(self._sizes)
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def _assign(self, x: Array) -> None:
        if not x.flags.writeable:  # torch has no read-only tensors
            x = x.copy()
        pieces = self._pieces(np.ascontiguousarray(x))
        with torch.no_grad():
            for parameter, values, is_view in zip(self.parameters, pieces, self._is_view, strict=True):
                if is_view:
                    parameter.data = values.to(parameter.dtype, copy=self.may_write)
                else:
                    put(parameter, values)

    def _train(self, training: bool) -> None:
        self.module.train(training)
        for layer in self._held_layers:
            layer.training = False

    def _set_mode(self, mode: Mode) -> None:
        if self._mode is mode:
            return
        self._mode = mode
        self._train(mode is not Mode.EVALUATION)
        if mode is not Mode.TRAINING:
            for layer in self.running.layers:
                layer.eval()
        if mode is Mode.STEADY:
            for layer in self.module.modules():
                if is_a(layer, nn.modules.dropout._DropoutNd, nn.MultiheadAttention):
                    layer.eval()
        # cuDNN has no backward pass for a recurrent layer in eval(). Training without dropout computes the same.
        for layer, dropout in self._recurrent.items():
            layer.dropout = dropout if layer.training and mode is not Mode.STEADY else 0.0
            if type(layer).forward in _PLAIN_RECURRENCES:
                layer.training = True


def _copy_without(module: nn.Module, left_out: list[nn.Parameter]) -> nn.Module:
    """A deep copy in which these parameters are empty."""
    replacements: dict[int, Any] = {id(parameter): nn.Parameter(parameter.new_empty(0)) for parameter in left_out}
    for layer in module.modules():
        for value in vars(layer).values():
            # The older weight_norm keeps such a result, which it computes anew in each pass. torch cannot copy it.
            if isinstance(value, Tensor) and not value.is_leaf:
                replacements[id(value)] = value.detach().clone()
    try:
        # Else the copies of TorchScript's parameters would pass their gradients to the originals.
        with torch.no_grad():
            return copy.deepcopy(module, replacements)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"a run works on a copy of the module, but copy.deepcopy fails on it: {error}. Take what it cannot copy "
            "out of the module."
        ) from error
