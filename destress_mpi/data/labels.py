"""Deciding whether labels are classes or values, and turning them into class indices."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, listing

FEW_CLASSES = 20


def class_name(label: object) -> str:
    """One spelling for each label, so that 1, 1.0 and +1 are the same class."""
    if isinstance(label, str):
        return label
    number = float(label)  # type: ignore[arg-type]
    return str(int(number)) if number.is_integer() else repr(number)


def class_values(classes: list[str]) -> Array:
    """The classes as numbers if all of them spell one, else as text."""
    try:
        numbers = np.array(classes, float)
    except ValueError:
        return np.array(classes)
    if not np.isfinite(numbers).all() or [class_name(number) for number in numbers] != classes:
        return np.array(classes)
    return numbers.astype(int) if (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**62 else numbers


@dataclass
class LabelSet:
    """The distinct labels seen so far, up to one more than the limit on classes."""

    values: set[float | str] = field(default_factory=set)
    rows: int = 0

    def add(self, labels: Array) -> "LabelSet":
        self.rows += len(labels)
        if len(self.values) <= limits.CLASSES:
            distinct, _ = np.unique(labels, return_counts=True)  # the plain call makes every rank import numpy.ma
            self.values.update(distinct[: limits.CLASSES + 1].tolist())
        return self

    @classmethod
    def union(cls, parts: Iterable["LabelSet"]) -> "LabelSet":
        parts = list(parts)
        return cls(set().union(*(part.values for part in parts)), sum(part.rows for part in parts))

    def classes(self, task: str | None) -> list[str] | None:
        """The sorted class names, or None if the labels are values to regress on.

        Left to itself, this takes for classes: text, any two values, and whole numbers that repeat.
        """
        numbers = sorted(value for value in self.values if not isinstance(value, str))
        texts = sorted(value for value in self.values if isinstance(value, str))
        if task == "regression" and texts:
            raise InputError(f"regression needs numbers as labels, but they include {listing(map(repr, texts), 3)}.")
        few = len(numbers) <= min(limits.CLASSES, max(FEW_CLASSES, self.rows / 10))
        whole = len(numbers) <= 2 or all(float(number).is_integer() for number in numbers)
        if task == "regression" or not (task or texts or (few and whole)):
            return None
        if len(self.values) > limits.CLASSES:
            raise InputError(
                f"the labels have more than {limits.CLASSES:,} classes, which is the limit. "
                "Check the label column, or use --task regression."
            )
        return list(dict.fromkeys(map(class_name, [*numbers, *texts])))


def to_indices(labels: Array, classes: list[str], source: str) -> Array:
    index = {name: position for position, name in enumerate(classes)}
    for negative, other in (("0", "-1"), ("-1", "0")):  # the two conventions for binary labels
        if classes == [negative, "1"]:
            index[other] = 0
    distinct, inverse = np.unique(labels, return_inverse=True)
    names = [class_name(label) for label in distinct.tolist()]
    if unknown := [name for name in names if name not in index]:
        raise InputError(
            f"{source} has the label {unknown[0]!r}, but the training rows have only {listing(classes)}. "
            "Correct it, or remove those rows."
        )
    return np.array([index[name] for name in names], np.intp)[inverse]


def check_conventions(sites: list[LabelSet], task: str | None) -> None:
    """Sites with -1/+1 beside sites with 0/1 could mean two classes or three."""
    mixed = LabelSet.union(sites).values == {-1, 0, 1} and not any({-1, 0} <= site.values for site in sites)
    if mixed and not task:
        raise InputError(
            "some sites have the label -1 and others the label 0, and none has both. If they are one class, "
            "relabel it; if there are three classes, add --task classification."
        )
