"""A torch.nn.Module as a model. Needs the `torch` extra."""

import copy
from collections.abc import Iterable
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array, Rows, is_sparse
from ..errors import InputError
from . import torch_layers
from .base import Objective
from .torch_losses import LossFunction, TorchLoss


class Trained(Protocol):
    """What `TorchModel.load` needs of a `Run`."""

    @property
    def x(self) -> Array: ...

    @property
    def statistics(self) -> Array | None: ...


class TorchModel(Objective):
    """Trains a module's parameters, flattened in the order of `module.parameters()`; frozen ones are left out.

    The module takes a batch of flat rows. `loss` is one of torch's usual losses (default: cross-entropy on class
    scores), or any `loss(outputs, labels)` that returns their mean loss. For such a one, `classifies` says whether
    labels are class indices. Training works on a copy: `load` writes a result back into the module.
    """

    stochastic = True
    chunk_rows = 256  # Autograd keeps every layer's activations, so a row takes more memory than in a built-in model.

    def __init__(self, module: nn.Module, loss: LossFunction | None = None, classifies: bool | None = None) -> None:
        torch_layers.refuse_unfit_layers(module)
        if not _trainable(module):
            raise InputError(f"the module {type(module).__name__} has no parameter to train.")
        self.module = module
        self.loss = loss or nn.functional.cross_entropy
        self.layers = torch_layers.shapes(module)
        self._declared_classifies = classifies

        self._copy = copy.deepcopy(module)
        self._parameters = _trainable(self._copy)
        self._running = torch_layers.Statistics(self._copy)
        self._buffers_checked = False
        self.takes_indices = torch_layers.let_embeddings_take_floats(self._copy)

        self.statistics = self._running.read()
        self._untrained_statistics = self.statistics
        self.expect(0)

    def expect(self, classes: int) -> None:
        self._loss = TorchLoss.of(self.loss, self._declared_classifies, classes)
        self.classifies = bool(self._loss.classes)
        self.regresses = self._loss.is_known and not self.classifies

    def initial(self, rng: np.random.Generator) -> Array:
        """The module's parameters as they are now. The statistics start from the module's too."""
        self.statistics = torch_layers.Statistics(self.module).read()
        self._untrained_statistics = self.statistics
        return _flat(_trainable(self.module)).astype(float)

    def load(self, result: Trained | Array) -> nn.Module:
        """Write a `Run`, or the x of this object's last one, into the module, and return the module."""
        if hasattr(result, "x"):
            run = cast(Trained, result)
            x = run.x
            statistics = run.statistics
        else:
            x = result
            statistics = self.statistics
        if statistics is not None and statistics is self._untrained_statistics:
            raise InputError("the module has running statistics, which x does not hold. Pass the run: load(run).")
        _assign(_trainable(self.module), x)
        if statistics is not None:
            torch_layers.Statistics(self.module).write(statistics)
        return self.module

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        # The same seed gives the same dropout mask. Forking leaves the program's own random numbers as they were.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(noise or 0)
            outputs = self._forward(x, rows, training=noise is not None)
            loss = self._loss(outputs, labels)
            gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        return float(loss.detach()), _flat(gradients)

    def mean_loss(self, x: Array, rows: Rows, labels: Array) -> float:
        with torch.no_grad():
            outputs = self._forward(x, rows, training=False)
            return float(self._loss(outputs, labels))

    def predict(self, x: Array, rows: Rows) -> Array:
        return self._loss.predict(self._scores(x, rows))

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        if not self.classifies:
            return None
        return self._loss.probabilities(self._scores(x, rows))

    def _scores(self, x: Array, rows: Rows) -> Array:
        """Rows by outputs, whatever shape the module gives them."""
        with torch.no_grad():
            outputs = self._forward(x, rows, training=False)
        return outputs.detach().unsqueeze(-1).flatten(1).numpy()

    def _forward(self, x: Array, rows: Rows, training: bool) -> Tensor:
        """Run the copy with the parameters x and the current statistics, which a pass in training replaces."""
        dense = rows.toarray() if is_sparse(rows) else rows
        inputs = torch.tensor(np.asarray(dense, x.dtype))
        if self._parameters[0].dtype != inputs.dtype:
            self._parameters = _trainable(self._copy.to(inputs.dtype))
        _assign(self._parameters, x)
        self._copy.train(training)
        if self.statistics is not None:
            self._running.write(self.statistics)
            if len(inputs) == 1:  # One row has no spread of its own, so the running statistics normalise it.
                for layer in self._running.layers:
                    layer.eval()

        if not training:
            return self._copy(inputs)
        outputs = self._copy(inputs) if self._buffers_checked else self._forward_checking_buffers(inputs)
        self.statistics = self._running.read()
        return outputs

    def _forward_checking_buffers(self, inputs: Tensor) -> Tensor:
        """The first pass in training, which refuses a layer that keeps any state besides running statistics."""
        before = {name: buffer.clone() for name, buffer in self._copy.named_buffers()}
        outputs = self._copy(inputs)
        for name, buffer in self._copy.named_buffers():
            if self._running.owns(buffer):
                continue
            if name not in before or not torch.equal(buffer, before[name]):
                layer_name, _, _ = name.rpartition(".")
                layer = self._copy.get_submodule(layer_name)
                raise InputError(
                    f"the layer {type(layer).__name__} changes its buffer '{name}' as it runs, so its loss is not a "
                    "function of the parameters alone. Replace the layer."
                )
        self._buffers_checked = True
        return outputs


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def _flat(tensors: Iterable[Tensor]) -> Array:
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors]).numpy()


def _assign(parameters: list[nn.Parameter], x: Array) -> None:
    """Copy the flat vector into the parameters."""
    sizes = [parameter.numel() for parameter in parameters]
    with torch.no_grad():
        for parameter, values in zip(parameters, torch.tensor(x).split(sizes), strict=True):
            parameter.copy_(values.view_as(parameter))
