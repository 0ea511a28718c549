"""The user's handle on a torch module."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from torch import nn

from ..arrays import Array, Rows
from ..data.shard import Shard
from ..errors import InputError
from ..models.base import Fitted, Trainable
from ..models.module_record import ModuleRecord
from ..models.set_up import SetUp
from .datasets.reader import Collate
from .fitting.stages import fit_module
from .frozen import frozen_names, layers_to_hold, write_result
from .layers import Statistics, refuse_untrainable
from .losses import LossFunction, wants_classes
from .objective import BatchLoss, ModuleObjective

OVERRIDABLE = ("initial", "loss_and_gradient", "gradient_difference", "predict")


class Trained(Protocol):
    """What `TorchModel.load` needs of a `Run`."""

    @property
    def x(self) -> Array: ...

    @property
    def statistics(self) -> Array | None: ...


class _LastRun(NamedTuple):
    """What `TorchModel.load` needs besides an x."""

    statistics: Array | None
    record: ModuleRecord


class TorchModel(Trainable):
    """Trains a module's parameters, flattened in the order of `module.parameters()`; frozen ones are left out.

    The module takes a batch of inputs. `loss` is one of torch's usual losses (default: cross-entropy on class
    scores), or any `loss(outputs, labels)` that returns their mean loss. For such a one, `classifies` says whether
    labels are class indices. `batch_loss(module, batch)` takes the place of both, and returns the mean loss of a
    batch of any items, or that and the number of terms in the mean. `collate` makes a batch of a list of items, as for
    a DataLoader.

    A run works on a copy of the module as it is when `train` is called. `load` writes a result back into the module.
    """

    chunk_rows = 256  # Autograd keeps every layer's activations, so a row takes more memory than in a built-in model.

    def __init__(
        self,
        module: nn.Module,
        loss: LossFunction | None = None,
        classifies: bool | None = None,
        *,
        batch_loss: BatchLoss | None = None,
        collate: Collate | None = None,
    ) -> None:
        if batch_loss and (loss or classifies is not None):
            raise InputError("batch_loss computes the loss by itself. Leave out `loss` and `classifies`.")
        self.module = module
        self.loss = loss or nn.functional.cross_entropy
        self.batch_loss = batch_loss
        self.collate = collate
        self.declared_classifies = classifies
        self._last_run: _LastRun | None = None
        refuse_untrainable(module, frozen_names(module))

    @property
    def wants_classes(self) -> bool:
        """Whether the loss needs class indices, whatever the labels look like."""
        return not self.batch_loss and wants_classes(self.loss, self.declared_classifies)

    @property
    def loss_name(self) -> str:
        loss = self.batch_loss or self.loss
        function = getattr(loss, "func", loss)  # This looks inside a functools.partial.
        return str(getattr(function, "__name__", type(function).__name__))

    def load(self, result: Trained | Array) -> nn.Module:
        """Write a `Run`, or the x of this object's last one, into the module, and return the module."""
        if hasattr(result, "x"):
            run = cast(Trained, result)
            write_result(self.module, run.x, run.statistics, getattr(run, "_module_record", None))
        elif self._last_run:
            write_result(self.module, result, *self._last_run)
        elif Statistics(self.module, layers_to_hold(self.module)).layers:
            raise InputError("the module has running statistics, which x does not hold. Pass the run: load(run).")
        else:
            write_result(self.module, result, statistics=None, record=None)
        return self.module

    def note_result(self, statistics: Array | None, record: ModuleRecord) -> None:
        """How the last run ended, for `load`."""
        self._last_run = _LastRun(statistics, record)

    def set_up(self, set_up: SetUp, shard: Shard) -> Fitted:
        return fit_module(set_up, self, shard)

    def as_it_is_now(self) -> ModuleObjective:
        return ModuleObjective.new(self)

    def as_saved(self, record: ModuleRecord | None, x: Array, statistics: Array | None) -> ModuleObjective:
        return ModuleObjective.recorded(self, record).as_saved(record, x, statistics)

    @cached_property
    def _objective(self) -> ModuleObjective:
        return self.as_it_is_now()

    def initial(self, rng: np.random.Generator) -> Array:
        return ModuleObjective.initial(self._objective, rng)

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        return ModuleObjective.loss_and_gradient(self._objective, x, rows, labels, noise)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        return ModuleObjective.gradient_difference(self._objective, new, old, rows, labels, noise)

    def predict(self, x: Array, rows: Rows) -> Array | None:
        return ModuleObjective.predict(self._objective, x, rows)

    def overrides(self, objective: ModuleObjective) -> dict[str, Callable[..., Any]]:
        """A subclass's own forms of those four methods, in which `super()` computes with this objective."""
        bound = copy.copy(self)
        bound._objective = objective
        names = [name for name in OVERRIDABLE if getattr(type(self), name) is not getattr(TorchModel, name)]
        return {name: getattr(bound, name) for name in names}

    def __getattr__(self, name: str) -> Any:
        """The objective's other methods, such as `probabilities`."""
        if name.startswith("_") or not hasattr(ModuleObjective, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._objective, name)
