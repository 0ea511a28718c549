"""Finding the shapes that a user's own loss is written for.

One number a row is either a column, (n, 1), or flat, (n,). A loss that mixes the two broadcasts to (n, n), and compares
every output with every label. So it is tried in each way, on some rows and on two and three copies of them. Only where
it broadcasts do its tensors grow faster than the rows.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...arrays import Array
from ..graph import gradient_and_sizes
from ..losses import Shapes, checked_mean

LossInShapes = Callable[[Shapes, Tensor, Array], Tensor]
SAME_LOSS = 1e-3  # relative; far above rounding, and far below what a sum or a norm gains from twice the rows


class _Trial(NamedTuple):
    """How the loss behaves in one way of calling it."""

    shapes: Shapes
    has_gradient: bool
    cancellations: int  # how often it takes a tensor from itself, as `out - out.T` does if that is flat
    excess: int  # by how many numbers its tensors outgrow the rows
    doubling: float  # the loss on two copies of the rows, over that on one
    pairs_rows: bool  # whether it matters which label goes with which output
    spreads_columns: bool  # whether a row's one label meets several outputs, or its one output several labels

    @property
    def faults(self) -> tuple[bool, int, int, bool]:
        """From the gravest fault to the least, so that the smallest of these tuples belongs to the best trial."""
        is_mean = math.isclose(self.doubling, 1, rel_tol=SAME_LOSS)
        return not self.has_gradient, self.cancellations, self.excess, not is_mean


class _Calls(TorchFunctionMode):
    """Records the calls of torch's functions. Unlike autograd it sees detached terms, but not inside a function."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []  # of the results
        self.operands: list[list[Tensor]] = []
        self.cancellations = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        self.operands.append([operand for operand in args if isinstance(operand, Tensor)])
        if isinstance(result, Tensor):
            self.sizes.append(result.numel())
            self.cancellations += _cancels(self.operands[-1], result)
        return result

    def meets_column(self, outputs: Tensor) -> bool:
        """Whether something of the outputs' shape met a column of fixed values, as a label is."""
        for operands in self.operands:
            values = [operand for operand in operands if operand.is_floating_point()]
            has_column = any(value.shape == (len(outputs), 1) and not value.requires_grad for value in values)
            if has_column and any(value.shape == outputs.shape for value in values):
                return True
        return False


def _cancels(operands: list[Tensor], result: Tensor) -> bool:
    """Whether two tensors with the same values, not all zero, gave nothing but as many zeros."""
    if len(operands) != 2 or any(operand.is_sparse or operand.numel() != result.numel() for operand in operands):
        return False
    one, other, outcome = (tensor.detach().cpu().flatten().double() for tensor in (*operands, result))
    return torch.equal(one, other) and bool(one.any()) and not outcome.any()


class _Pass(NamedTuple):
    """One call of the loss."""

    loss: float
    gradient: Tensor
    sizes: list[int]  # of the tensors on the gradient's way
    calls: _Calls

    @property
    def numbers(self) -> int:
        return sum(self.sizes) + sum(self.calls.sizes)


def possible_shapes(has_label_column: bool) -> list[Shapes]:
    """In the order of preference, which begins with what plain torch would pass."""
    with_flat_labels = [Shapes(), Shapes(flat_outputs=True)]
    if has_label_column:
        return [Shapes(label_column=True), *with_flat_labels]
    return [*with_flat_labels, Shapes(label_column=True)]


def choose_shapes(
    loss: LossInShapes, outputs: Tensor, labels: Array, candidates: Sequence[Shapes]
) -> tuple[Shapes, list[str]]:
    """The candidate that suits the loss best, and notes. If it fails in all, this raises its error in the first."""
    trials = []
    errors = []
    for shapes in candidates:
        try:
            with warnings.catch_warnings(action="ignore"):  # torch's own losses warn when they broadcast
                trials.append(_try(loss, shapes, outputs, labels))
        except Exception as error:
            errors.append(error)
    if not trials:
        raise errors[0]
    best = min(trials, key=lambda trial: trial.faults)
    return best.shapes, _notes(best, trials)


def _try(loss: LossInShapes, shapes: Shapes, outputs: Tensor, labels: Array) -> _Trial:
    leaf = outputs.detach().requires_grad_()

    def on_copies(copies: int, their_labels: Array) -> _Pass:
        with _Calls() as calls:
            mean = checked_mean(loss(shapes, torch.cat([leaf] * copies), np.concatenate([their_labels] * copies)))
        gradient, sizes = gradient_and_sizes(mean, leaf)
        return _Pass(float(mean.detach()), gradient.cpu().nan_to_num(), sizes, calls)

    one, two, three = (on_copies(copies, labels) for copies in (1, 2, 3))
    mispaired = on_copies(1, np.roll(labels, 1, axis=0))
    spreads_label = shapes.label_column and outputs.numel() > labels.size and one.calls.meets_column(outputs)
    spreads_output = outputs.numel() == len(outputs) < labels.size and labels.size in one.sizes
    return _Trial(
        shapes,
        has_gradient=bool(one.gradient.any() or mispaired.gradient.any()),
        cancellations=one.calls.cancellations,
        excess=max(three.numbers - 2 * two.numbers + one.numbers, 0),
        doubling=two.loss / one.loss if one.loss else 1.0,
        pairs_rows=bool((one.gradient - mispaired.gradient).norm() > SAME_LOSS * one.gradient.norm()),
        spreads_columns=spreads_label or spreads_output,
    )


def _notes(best: _Trial, trials: list[_Trial]) -> list[str]:
    if best.excess:
        note = (
            "the loss compares each row with all others of its batch. Unless that is meant, it broadcasts, as shapes "
            "of (n, 1) and (n,) do, and the result is wrong. Give its terms one shape, and start a new run"
        )
        flattened = "the loss gets its outputs in the shape (n,). If it is written for (n, 1), reshape them in it"
        return [note, flattened] if best.shapes.flat_outputs else [note]
    if best.spreads_columns:
        return ["a row's outputs and labels differ in number, and the loss broadcasts them. Check that it is meant to"]
    if math.isclose(best.doubling, 2, rel_tol=SAME_LOSS):
        return ["the loss is a sum over its batch, so larger batches weigh more. Return the mean"]
    if any(trial.excess and trial.pairs_rows for trial in trials) and best.shapes.flat_outputs:
        return [
            "the loss gets its outputs in the shape (n,), since with (n, 1) it compares each row with all others. If "
            "that is meant, reshape them in the loss"
        ]
    return []
