"""Deciding whether labels are classes or values, and turning them into class indices.

An array of labels holds floats, or else objects: texts, or numbers of which some are too long for a float.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, listing
from ..formats.spelling import class_name
from .spelling import Vocabulary

FEW_CLASSES = 20
LONG = 2**53  # from here on, two whole numbers can round to one float


def is_text(labels: Array) -> bool:
    return labels.dtype == object and any(isinstance(label, str) for label in labels.flat)


def is_absent(labels: Array) -> Array:
    """For each row, whether it lacks a label."""
    if is_text(labels):
        return np.asarray(labels == "")
    absent = ~np.isfinite(labels.astype(float, copy=False))
    return np.asarray(absent.any(axis=tuple(range(1, absent.ndim))))


def as_labels(values: Array) -> Array:
    """An array of numbers or of texts, in the form that labels have."""
    if values.dtype.kind == "U":
        return values.astype(object)
    floats = values.astype(float)
    if values.dtype.kind in "iuO" and values.ndim and values.size == len(values):
        return with_all_digits(floats.ravel(), values.ravel().item).reshape(values.shape)
    return floats


def with_all_digits(labels: Array, written: Callable[[int], object]) -> Array:
    """Put back the digits that floats lost. `written` gives a row's label as the file has it."""
    long_rows = np.flatnonzero(np.isfinite(labels) & (np.abs(labels) >= LONG))
    if not len(long_rows):
        return labels
    exact = labels.astype(object)
    for row in long_rows.tolist():
        exact[row] = _whole_number(str(written(row)).strip(), exact[row])
    return exact


def _whole_number(text: str, near: float) -> float:
    """The integer that the text spells, perhaps in groups of thousands or with a zero fraction; or else `near`."""
    for whole in (text, re.sub(r"[.,]0*$", "", text)):
        digits = re.sub(r"[\s.,'\u2019]", "", whole)
        if re.fullmatch(r"[-+]?\d+", digits) and float(digits) == near:
            return int(digits)
    return near


def rounded(labels: Array) -> Array:
    """Numbers as floats, whatever digits that loses. Texts stay."""
    if labels.dtype != object or is_text(labels):
        return labels
    return labels.astype(float)


def class_values(classes: list[str]) -> Array:
    """The classes as numbers if all of them spell one, else as text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", name) and abs(int(name)) < 2**63 for name in classes):
        return np.array([int(name) for name in classes])
    try:
        numbers = np.array(classes, float)
    except ValueError:
        return np.array(classes)
    if not np.isfinite(numbers).all() or [class_name(number) for number in numbers] != classes:
        return np.array(classes)
    return numbers


@dataclass
class LabelSet:
    """The distinct labels seen so far, up to one more than the limit on classes."""

    values: set[float | str] = field(default_factory=set)
    rows: int = 0
    outputs: tuple[int, ...] = ()  # the shape of one row's labels

    def add(self, labels: Array) -> "LabelSet":
        self.rows, self.outputs = self.rows + len(labels), labels.shape[1:]
        if len(self.values) <= limits.CLASSES and labels.dtype == object:
            self.values.update(labels)
        elif len(self.values) <= limits.CLASSES:
            distinct, _ = np.unique(labels, return_counts=True)  # the plain call makes every rank import numpy.ma
            self.values.update(distinct[: limits.CLASSES + 1].tolist())
        return self

    @classmethod
    def union(cls, parts: Iterable["LabelSet"]) -> "LabelSet":
        parts = list(parts)
        return cls(set().union(*(part.values for part in parts)), sum(part.rows for part in parts), parts[0].outputs)

    def classes(self, task: str | None) -> list[str] | None:
        """The sorted class names, or None if the labels are values to regress on.

        Left to itself, this takes for classes: text, any two values, and whole numbers that repeat or leave no gap.
        """
        numbers = sorted(value for value in self.values if not isinstance(value, str))
        texts = sorted(value for value in self.values if isinstance(value, str))
        task = "regression" if self.outputs else task
        if task == "regression" and texts:
            raise InputError(f"regression needs numbers as labels, but they include {listing(map(repr, texts), 3)}.")
        few = len(numbers) <= min(limits.CLASSES, max(FEW_CLASSES, self.rows / 10))
        whole = len(numbers) <= 2 or all(float(number).is_integer() for number in numbers)
        scattered = len(numbers) > max(2, 0.75 * self.rows) and numbers[-1] - numbers[0] >= len(numbers)
        if task == "regression" or not (task or texts or (few and whole and not scattered)):
            return None
        if len(self.values) > limits.CLASSES:
            raise InputError(
                f"the labels have more than {limits.CLASSES:,} classes, which is the limit. "
                f"Check the label column{', or use --task regression' * (not texts)}."
            )
        return list(dict.fromkeys(map(class_name, [*numbers, *texts])))


def class_vocabulary(classes: list[str]) -> Vocabulary:
    known = Vocabulary(classes)
    for negative, other in (("0", "-1"), ("-1", "0")):  # the two conventions for binary labels
        if classes == [negative, "1"]:
            known.allow(other, 0)
    return known


def to_indices(labels: Array, known: Vocabulary, source: str) -> Array:
    if labels.dtype == object:
        found = known.positions(labels if is_text(labels) else list(map(class_name, labels)))
    else:
        distinct, inverse = np.unique(labels, return_inverse=True)
        found = known.positions([class_name(label) for label in distinct.tolist()])[inverse]
    for at in np.flatnonzero(found < 0)[:1]:
        raise InputError(
            f"{source} has the label {class_name(labels[at])!r}, but the training rows have only "
            f"{listing(known.values)}. Give both the same labels."
        )
    return found


def check_conventions(sites: list[LabelSet], task: str | None, classes: list[str] | None) -> list[str]:
    """Sites may lack classes, but may also have their own codes for them. Returns notes."""
    kinds = list(dict.fromkeys(frozenset(site.values) for site in sites))
    if not classes or len(kinds) == 1 or max(map(len, kinds)) >= len(classes):
        return []
    if not task and classes == ["-1", "0", "1"] and not any({-1, 0} <= kind for kind in kinds):
        raise InputError(
            "some sites have the label -1 and others the label 0, and none has both. If they are one class, "
            "relabel it; if there are three classes, add --task classification."
        )
    shown = listing((f"{{{listing(sorted(map(class_name, kind)), 4)}}}" for kind in kinds), 4)
    if not task and {frozenset(map(type, kind)) for kind in kinds} >= {frozenset([str]), frozenset([float])}:
        raise InputError(
            f"some sites' labels are words and others' are numbers: {shown}. If they mean the same, relabel them; "
            f"if there are {len(classes)} classes, add --task classification."
        )
    return [f"no site has all {len(classes)} classes; check that they code them alike: {shown}"]
