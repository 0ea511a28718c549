"""Rows that stay in a map-style Dataset until a batch needs them."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ...arrays import Array
from ...errors import InputError

if TYPE_CHECKING:
    from .reader import ItemReader

LABEL_KEYS = ("label", "labels")  # in items that are dicts


@dataclass(frozen=True)
class Items:
    """Some of a reader's items. It is indexed as a matrix of rows is, but that only picks their numbers."""

    reader: "ItemReader"
    numbers: Array
    features: int = 0  # the numbers in the first item's input
    relabel: Callable[[Array], Array] | None = None  # from labels as they are read to those that the shard holds
    counts: Array | None = None  # by the reader's numbers: how many of an item's labels count in the loss
    named_because: str | None = None  # if the names of the Datasets' classes stand in for their numbers
    class_numbers: dict[str, int] | None = None  # the number that each of those names has in this run

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numbers), self.features

    def astype(self, dtype: object) -> "Items":
        """A batch gets the module's type as it is read."""
        return self

    def __getitem__(self, rows: slice | Array) -> "Items":
        return replace(self, numbers=self.numbers[rows])


def refuse_streams(data: object) -> None:
    """An item must be there to be read by its number."""
    torch_data = sys.modules.get("torch.utils.data")
    if torch_data is None:
        return
    if isinstance(data, torch_data.DataLoader):
        raise InputError("the agents draw their own batches, so pass the DataLoader's `dataset` in its place.")
    if isinstance(data, torch_data.IterableDataset):
        raise InputError(
            f"{type(data).__name__} is an IterableDataset, but agents must draw rows at random and read them again. "
            "Give a map-style Dataset, with __len__ and __getitem__."
        )


def is_pair(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def label_of(item: Any) -> Any:
    """Of an item or a collated batch; None if it has none in a usual place."""
    if is_pair(item):
        return item[1]
    if isinstance(item, Mapping):
        return next((item[key] for key in LABEL_KEYS if key in item), None)
    return None
