"""Finding the shapes that a user's own loss is written for.

One number a row is either a column, (n, 1), or flat, (n,). A loss that mixes the two broadcasts to (n, n), and compares
every output with every label. So it is tried in each way, on some rows and on two and three copies of them. Only where
it broadcasts do its tensors grow faster than the rows.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from .torch_graph import gradient_and_sizes
from .torch_losses import Shapes, checked_mean

LossInShapes = Callable[[Shapes, Tensor, Array], Tensor]
# In the order of preference. Labels of the shape (n, 1) are kept flat, so the last gives them their shape back.
ALL_SHAPES = (Shapes(), Shapes(flat_outputs=True), Shapes(label_column=True))
SAME_LOSS = 1e-3  # relative; far above rounding, and far below what a sum or a norm gains from twice the rows


class _Trial(NamedTuple):
    """How the loss behaves in one way of calling it."""

    shapes: Shapes
    has_gradient: bool
    excess: int  # by how many numbers its tensors outgrow the rows
    doubling: float  # the loss on two copies of the rows, over that on one
    pairs_rows: bool  # whether it matters which label goes with which output
    spreads_columns: bool  # whether a row's one label meets several outputs, or its one output several labels

    @property
    def faults(self) -> tuple[bool, int, bool]:
        """The worst comes first."""
        is_mean = math.isclose(self.doubling, 1, rel_tol=SAME_LOSS)
        return not self.has_gradient, self.excess, not is_mean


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

    def on_copies(copies: int, their_labels: Array) -> tuple[float, Tensor, list[int]]:
        mean = checked_mean(loss(shapes, torch.cat([leaf] * copies), np.concatenate([their_labels] * copies)))
        gradient, sizes = gradient_and_sizes(mean, leaf)
        return float(mean.detach()), gradient.cpu().nan_to_num(), sizes

    loss_of_one, gradient, sizes_of_one = on_copies(1, labels)
    loss_of_two, _, sizes_of_two = on_copies(2, labels)
    _, _, sizes_of_three = on_copies(3, labels)
    _, mispaired_gradient, _ = on_copies(1, np.roll(labels, 1, axis=0))
    spreads_label = shapes.label_column and outputs.numel() > labels.size
    spreads_output = outputs.numel() == len(outputs) < labels.size and labels.size in sizes_of_one
    return _Trial(
        shapes,
        has_gradient=bool(gradient.any() or mispaired_gradient.any()),
        excess=max(sum(sizes_of_three) - 2 * sum(sizes_of_two) + sum(sizes_of_one), 0),
        doubling=loss_of_two / loss_of_one if loss_of_one else 1.0,
        pairs_rows=bool((gradient - mispaired_gradient).norm() > SAME_LOSS * gradient.norm()),
        spreads_columns=spreads_label or spreads_output,
    )


def _notes(best: _Trial, trials: list[_Trial]) -> list[str]:
    if best.excess:
        return [
            "the loss compares each row with all others of its batch. Unless that is meant, it broadcasts, as shapes "
            "of (n, 1) and (n,) do, and the result is wrong. Give its terms one shape, and start a new run"
        ]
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
