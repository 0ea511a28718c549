"""What a run knows of its torch module besides the trained numbers. This file does not import torch."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import listing

Fingerprint = list[float]  # of a tensor: its norm, and then its inner products with fixed vectors
# Relative to the norm. A table of sines differs between processors, and a weight between precisions, by far less.
SAME_TENSOR = 1e-5


@dataclass(frozen=True)
class ModuleRecord:
    """It is stored with the model and in run.json, so that a module is used again as it was trained."""

    fixed: dict[str, Fingerprint] = field(default_factory=dict)  # by name: the frozen parameters, and the buffers
    held: list[str] = field(default_factory=list)  # the layers that stay in eval() during training
    own_precision: bool = False  # else the module computes in the precision of x
    input_shape: list[int] | None = None  # of a Dataset's first input, which a flat row is given
    dense: bool = False  # whether a row has labels for its tokens or pixels
    class_axis: int | None = None  # of the outputs, if those labels are classes
    loss: str | None = None  # its name
    # The defaults of the rest are what runs did before these were recorded.
    shapes: list[bool] | None = None  # in which a loss of the user's gets its arguments; see `pytorch.losses.Shapes`
    conversions: dict[str, str] = field(default_factory=dict)  # of the outputs, in the modes "train" and "eval"
    first_label: int = 0  # of those in a row that a batch_loss counts: 1 if it shifts them
    named_labels: bool = False  # whether the names of the Datasets' classes stand in for their numbers
    class_numbers: dict[str, int] | None = None  # by the name that the Datasets give a class, if they do
    channels_last: bool = False  # the memory format that it trains in

    def differences(self, found: dict[str, Fingerprint]) -> str:
        """The names of the fixed tensors that `found` lacks or has with other values; empty if there is none."""
        return listing((name for name, wanted in self.fixed.items() if not _is_same(wanted, found.get(name))), 4)


def _is_same(wanted: Fingerprint, found: Fingerprint | None) -> bool:
    if found is None:
        return False
    norm = wanted[0]
    return bool(np.allclose(found, wanted, rtol=0, atol=SAME_TENSOR * norm))
