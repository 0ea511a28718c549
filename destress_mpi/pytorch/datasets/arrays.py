"""Arrays or tensors of any shape as a Dataset."""

from dataclasses import dataclass
from typing import Any

from ...arrays import Array, Rows, is_sparse


@dataclass(frozen=True)
class Arrays:
    """They are not copied, and so may be memory-mapped."""

    inputs: Rows
    labels: Any = None
    keeps_types: bool = False  # as a Dataset does; else whole-number inputs become floats, unless they are indices

    def __len__(self) -> int:
        return int(self.inputs.shape[0])

    def __getitem__(self, rows: int | Array) -> tuple[Any, ...]:
        inputs = self.inputs[rows]
        if is_sparse(inputs):
            inputs = inputs.toarray()
        if self.labels is None:
            return (inputs,)
        return inputs, self.labels[rows]
