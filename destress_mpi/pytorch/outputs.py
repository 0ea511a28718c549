"""From whatever a module returns to one tensor with a first axis of rows, and what a batch_loss may return."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from ..errors import InputError
from .batches import at_least_single
from .losses import checked_mean

MAIN_KEYS = ("logits", "out")  # as the libraries transformers and torchvision name the main output
REMEDY = "Return one tensor, or give TorchModel a function batch_loss(module, batch)."


def main_output(outputs: Any) -> tuple[Tensor, str | None]:
    """The tensor that the loss is of, and a note if it was chosen among several."""
    if isinstance(outputs, Tensor):
        return outputs, None
    if isinstance(outputs, Mapping):
        return _main_entry({key: value for key, value in outputs.items() if isinstance(value, Tensor)})
    if isinstance(getattr(outputs, "logits", None), Tensor):
        return outputs.logits, "the module has several outputs; the loss is of 'logits' alone"
    if isinstance(outputs, tuple | list) and outputs and isinstance(outputs[0], Tensor):
        note = f"the module has {len(outputs)} outputs; the loss is of the first alone"
        return outputs[0], note if len(outputs) > 1 else None
    raise InputError(f"the module returns a {type(outputs).__name__}, with no tensor to take the loss of. {REMEDY}")


def _main_entry(tensors: dict[Any, Tensor]) -> tuple[Tensor, str | None]:
    if len(tensors) == 1:
        return next(iter(tensors.values())), None
    for key in MAIN_KEYS:
        if key in tensors:
            return tensors[key], f"the module has {len(tensors)} outputs; the loss is of {key!r} alone"
    raise InputError(f"the module returns the outputs {list(tensors)}, and none is named 'logits' or 'out'. {REMEDY}")


def mean_and_count(returned: Any) -> tuple[Tensor, int | None]:
    """Of a batch_loss, which may leave the count out."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        return checked_mean(returned), None
    loss, count = returned
    if isinstance(count, Tensor) and count.numel() == 1:
        count = count.item()
    if not (isinstance(count, Real) and float(count) >= 0 and float(count).is_integer()):
        found = count if isinstance(count, Real) else f"a {type(count).__name__}"
        raise InputError(f"batch_loss may return its mean and the whole number of terms in that, but not {found}.")
    return checked_mean(loss), int(float(count))


def by_row(outputs: Tensor, rows: int) -> Tensor:
    """Put back a first axis that `squeeze` took away, or that was merged with the axis of tokens."""
    outputs = at_least_single(outputs)
    if outputs.shape[:1] == (rows,):
        return outputs
    if rows == 1:
        return outputs.unsqueeze(0)
    if outputs.ndim in (1, 2) and len(outputs) % rows == 0:
        return outputs.reshape(rows, -1, *outputs.shape[1:])
    raise InputError(
        f"for {rows} rows the module's output has the shape {tuple(outputs.shape)}. Its first axis must be the rows, "
        "as with batch_first=True."
    )
