"""The interface that training sees of every model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..arrays import Array, Rows, Stream, generator
from ..data.labels import class_values
from ..data.schema import ITEMS
from ..data.shard import Shard
from ..errors import InputError, out_of_memory
from ..options import Options
from .module_record import ModuleRecord
from .set_up import SetUp

T = TypeVar("T")
Loss: TypeAlias = float | Array  # a number, or one for each agent of a stack
_UNWEIGHTED = nullcontext()
ROW_GRADIENT_NUMBERS = 2**22  # that the gradients of single rows may take at once; more would leave the cache


class Layer(NamedTuple):
    """A stretch of the flat parameters: a matrix, row by row, and then perhaps a bias for each row."""

    outputs: int
    inputs: int
    bias: bool = False
    # An embedding has a row for each index. A vector, such as a normalisation's scales, is one row or column.
    kind: Literal["dense", "embedding", "vector"] = "dense"

    @property
    def size(self) -> int:
        biases = self.outputs if self.bias else 0
        return self.outputs * self.inputs + biases


class Errors(NamedTuple):
    """How well the predictions match the labels, summed over all rows. Both are NaN if no labels are predicted."""

    correct: float  # the number of labels that are predicted exactly
    squared_error: float


class RowGradients(NamedTuple):
    """The gradients of single rows' losses. A model need not form them to know these two things."""

    norms: Array  # in float64
    weighted_sum: Callable[[Array], Array]  # given a factor for each row; it may be called once

    @classmethod
    def of(cls, by_row: Array) -> "RowGradients":
        norms = np.sqrt(np.einsum("ij,ij->i", by_row, by_row, dtype=float))
        return cls(norms, lambda factors: factors.astype(by_row.dtype) @ by_row)


class Fitted(NamedTuple):
    """A model that has been tried on some rows."""

    model: "Objective"
    shard: Shard  # with the labels as this model takes them
    start: Array


class Trainable(ABC):
    """A model as it is given, from which each use gets an `Objective`."""

    @abstractmethod
    def set_up(self, set_up: SetUp, shard: Shard) -> Fitted:
        """For a run. A model that does not fit the rows is to fail now, before there is any output."""

    @abstractmethod
    def as_it_is_now(self) -> "Objective":
        """For use without a run."""

    @abstractmethod
    def as_saved(self, record: ModuleRecord | None, x: Array, statistics: Array | None) -> "Objective":
        """For the result of a run."""


