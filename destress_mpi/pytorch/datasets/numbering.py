"""The names that Datasets give their class numbers, as torchvision's ImageFolder does in `class_to_idx`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset

from ...data.class_names import Numbering
from ...errors import InputError
from .items import LABEL_KEYS, is_pair, label_of
from .reader import ItemReader

REMEDY = "Give all Datasets the same `classes` and `class_to_idx`, and labels by those"


def numberings(dataset: Any, outer: tuple[int, ...] = ()) -> list[Numbering]:
    """One for each Dataset that is behind this one. `outer` has the ids of those in front, to which it may point."""
    outer = (*outer, id(dataset))
    parts = [numbering for part in _parts(dataset) for numbering in numberings(part, outer)]
    if _have_names(parts):
        return parts
    own = _own_numbering(dataset)
    if own.names:
        return [own]
    attributes = getattr(dataset, "__dict__", {}).values()
    wrapped = [value for value in attributes if isinstance(value, Dataset) and id(value) not in outer]
    inner = [numbering for value in wrapped for numbering in numberings(value, outer)]
    return [Numbering(numbering.names, is_certain=False) for numbering in inner if numbering.names] or [own]


def _have_names(found: list[Numbering]) -> bool:
    return any(numbering.names for numbering in found)


def _parts(dataset: Any) -> list[Any]:
    """The Datasets whose items it hands on as they are."""
    reading = getattr(type(dataset), "__getitem__", None)
    if reading is Subset.__getitem__:
        return [dataset.dataset]
    if reading is ConcatDataset.__getitem__:
        return list(dataset.datasets)
    return []


def _own_numbering(dataset: Any) -> Numbering:
    is_untransformed = getattr(dataset, "target_transform", None) is None
    numbers = getattr(dataset, "class_to_idx", None)
    if isinstance(numbers, Mapping) and all(isinstance(number, Integral) for number in numbers.values()):
        names = {int(number): str(name) for name, number in numbers.items()}
        return Numbering(names, is_untransformed and len(names) == len(numbers))
    classes = _listed_classes(dataset)
    # A list of numbers may just say which labels occur.
    are_texts = all(isinstance(name, str) for name in classes)
    return Numbering(dict(enumerate(map(str, classes))), is_untransformed and are_texts)


def _listed_classes(dataset: Any) -> list[Any]:
    classes = getattr(dataset, "classes", None)
    features = getattr(dataset, "features", None)
    if classes is None and isinstance(features, Mapping):  # as in the library datasets
        label = next((features[key] for key in LABEL_KEYS if key in features), None)
        classes = getattr(label, "names", None)
    return list(classes) if isinstance(classes, list | tuple | np.ndarray) else []


def labels_are_as_numbered(dataset: Any) -> bool:
    """A subclass may change the labels of the items that it hands out, and inherit names that no longer hold."""
    if _parts(dataset):
        return not _have_names(numberings(dataset)) or all(map(labels_are_as_numbered, _parts(dataset)))
    targets = getattr(dataset, "targets", None)
    if not isinstance(targets, list | np.ndarray | Tensor) or np.shape(targets) != (len(dataset),):
        readers = [kind for kind in type(dataset).__mro__ if "__getitem__" in vars(kind) and kind is not Dataset]
        return len(readers) == 1
    numbers, first_rows = np.unique(np.asarray(targets), return_index=True)
    labels = map(label_of, ItemReader([dataset], seed=0).items(first_rows))
    are_named = set(numbers.tolist()) <= _own_numbering(dataset).names.keys()
    return are_named and all(map(np.array_equal, labels, numbers))


@dataclass(frozen=True)
class NamedLabels:
    """A Dataset with the names of its classes as its labels."""

    dataset: Any
    names: dict[int, str]
    cause: str  # for errors

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[Any, str]:
        item = self.dataset[row]
        label = np.asarray(item[1] if is_pair(item) else None)
        if label.dtype.kind == "U":
            return item
        if label.size != 1 or label.item() not in self.names:
            raise InputError(f"{self.cause}. Item {row} has no such number as its label. {REMEDY}.")
        return item[0], self.names[label.item()]


def with_named_labels(dataset: Any, cause: str) -> Any:
    """For a Dataset whose `numberings` all have names, and are certain."""
    parts = _parts(dataset)
    if not any(_have_names(numberings(part)) for part in parts):
        return NamedLabels(dataset, _own_numbering(dataset).names, cause)
    named = [with_named_labels(part, cause) for part in parts]
    return Subset(named[0], dataset.indices) if isinstance(dataset, Subset) else ConcatDataset(named)
