"""A torch.nn.Module as a model. Needs the `torch` extra."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array, Rows
from ..errors import InputError
from . import torch_batches, torch_frozen, torch_graph, torch_layers, torch_losses, torch_outputs, torch_trial
from .base import Errors, Objective
from .item_reader import Collate
from .items import Items
from .module_record import ModuleRecord
from .torch_batches import Batch, as_array
from .torch_copy import Mode, WorkingCopy
from .torch_dense_loss import DenseLoss
from .torch_losses import LossFunction, Shapes, TorchLoss, checked_mean
from .torch_meanings import converted
from .torch_random import seeded
from .torch_results import check_sizes, write_result
from .torch_shapes import choose_shapes, possible_shapes

BatchLoss = Callable[[nn.Module, Any], Tensor | tuple[Tensor, int | Tensor]]
_TORCH_TYPES = {np.float32: torch.float32, np.float64: torch.float64}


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


class TorchModel(Objective):
    """Trains a module's parameters, flattened in the order of `module.parameters()`; frozen ones are left out.

    The module takes a batch of inputs. `loss` is one of torch's usual losses (default: cross-entropy on class
    scores), or any `loss(outputs, labels)` that returns their mean loss. For such a one, `classifies` says whether
    labels are class indices. `batch_loss(module, batch)` takes the place of both, and returns the mean loss of a
    batch of any items, or that and the number of terms in the mean. `collate` makes a batch of a list of items, as for
    a DataLoader.

    A run works on a copy of the module as it is when `train` is called. `load` writes a result back into the module.
    """

    stochastic = True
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
        self.record = ModuleRecord()
        self.began_earlier = False  # the run, in a release that counted ignored labels and dropped gradient hooks
        self.refuses_nan = False  # among its outputs, of which argmax would silently make the first class
        self.returns_count = False  # whether batch_loss does, as the trial shows
        self.has_label_column = False  # whether the user gave labels of the shape (n, 1), which a shard keeps flat
        self._scoring_mode = Mode.EVALUATION
        self._declared_classifies = classifies
        self._origin: TorchModel | None = None  # the user's object, of which this is one run's copy
        self._last_run: _LastRun | None = None
        self._rounding = 0.0
        self._take(torch_frozen.frozen_names(module), torch_frozen.layers_to_hold(module))
        self.expect(0)

    def _take(self, frozen: Collection[str], held: list[str]) -> None:
        """Read the module's layout and statistics."""
        torch_layers.refuse_unfit_layers(self.module)
        if not torch_layers.trainable(self.module, frozen):
            raise InputError(f"the module {type(self.module).__name__} has no parameter to train.")
        self._frozen = frozen
        self.record = replace(self.record, held=held)
        self.layers = torch_layers.shapes(self.module, frozen)
        self.statistics = torch_layers.Statistics(self.module, held).read()

    @cached_property
    def _working(self) -> WorkingCopy:
        return WorkingCopy(self.module, self._frozen, self.record.held)

    def as_it_is_now(self) -> Self:
        """A model for one run, which no later change to the module or to this object reaches."""
        other = self._for_one_run(torch_frozen.frozen_names(self.module), torch_frozen.layers_to_hold(self.module))
        torch_trial.refuse_traced_training(self.module)
        other._working.hold_what_the_module_holds()
        other._take(other._frozen, other._working.held)
        fixed = torch_frozen.fingerprints(self.module, other._frozen, other.record.held)
        other.record = replace(other.record, fixed=fixed, loss=self.loss_name)
        return other

    def as_recorded(self, record: ModuleRecord | None) -> Self:
        """The same for a run that exists, whose record says what is frozen. Earlier releases kept none."""
        if self._origin:
            return self
        if record is None:
            frozen = torch_frozen.frozen_names(self.module)
            record = ModuleRecord(fixed=torch_frozen.fingerprints(self.module, frozen, held=()))
        else:
            torch_frozen.check_fixed(self.module, record)
        other = self._for_one_run(set(record.fixed), record.held)
        other.record = record
        return other

    def _for_one_run(self, frozen: Collection[str], held: list[str]) -> Self:
        other = copy.copy(self)
        other._origin = self
        if isinstance(self.loss, nn.Module):
            other.loss = copy.deepcopy(self.loss)
        other._take(frozen, held)
        other._working = WorkingCopy(self.module, frozen, held)
        other.takes_indices = other._working.takes_indices
        return other

    def keep_own_precision(self) -> None:
        """Compute in the types that the module has, and not in that of x."""
        self.record = replace(self.record, own_precision=True)
        self._working = WorkingCopy(self.module, self._frozen, self.record.held)  # The last may have been converted.

    @property
    def own_dtype(self) -> str:
        """The narrowest type of x that holds the module's parameters."""
        types = {parameter.dtype for parameter in torch_layers.trainable(self.module, self._frozen)}
        return "float64" if torch.float64 in types else "float32"

    @property
    def loss_name(self) -> str:
        loss = self.batch_loss or self.loss
        function = getattr(loss, "func", loss)  # This looks inside a functools.partial.
        return str(getattr(function, "__name__", type(function).__name__))

    @property
    def has_bfloat16(self) -> bool:
        return any(parameter.dtype == torch.bfloat16 for parameter in self.module.parameters())

    @property
    def wants_classes(self) -> bool:
        """Whether the loss needs class indices, whatever the labels look like."""
        return not self.batch_loss and torch_losses.wants_classes(self.loss, self._declared_classifies)

    def expect(self, classes: int) -> None:
        """Set the loss up anew. Set-up calls it with 0 before it has seen the labels, and again as it learns more."""
        declared = self._declared_classifies
        if self.batch_loss or self.record.dense:  # The labels are used as they are.
            classes = 0
            declared = self.wants_classes
        self.torch_loss = TorchLoss.of(self.loss, declared, classes)
        self.classifies = bool(self.torch_loss.classes)
        takes_numbers = self.torch_loss.is_known or self._declared_classifies is False
        self.regresses = takes_numbers and not self.classifies
        self.ignored_label = None
        if self.classifies and not self.began_earlier:
            self.ignored_label = torch_losses.ignore_index(self.loss)
        self.torch_loss = replace(self.torch_loss, ignored=self.ignored_label)
        # What a run from before the shapes were recorded began with, and any other has until its trial.
        unrecorded = Shapes(flat_outputs=not (self.classifies or self.record.dense))
        self._take_shapes(Shapes(*self.record.shapes) if self.record.shapes else unrecorded)

    def _take_shapes(self, shapes: Shapes) -> None:
        self.torch_loss = replace(self.torch_loss, shapes=shapes)
        self._dense_loss = DenseLoss(self.torch_loss, self.record.class_axis) if self.record.dense else None

    @property
    def class_axis(self) -> int:
        """Of the outputs."""
        return self.record.class_axis or 1

    def initial(self, rng: np.random.Generator) -> Array:
        """The module's parameters as they are now. The statistics start from the module's too."""
        self.statistics = torch_layers.Statistics(self.module, self.record.held).read()
        parameters = torch_layers.trainable(self.module, self._frozen)
        sizes = [parameter.numel() for parameter in parameters]
        x = np.empty(sum(sizes), self.own_dtype)
        for parameter, target in zip(parameters, torch.from_numpy(x).split(sizes), strict=True):
            target.view(parameter.shape).copy_(parameter.detach().cpu())
        return x

    def finish(self, statistics: Array | None) -> None:
        """Tell the user's object how this run ended, for `load`."""
        if self._origin:
            self._origin._last_run = _LastRun(statistics, self.record)

    def load(self, result: Trained | Array) -> nn.Module:
        """Write a `Run`, or the x of this object's last one, into the module, and return the module."""
        if hasattr(result, "x"):
            run = cast(Trained, result)
            write_result(self.module, run.x, run.statistics, getattr(run, "_module_record", None))
        elif self._last_run:
            write_result(self.module, result, *self._last_run)
        elif torch_layers.Statistics(self.module, torch_frozen.layers_to_hold(self.module)).layers:
            raise InputError("the module has running statistics, which x does not hold. Pass the run: load(run).")
        else:
            write_result(self.module, result, statistics=None, record=None)
        return self.module

    def check_fits(self, x: Array, statistics: Array | None) -> None:
        """Refuse the result of another module's run."""
        check_sizes(self._working.size, self._working.running, x, statistics)

    def batches_seen(self) -> int:
        layers = torch_layers.Statistics(self.module, self.record.held).layers
        return max((int(layer.num_batches_tracked.cpu()) for layer in layers), default=0)

    def rounding(self) -> float:
        device = self._working.device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):  # around the whole run
            return max(self._rounding, float(torch.finfo(torch.get_autocast_dtype(device)).eps))
        return self._rounding

    def fetch(self, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Batch, Array]:
        if isinstance(rows, Batch):
            return rows, labels
        if not isinstance(rows, Items):
            return self._unlabelled_batch(rows)._replace(counted=self.counted(rows, labels)), labels
        if self.batch_loss:
            return self.whole_batch(rows, noise), labels
        batch, labels = torch_batches.of_pairs(rows, noise, self.collate, self.takes_indices)
        if self.classifies:
            batch = batch._replace(counted=self.torch_loss.counted(labels))
        return batch, labels

    def whole_batch(self, items: Items, noise: int | None = None) -> Batch:
        """For batch_loss."""
        batch = torch_batches.of_whole_items(items, noise, self.collate, self.takes_indices)
        if items.counts is None:
            return batch
        if self.returns_count:
            return batch._replace(counted=int(items.counts[items.numbers].sum()))
        counts = torch_batches.label_counts(batch.inputs, batch.rows, self.record.first_label)
        return batch if counts is None else batch._replace(counted=int(counts.sum()))

    def counted(self, rows: Rows, labels: Array) -> int:
        if isinstance(rows, Batch):
            return rows.counted
        if isinstance(rows, Items) and rows.counts is not None:
            return int(rows.counts[rows.numbers].sum(dtype=np.int64))
        return self.torch_loss.counted(labels) if self.classifies else len(labels)

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        batch, labels = self.fetch(rows, labels, noise)
        return self._differentiate(x, batch, labels, noise)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        batch, labels = self.fetch(rows, labels, noise)
        statistics = self.statistics
        _, at_old = self._differentiate(old, batch, labels, noise)
        self.statistics = statistics  # The batch must enter them only once.
        _, difference = self._differentiate(new, batch, labels, noise, minus=at_old)
        return difference

    def mean_loss(self, x: Array, rows: Rows, labels: Array) -> float:
        batch, labels = self.fetch(rows, labels)
        if self.batch_loss and not batch.counted:
            return 0.0
        loss, _ = self.loss_and_count(x, batch, labels)
        return loss

    def loss_and_count(self, x: Array, batch: Batch, labels: Array | None = None) -> tuple[float, int | None]:
        """The mean loss as it is scored, and the count that a batch_loss returned with it."""
        with torch.no_grad(), self._pass(x, batch) as (module, inputs):
            loss, count = self._batch_mean(module, inputs, batch, labels)
        return 0.0 if count == 0 else float(loss), count

    def errors(self, x: Array, rows: Rows, labels: Array) -> Errors:
        if self.batch_loss or (self._dense_loss and not self.classifies):
            return Errors(math.nan, math.nan)
        batch, read_labels = self.fetch(rows, labels)
        if not self._dense_loss:
            return super().errors(x, batch, read_labels)
        outputs = self.outputs(x, batch)
        predictions = self._dense_loss.predict(outputs)
        if read_labels.shape == outputs.shape:  # They are probabilities.
            read_labels = read_labels.argmax(axis=1)
        read_labels = read_labels.reshape(predictions.shape)
        is_correct = (predictions == read_labels) & (read_labels != self.ignored_label)
        # A random `collate` may hide other labels than when they were counted.
        accuracy = np.count_nonzero(is_correct) / max(self.torch_loss.counted(read_labels), 1)
        return Errors(accuracy * self.counted(rows, labels), 0.0)

    def predict(self, x: Array, rows: Rows) -> Array | None:
        if self.batch_loss:
            return None
        if self._dense_loss:
            return self._dense_loss.predict(self.outputs(x, rows))
        return self.torch_loss.predict(self._scores(x, rows))

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        if not self.classifies:
            return None
        if self._dense_loss:
            return self._dense_loss.probabilities(self.outputs(x, rows))
        return self.torch_loss.probabilities(self._scores(x, rows))

    def outputs(self, x: Array, rows: Rows) -> Array:
        """The module's main output in evaluation mode, with a first axis of rows, and converted for the loss."""
        batch = self._unlabelled_batch(rows)
        with torch.no_grad(), self._pass(x, batch, mode=Mode.EVALUATION) as (module, inputs):
            outputs = as_array(self._converted(module, _main_output(module, inputs, batch))).copy()
        if self.refuses_nan and np.isnan(outputs).any():
            raise InputError("cannot predict: the module gives NaN for some rows. Look for NaN in their inputs.")
        return outputs

    def raw_outputs(self, x: Array, rows: Rows, training: bool) -> Tensor:
        """The main output as the module gives it, with autograd's record. The pass changes nothing."""
        batch = self._unlabelled_batch(rows)
        mode = Mode.FIXED_STATISTICS if training else Mode.EVALUATION
        with (
            torch_trial.refusing_changed_buffers(self._working),
            torch.enable_grad(),
            self._pass(x, batch, mode=mode) as (module, inputs),
        ):
            return _main_output(module, inputs, batch)

    def fit_shapes(self, x: Array, rows: Rows, labels: Array, as_recorded: bool = False) -> list[str]:
        """Find the shapes that a loss of the user's is written for, or only check them. Returns notes."""
        if self.torch_loss.is_known:
            return []

        def loss(shapes: Shapes, outputs: Tensor, labels: Array) -> Tensor:
            self._take_shapes(shapes)
            with seeded(0, outputs.device), torch.enable_grad():
                return (self._dense_loss or self.torch_loss)(outputs, labels)

        candidates = [self.torch_loss.shapes] if as_recorded else possible_shapes(self.has_label_column)
        batch, labels = self.fetch(rows, labels)
        outputs = self.raw_outputs(x, batch, training=True).detach()
        with torch.enable_grad():
            shapes, notes = choose_shapes(loss, outputs, labels, candidates)
        self._take_shapes(shapes)
        self.record = replace(self.record, shapes=list(shapes))
        return notes

    def try_out(self, x: Array, rows: Rows, labels: Array) -> list[str]:
        """Take gradients as training and scoring do, but change nothing. Learn what that shows, and return notes."""
        batch, labels = self.fetch(rows, labels)
        notes = self._try_training(x, batch, labels) + self._try_scoring(x, batch, labels)
        if self.batch_loss:
            return notes
        with torch.no_grad(), self._pass(x, batch, mode=Mode.EVALUATION) as (module, inputs):
            _, note = torch_outputs.main_output(module(inputs))
        return [*notes, note] if note else notes

    def _try_training(self, x: Array, batch: Batch, labels: Array) -> list[str]:
        statistics = self.statistics
        trial_x = x.copy()
        working = self._working
        working.may_write = False
        notes = []
        with (
            torch_trial.refusing_changed_buffers(working),
            torch_trial.recording_types(working.module) as types,
            torch.enable_grad(),
            self._pass(trial_x, batch, noise=0) as (module, inputs),
        ):
            loss, count = self._batch_mean(module, inputs, batch, labels)
            self.returns_count = count is not None
            working.needs_backward = torch_graph.has_reentrant_checkpoint(loss)
            if not self.began_earlier:
                notes += torch_trial.notes_on_reach(loss, self.module, working)
                notes += torch_trial.copy_gradient_hooks(self.module, working)
        self.statistics = statistics
        working.may_write = not np.array_equal(trial_x, x)
        self._rounding = max((float(torch.finfo(dtype).eps) for dtype in types), default=0.0)
        return notes

    def _try_scoring(self, x: Array, batch: Batch, labels: Array) -> list[str]:
        """A detector, for one, returns its losses only in training."""
        self._scoring_mode = Mode.EVALUATION
        try:
            self._differentiate(x, batch, labels, None)
        except MemoryError:
            raise
        except Exception as error:
            self._scoring_mode = Mode.STEADY
            self._differentiate(x, batch, labels, None)
            return [
                f"the loss or its gradient fails in eval() with {type(error).__name__}, so losses are scored in "
                "training mode, with only the layers for dropout and normalisation in eval()"
            ]
        return []

    def _scores(self, x: Array, rows: Rows) -> Array:
        """Rows by outputs, whatever shape the module gives them."""
        outputs = self.outputs(x, rows)
        return outputs.reshape(len(outputs), math.prod(outputs.shape[1:]))

    def _unlabelled_batch(self, rows: Rows) -> Batch:
        if isinstance(rows, Batch):
            return rows
        if isinstance(rows, Items):
            return torch_batches.of_inputs(rows, self.collate, self.takes_indices)
        return torch_batches.of_flat_rows(
            rows, self.record.input_shape, self.takes_indices and self.record.own_precision
        )

    @contextmanager
    def _pass(
        self, x: Array, batch: Batch, noise: int | None = None, mode: Mode | None = None
    ) -> Iterator[tuple[nn.Module, Any]]:
        """The module at x, and inputs for it. With `noise` it is in training, and the same seed gives the same mask."""
        working = self._working
        if not self.record.own_precision:
            working.convert(_TORCH_TYPES[x.dtype.type])
        dtype = working.dtype
        if self.batch_loss:  # The batch has labels too, which half precision would spoil.
            dtype = torch.promote_types(dtype, torch.float32)
        inputs = torch_batches.copied(batch.inputs, working.device, dtype, batch.keeps_types)
        training = noise is not None
        if training:
            learns = self.learns_statistics and batch.rows > 1  # One row has no spread of its own.
            mode = Mode.TRAINING if learns else Mode.FIXED_STATISTICS
        mode = mode or self._scoring_mode
        with seeded(noise or 0, working.device), working.at(x, self.statistics, mode) as module:
            yield module, inputs
        if training and self.learns_statistics:
            self.statistics = working.running.read()

    def _differentiate(
        self, x: Array, batch: Batch, labels: Array, noise: int | None, minus: Array | None = None
    ) -> tuple[float, Array]:
        """The loss, and the gradient as `WorkingCopy.gradient` gives it."""
        if batch.counted or not self.batch_loss:
            with torch.enable_grad(), self._pass(x, batch, noise) as (module, inputs):
                loss, count = self._batch_mean(module, inputs, batch, labels)
                if count != 0:
                    return float(loss.detach()), self._working.gradient(loss, x, minus)
        return 0.0, np.zeros_like(x) if minus is None else minus  # A batch_loss's mean of nothing would be NaN.

    def _batch_mean(
        self, module: nn.Module, inputs: Any, batch: Batch, labels: Array | None
    ) -> tuple[Tensor, int | None]:
        """The mean loss, and the count that a batch_loss returned with it."""
        if self.batch_loss:
            return torch_outputs.mean_and_count(self.batch_loss(module, inputs))
        assert labels is not None
        outputs = _main_output(module, inputs, batch)
        if self.torch_loss.is_known:
            outputs = self._converted(module, outputs)
        return checked_mean((self._dense_loss or self.torch_loss)(outputs, labels)), None

    def _converted(self, module: nn.Module, outputs: Tensor) -> Tensor:
        conversion = self.record.conversions.get("train" if module.training else "eval")
        return converted(outputs, conversion, self.class_axis)


def _main_output(module: nn.Module, inputs: Any, batch: Batch) -> Tensor:
    output, _ = torch_outputs.main_output(module(inputs))
    return torch_outputs.by_row(output, batch.rows)