class Objective(Trainable):
    """A mean sample loss over a flat parameter vector.

    `noise` seeds whatever is random inside a `stochastic` model, such as dropout; None turns that off.
    """

    classifies = False  # labels are class indices, not values
    regresses = False  # labels are values, even where they look like classes
    takes_indices = False  # some features are whole numbers that must not be scaled
    ignored_label: int | None = None  # it counts neither in a loss nor in an accuracy
    reads_rows = False  # they stay in a Dataset until `fetch`, and only the model can tell what they hold
    reads_labels = False  # with each batch, in `fetch`; the arrays of labels hold only zeros
    takes_flat_rows = True  # to predict for, as a file has them
    has_own_loss = False  # of whole batches, which says nothing of what the labels are
    trains_on_mean_loss = True  # else `loss_and_gradient` may give another loss, as with a user's own penalty
    is_predicting = False  # for a user, who is to get an error and not NaN
    record: ModuleRecord | None = None  # what a run stores of it besides x
    has_own_threads = False  # apart from numpy's
    stochastic = False
    convex = False
    has_hessian = False
    stacks = False  # x, dense rows and labels may have a first axis of agents, and the results then have one too
    chunk_rows = 1024  # rows taken at once: more make fewer calls, but need more memory for activations
    layers: Sequence[Layer] = ()  # empty if the parameters have no known shape
    # What the model learns of its inputs besides the parameters, such as batch normalisation's running means. These
    # are all means, so they can be averaged over agents. A gradient with `noise` replaces the array, and all other
    # calls read it.
    statistics: Array | None = None
    learns_statistics = True  # if not, training too normalises by them, and leaves them as they are
    # Of the rows of a call within `weighing`. Each row's term in a mean or a sum is multiplied by its weight.
    row_weights: Array | None = None
    _found: dict[str, Any] | None = None  # within `one_pass`

    def set_up(self, set_up: SetUp, shard: Shard) -> Fitted:
        return set_up.team.each("building the model", lambda: self._fit(set_up.options, shard), slow=True)

    def _fit(self, options: Options, shard: Shard) -> Fitted:
        if shard.schema.kind == ITEMS:
            raise InputError(f"--model {options.model} is no torch module, which a Dataset or rows with a shape need.")
        self.expect(len(shard.schema.classes or ()))
        shard = self.with_its_labels(shard)
        rows = shard.train.rows
        labels = shard.train.labels
        statistics = self.statistics
        try:
            start = self.initial(generator(options.seed, Stream.START)).astype(options.dtype)
            self.loss_and_gradient(start, rows[:2], labels[:2], 0)
        except MemoryError as error:
            raise InputError(f"the model cannot fit in memory: {out_of_memory(error)}") from error
        except (RuntimeError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"the model cannot take these rows of {rows.shape[1]:,} features: {cause}") from error
        self.statistics = statistics
        return Fitted(self, shard, start)

    def with_its_labels(self, shard: Shard) -> Shard:
        """Class indices for a classifier, and for any other model the labels as they came."""
        class_names = shard.schema.classes or []
        if self.classifies:
            if len(class_names) < 2:
                raise InputError("the model needs two or more classes. Check the labels, or set --task classification.")
            return shard
        if self.regresses and class_names and class_values(class_names).dtype.kind == "U":
            raise InputError(f"the model's loss needs numbers as labels, but they include {class_names[-1]!r}.")
        return shard.with_label_values()

    def as_it_is_now(self) -> "Objective":
        return self

    def as_saved(self, record: ModuleRecord | None, x: Array, statistics: Array | None) -> "Objective":
        return self

    def fit_shapes(self, x: Array, rows: Rows, labels: Array) -> list[str]:
        """Find out from these rows how the loss wants its arguments, if that is open. Returns notes."""
        return []

    def checksums(self, shard: Shard) -> list[int]:
        """One for each agent, by which a resumed run knows that it has the same data."""
        return shard.checksums()

    def finish(self, statistics: Array | None) -> None:
        """The run has ended, with these."""
        self.statistics = statistics

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> Array:
        """The starting point."""

    def expect(self, classes: int) -> None:
        """Learn how many classes the data has; 0 if its labels are values."""

    def units(self, feature_size: float) -> Array | None:
        """The natural size of each parameter when the features have this root mean square; None if unknown."""
        return None

    def efficient_rows(self) -> int:
        """With fewer in a batch, the calls take more time than the rows."""
        return 1

    def batches_seen(self) -> int:
        """How many batches the model's `statistics` had learned from before the run."""
        return 0

    def rounding(self) -> float:
        """The relative error of the model's arithmetic, where that may be coarser than x."""
        return 0.0

    def fetch(self, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Rows, Array]:
        """The rows and labels, read from wherever they are kept. Several passes may then see the same ones."""
        return rows, labels

    def reads_ahead(self, rows: Rows) -> bool:
        """Whether it gains from `expect_fetches`."""
        return False

    def expect_fetches(self, rows: Rows, pieces: Iterable[tuple[Rows, int | None]]) -> None:
        """These pieces of the rows are likely to be fetched next, each with its noise."""

    def counted(self, rows: Rows, labels: Array) -> int:
        """How many terms the mean loss of these rows has: one a row, unless rows have several labels or none."""
        return int(rows.shape[-2])

    def check_weighable(self) -> None:
        """Refuse row weights, if the model cannot heed them."""

    def weighing(self, row_weights: Array | None) -> AbstractContextManager[None]:
        return _UNWEIGHTED if row_weights is None else self._weighing(row_weights)

    @contextmanager
    def _weighing(self, row_weights: Array) -> Iterator[None]:
        self.row_weights = row_weights
        try:
            yield
        finally:
            self.row_weights = None

    @contextmanager
    def one_pass(self) -> Iterator[None]:
        """All calls of this block score the same rows at the same x, so one pass forward can serve them."""
        self._found = {}
        try:
            yield
        finally:
            self._found = None

    def _once(self, name: str, find: Callable[[], T]) -> T:
        """Within `one_pass`, what was first found under this name."""
        if self._found is None:
            return find()
        if name not in self._found:
            self._found[name] = find()
        return self._found[name]

    def unweighted(self) -> "Objective":
        """The model without the weights of --class-weight."""
        return self

    def intercepts(self) -> Array | None:
        """Which parameters are bias terms; None if that is unknown."""
        if not self.layers:
            return None
        return np.concatenate([np.arange(layer.size) >= layer.outputs * layer.inputs for layer in self.layers])

    @abstractmethod
    def loss_and_gradient(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> tuple[Loss, Array]:
        """The mean loss, and its gradient as a fresh array of x's dtype."""

    def mean_loss(self, x: Array, rows: Rows, labels: Array) -> Loss:
        """The loss alone. A model overrides this if it can save the backward pass."""
        loss, _ = self.loss_and_gradient(x, rows, labels)
        return loss

    def gradient_difference(self, new: Array, old: Array, rows: Rows, labels: Array, noise: int | None = None) -> Array:
        """The gradient at `new` minus that at `old`, with the same noise."""
        statistics = self.statistics
        _, at_old = self.loss_and_gradient(old, rows, labels, noise)
        self.statistics = statistics  # The batch must enter them only once.
        _, difference = self.loss_and_gradient(new, rows, labels, noise)
        difference -= at_old
        return difference

    def row_gradients(self, x: Array, rows: Rows, labels: Array, noise: int | None = None) -> RowGradients:
        """For at most `rows_apart` rows. No row may have any effect on another's gradient."""
        by_row = np.empty((len(labels), len(x)), x.dtype)
        for row in range(len(labels)):
            own = slice(row, row + 1)
            _, by_row[row] = self.loss_and_gradient(x, rows[own], labels[own], None if noise is None else noise + row)
        return RowGradients.of(by_row)

    def predict_apart(self, x: Array, rows: Rows, labels: Array) -> tuple[Array, Array]:
        """Predictions in which no row has any effect on another's, NaN if there are none; and the labels as read."""
        found = []
        for row in range(len(labels)):
            own_row, label = self.fetch(rows[row : row + 1], labels[row : row + 1])
            prediction = self.predict(x, own_row)
            found.append(
                (np.full(label.shape, np.nan) if prediction is None else prediction.reshape(label.shape), label)
            )
        predictions, read_labels = map(np.concatenate, zip(*found, strict=True))
        return predictions, read_labels

    def prepare_row_gradients(self, x: Array, rows: Rows, labels: Array) -> list[str]:
        """Find the quickest way to them, on rows that are public. Returns notes."""
        return []

    def rows_apart(self, parameters: int) -> int:
        """How many rows `row_gradients` takes at once."""
        return max(1, min(self.chunk_rows, ROW_GRADIENT_NUMBERS // parameters))

    def hessian(self, x: Array, rows: Rows, labels: Array) -> Array:
        """Of the mean loss, in float64; for a model that `has_hessian`."""
        raise NotImplementedError

    @abstractmethod
    def predict(self, x: Array, rows: Rows) -> Array | None:
        """A class index or a value for each row; None if the model makes no predictions."""

    def errors(self, x: Array, rows: Rows, labels: Array) -> Errors:
        predictions = self.predict(x, rows)
        if predictions is None or predictions.shape != labels.shape:
            return Errors(math.nan, math.nan)
        squared_error = 0.0
        if not self.classifies and labels.dtype.kind == "f":
            squared_error = self._weighted_sum(np.square(predictions - labels, dtype=float))
        is_correct = predictions == labels
        if self.ignored_label is not None:
            is_correct &= labels != self.ignored_label
        return Errors(self._weighted_sum(is_correct), squared_error)

    def _weighted_sum(self, terms: Array) -> float:
        """`terms` has the shape of the labels."""
        if self.row_weights is None:
            return float(terms.sum())
        by_row = terms.reshape(*self.row_weights.shape, -1).sum(axis=-1)
        return float((self.row_weights * by_row).sum())

    def probabilities(self, x: Array, rows: Rows) -> Array | None:
        """Rows by classes; None if the model has none."""
        return None

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut `count` rows into even pieces of at most `chunk_rows`."""
        pieces = math.ceil(count / self.chunk_rows)
        for piece in range(pieces):
            yield slice(count * piece // pieces, count * (piece + 1) // pieces)
