"""A torch module as one run trains it."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..arrays import Array, Rows
from ..data.shard import Shard
from ..errors import InputError
from ..models.base import Errors, Objective, RowGradients
from ..models.module_record import ModuleRecord
from .batches import Batch, as_array, copied, label_counts, of_flat_rows, of_inputs, of_pairs, of_whole_items
from .datasets.items import Items
from .datasets.reader import Collate
from .datasets.survey import checksums
from .dense_loss import DenseLoss
from .fitting.observing import (
    refuse_traced_training,
    refusing_changed_buffers,
)
from .fitting.shapes import choose_shapes, possible_shapes
from .frozen import check_fixed, check_sizes, fingerprints, frozen_names, layers_to_hold
from .generators import seeded
from .layers import Statistics, refuse_untrainable, shapes, trainable
from .losses import LossFunction, Shapes, TorchLoss, checked_mean, ignore_index
from .meanings import converted
from .outputs import by_row, main_output, mean_and_count
from .row_gradients import gradients_apart, outputs_apart
from .working_copy import Mode, WorkingCopy

BatchLoss = Callable[[nn.Module, Any], Tensor | tuple[Tensor, int | Tensor]]
_TORCH_TYPES = {np.float32: torch.float32, np.float64: torch.float64}
EFFICIENT_ROWS = 80  # as measured on a small CNN
SAME_GRADIENT = 1e-3  # relative


class Given(Protocol):
    """What the user said of a module; see `TorchModel`."""

    module: nn.Module
    loss: LossFunction
    declared_classifies: bool | None
    batch_loss: BatchLoss | None
    collate: Collate | None
    chunk_rows: int

    @property
    def wants_classes(self) -> bool: ...

    @property
    def loss_name(self) -> str: ...

    def note_result(self, statistics: Array | None, record: ModuleRecord) -> None: ...

    def overrides(self, objective: "ModuleObjective") -> dict[str, Callable[..., Any]]: ...


class ModuleObjective(Objective):
    """It computes with a copy, which no later change to the module or to the user's object reaches.

    The `record` says which parameters are frozen and which layers are held; set-up fills in the rest.
    """

    stochastic = True
    has_own_threads = True
    record: ModuleRecord

    def __init__(self, given: Given, record: ModuleRecord) -> None:
        self._given = given
        self.module = given.module
        self.loss = copy.deepcopy(given.loss) if isinstance(given.loss, nn.Module) else given.loss
        self.loss_name = given.loss_name
        self.wants_classes = given.wants_classes
        self._declared_classifies = given.declared_classifies
        self.batch_loss = given.batch_loss
        self.collate = given.collate
        self.chunk_rows = given.chunk_rows
        self.has_own_loss = bool(given.batch_loss)
        self.takes_flat_rows = not given.collate
        self.record = record
        self._frozen = set(record.fixed)
        refuse_untrainable(self.module, self._frozen)
        self.layers = shapes(self.module, self._frozen)
        self.statistics = Statistics(self.module, record.held).read()
        self.working = WorkingCopy(self.module, self._frozen, record.held)
        self.takes_indices = self.working.takes_indices
        self.began_earlier = False  # the run, in a release that counted ignored labels and dropped gradient hooks
        self.has_label_column = False  # whether the user gave labels of the shape (n, 1), which a shard keeps flat
        # The trial finds these out.
        self.returns_count = False  # whether batch_loss does
        self.scoring_mode = Mode.EVALUATION
        self.coarsest_rounding = 0.0  # of the types that its layers compute in
        self._row_output: Tensor | None = None  # if vmap can give the gradients of single rows
        self.expect(0)
        vars(self).update(given.overrides(self))
        self.trains_on_mean_loss = "loss_and_gradient" not in vars(self)

    @classmethod
    def new(cls, given: Given) -> Self:
        """For the module as it is now."""
        module = given.module
        frozen = frozen_names(module)
        objective = cls(given, ModuleRecord(fixed={name: [] for name in frozen}, held=layers_to_hold(module)))
        refuse_traced_training(module)
        objective.working.hold_what_the_module_holds()
        held = objective.working.held
        objective.record = ModuleRecord(fingerprints(module, frozen, held), held, loss=given.loss_name)
        objective.statistics = Statistics(module, held).read()
        return objective

    @classmethod
    def recorded(cls, given: Given, record: ModuleRecord | None) -> Self:
        """For a run that exists. Earlier releases kept no record."""
        module = given.module
        if record:
            check_fixed(module, record)
        return cls(given, record or ModuleRecord(fixed=fingerprints(module, frozen_names(module), held=())))

    def as_saved(self, record: ModuleRecord | None, x: Array, statistics: Array | None) -> Self:
        check_sizes(self.working.size, self.working.running, x, statistics)
        return self

    def keep_own_precision(self) -> None:
        """Compute in the types that the module has, and not in that of x."""
        self.record = replace(self.record, own_precision=True)
        self.working = WorkingCopy(self.module, self._frozen, self.record.held)  # The last may have been converted.

    @property
    def own_dtype(self) -> str:
        """The narrowest type of x that holds the module's parameters."""
        types = {parameter.dtype for parameter in trainable(self.module, self._frozen)}
        return "float64" if torch.float64 in types else "float32"

    @property
    def has_bfloat16(self) -> bool:
        return any(parameter.dtype == torch.bfloat16 for parameter in self.module.parameters())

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
            self.ignored_label = ignore_index(self.loss)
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
        self.statistics = Statistics(self.module, self.record.held).read()
        parameters = trainable(self.module, self._frozen)
        sizes = [parameter.numel() for parameter in parameters]
        x = np.empty(sum(sizes), self.own_dtype)
        for parameter, target in zip(parameters, torch.from_numpy(x).split(sizes), strict=True):
            target.view(parameter.shape).copy_(parameter.detach().cpu())
        return x

    def finish(self, statistics: Array | None) -> None:
        self.statistics = statistics
        self._given.note_result(statistics, self.record)

    def checksums(self, shard: Shard) -> list[int]:
        return checksums(shard) if self.reads_rows else shard.checksums()

    def check_weighable(self) -> None:
        is_overridden = {"loss_and_gradient", "gradient_difference"} & vars(self).keys()
        if self.batch_loss or self._dense_loss or is_overridden or not self.torch_loss.is_known:
            raise InputError(
                "row weights need one of torch's usual losses, with a label or a few values for each row. For another "
                "loss, put the weight into each item, and apply it in a batch_loss."
            )

    def efficient_rows(self) -> int:
        """A row with labels for its tokens or pixels is a batch in itself."""
        return 1 if self.reads_labels else EFFICIENT_ROWS

    def batches_seen(self) -> int:
        layers = Statistics(self.module, self.record.held).layers
        return max((int(layer.num_batches_tracked.cpu()) for layer in layers), default=0)

    def rounding(self) -> float:
        device = self.working.device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):  # around the whole run
            return max(self.coarsest_rounding, float(torch.finfo(torch.get_autocast_dtype(device)).eps))
        return self.coarsest_rounding

    def fetch(self, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Batch, Array]:
        if isinstance(rows, Batch):
            return rows, labels
        return self._once("batch", lambda: self._read(rows, labels, noise))

    def _read(self, rows: Rows, labels: Array, noise: int | None) -> tuple[Batch, Array]:
        if not isinstance(rows, Items):
            return self._unlabelled_batch(rows)._replace(counted=self.counted(rows, labels)), labels
        if self.batch_loss:
            return self.whole_batch(rows, noise), labels
        batch, labels = of_pairs(rows, noise, self.collate, self.takes_indices)
        if self.classifies:
            batch = batch._replace(counted=self.torch_loss.counted(labels))
        return batch, labels

    def reads_ahead(self, rows: Rows) -> bool:
        return isinstance(rows, Items) and rows.reader.has_workers

    def expect_fetches(self, rows: Rows, pieces: Iterable[tuple[Rows, int | None]]) -> None:
        rows.reader.expect((piece.numbers, noise) for piece, noise in pieces)

    def whole_batch(self, items: Items, noise: int | None = None) -> Batch:
        """For batch_loss."""
        batch = of_whole_items(items, noise, self.collate, self.takes_indices)
        if items.counts is None:
            return batch
        if self.returns_count:
            return batch._replace(counted=int(items.counts[items.numbers].sum()))
        counts = label_counts(batch.inputs, batch.rows, self.record.first_label)
        return batch if counts is None else batch._replace(counted=int(counts.sum()))

    def counted(self, rows: Rows, labels: Array) -> int:
        if isinstance(rows, Batch):
            return rows.counted
        if isinstance(rows, Items) and rows.counts is not None:
            return int(rows.counts[rows.numbers].sum(dtype=np.int64))
        return self.torch_loss.counted(labels) if self.classifies else len(labels)

    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[float, Array]:
        batch, labels = self.fetch(rows, labels, noise)
        return self.differentiate(x, batch, labels, noise)

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        batch, labels = self.fetch(rows, labels, noise)
        statistics = self.statistics
        _, at_old = self.differentiate(old, batch, labels, noise)
        self.statistics = statistics  # The batch must enter them only once.
        _, difference = self.differentiate(new, batch, labels, noise, minus=at_old)
        return difference

    def row_gradients(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> RowGradients:
        if self._row_output is None:
            return super().row_gradients(x, rows, labels, noise)
        batch, labels = self.fetch(rows, labels, noise)
        like = self._row_output.expand(batch.rows, *self._row_output.shape[1:])
        targets = self.torch_loss.targets(like, labels).to(like.device)
        with self.running(x, batch, noise) as (module, inputs):

            def loss(outputs: Tensor, targets: Tensor) -> Tensor:
                if not self.torch_loss.is_known:
                    return self.torch_loss.own(outputs, targets).sum()
                return self.torch_loss.each(self._converted(module, outputs), targets).mean()

            return gradients_apart(module, self.working.parameters, inputs, targets, loss)

    def predict_apart(self, x: Array, rows: Rows, labels: Array) -> tuple[Array, Array]:
        if self._row_output is None:
            return super().predict_apart(x, rows, labels)
        batch, labels = self.fetch(rows, labels)
        with torch.no_grad(), self.running(x, batch, mode=Mode.EVALUATION) as (module, inputs):
            outputs = as_array(self._converted(module, outputs_apart(module, inputs)))
        return self.torch_loss.predict(outputs.reshape(batch.rows, -1)), labels

    def prepare_row_gradients(self, x: Array, rows: Rows, labels: Array) -> list[str]:
        """vmap cannot follow every module, and passes over gradient hooks. So it must give what a loop gives."""
        ones = np.ones(len(labels))
        expected = self.row_gradients(x, rows, labels).weighted_sum(ones)
        self.working.fix_buffers()
        with suppress(Exception):
            self._row_output = self.raw_outputs(x, rows[:1], training=False).detach()
            self.row_gradients(x, rows, labels, noise=0)
            found = self.row_gradients(x, rows, labels).weighted_sum(ones)
            if np.linalg.norm(found - expected) <= max(SAME_GRADIENT, 10 * self.rounding()) * np.linalg.norm(expected):
                return []
        self._row_output = None
        return ["torch.func.vmap cannot follow this module, so its rows go through it one by one, which is slow"]

    def mean_loss(self, x: Array, rows: Rows, labels: Array) -> float:
        batch, labels = self.fetch(rows, labels)
        if self.batch_loss and not batch.counted:
            return 0.0
        loss, _ = self.loss_and_count(x, batch, labels)
        return loss

    def loss_and_count(self, x: Array, batch: Batch, labels: Array | None = None) -> tuple[float, int | None]:
        """The mean loss as it is scored, and the count that a batch_loss returned with it."""

        def make_pass() -> tuple[Tensor, int | None]:
            with torch.no_grad(), self.running(x, batch) as (module, inputs):
                return self.batch_mean(module, inputs, batch, labels)

        loss, count = self.working.in_either_format(make_pass)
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
        if self.batch_loss and self.is_predicting:
            raise InputError("only batch_loss knows how to call this module. Take it from load(run), and call it.")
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

        def make_pass() -> Array:
            with torch.no_grad(), self.running(x, batch, mode=Mode.EVALUATION) as (module, inputs):
                return as_array(self._converted(module, self._output(module, inputs, batch))).copy()

        try:
            outputs = self.working.in_either_format(make_pass)
        except (RuntimeError, TypeError, IndexError) as error:
            if not (self.is_predicting and isinstance(rows, Items)):
                raise
            raise InputError(f"cannot predict: the module fails on these rows: {error}") from error
        if self.is_predicting and np.isnan(outputs).any():
            raise InputError("cannot predict: the module gives NaN for some rows. Look for NaN in their inputs.")
        return outputs

    def raw_outputs(self, x: Array, rows: Rows, training: bool) -> Tensor:
        """The main output as the module gives it, with autograd's record. The pass changes nothing."""
        batch = self._unlabelled_batch(rows)
        mode = Mode.FIXED_STATISTICS if training else Mode.EVALUATION
        with (
            refusing_changed_buffers(self.working),
            torch.enable_grad(),
            self.running(x, batch, mode=mode) as (module, inputs),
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

    def _scores(self, x: Array, rows: Rows) -> Array:
        """Rows by outputs, whatever shape the module gives them."""
        outputs = self.outputs(x, rows)
        return outputs.reshape(len(outputs), math.prod(outputs.shape[1:]))

    def _unlabelled_batch(self, rows: Rows) -> Batch:
        if isinstance(rows, Batch):
            return rows
        if isinstance(rows, Items):
            return of_inputs(rows, self.collate, self.takes_indices)
        return of_flat_rows(rows, self.record.input_shape, self.takes_indices and self.record.own_precision)

    @contextmanager
    def running(
        self, x: Array, batch: Batch, noise: int | None = None, mode: Mode | None = None
    ) -> Iterator[tuple[nn.Module, Any]]:
        """The module at x, and inputs for it. With `noise` it is in training, and the same seed gives the same mask."""
        working = self.working
        if not self.record.own_precision:
            working.convert(_TORCH_TYPES[x.dtype.type])
        dtype = working.dtype
        if self.batch_loss:  # The batch has labels too, which half precision would spoil.
            dtype = torch.promote_types(dtype, torch.float32)
        inputs = copied(batch.inputs, working.device, dtype, batch.keeps_types)
        training = noise is not None
        if training:
            learns = self.learns_statistics and batch.rows > 1  # One row has no spread of its own.
            mode = Mode.TRAINING if learns else Mode.FIXED_STATISTICS
        mode = mode or self.scoring_mode
        with seeded(noise or 0, working.device), working.at(x, self.statistics, mode) as module:
            yield module, inputs
        if training and self.learns_statistics:
            self.statistics = working.running.read()

    def differentiate(
        self, x: Array, batch: Batch, labels: Array, noise: int | None, minus: Array | None = None
    ) -> tuple[float, Array]:
        """The loss, and the gradient as `WorkingCopy.gradient` gives it."""

        def make_pass() -> tuple[float, Array] | None:
            with torch.enable_grad(), self.running(x, batch, noise) as (module, inputs):
                loss, count = self.batch_mean(module, inputs, batch, labels)
                return None if count == 0 else (float(loss.detach()), self.working.gradient(loss, x, minus))

        found = self.working.in_either_format(make_pass) if batch.counted or not self.batch_loss else None
        # A batch_loss's mean of nothing would be NaN.
        return found or (0.0, np.zeros_like(x) if minus is None else minus)

    def batch_mean(
        self, module: nn.Module, inputs: Any, batch: Batch, labels: Array | None
    ) -> tuple[Tensor, int | None]:
        """The mean loss, and the count that a batch_loss returned with it."""
        if self.batch_loss:
            return mean_and_count(self.batch_loss(module, inputs))
        assert labels is not None
        outputs = self._output(module, inputs, batch)
        if self.torch_loss.is_known:
            outputs = self._converted(module, outputs)
        if self.row_weights is not None:
            return self.torch_loss(outputs, labels, self.row_weights), None
        return checked_mean((self._dense_loss or self.torch_loss)(outputs, labels)), None

    def _output(self, module: nn.Module, inputs: Any, batch: Batch) -> Tensor:
        if self._found is None or module.training or torch.is_grad_enabled():
            return _main_output(module, inputs, batch)
        return self._once("output", lambda: _main_output(module, inputs, batch)).clone()  # A loss may change it.

    def _converted(self, module: nn.Module, outputs: Tensor) -> Tensor:
        conversion = self.record.conversions.get("train" if module.training else "eval")
        return converted(outputs, conversion, self.class_axis)


def _main_output(module: nn.Module, inputs: Any, batch: Batch) -> Tensor:
    output, _ = main_output(module(inputs))
    return by_row(output, batch.rows)
