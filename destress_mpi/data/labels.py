"""Deciding whether labels are classes or values, and turning them into class indices.

An array of labels holds floats, or else objects: texts, or numbers of which some are too long for a float.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, listing
from ..formats.spelling import class_name
from .vocabulary import NOT_FOUND, Vocabulary

# Without --task, these decide whether whole numbers are classes. Looser ones would take counts and prices for classes.
FEW_CLASSES = 20  # so many are plausible, however few the rows
ROWS_PER_CLASS = 10  # more classes than that need this many rows each, on average
MOSTLY_DISTINCT = 0.75  # with more distinct labels for each row, they are classes only if they leave no gap

LONG = 2**53  # from here on, two whole numbers can round to one float


def is_text(labels: Array) -> bool:
    """Whether the labels are texts, as against numbers."""
    return labels.dtype == object and any(isinstance(label, str) for label in labels.flat)


def is_gap(value: object) -> bool:
    """Whether it is None, NaN or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA refuses to be true or false.
        return True


def is_absent(labels: Array) -> Array:
    """For each row, whether it lacks a label."""
    if is_text(labels):
        return np.asarray(labels == "")
    absent = ~np.isfinite(labels.astype(float, copy=False))
    output_axes = tuple(range(1, absent.ndim))
    return np.asarray(absent.any(axis=output_axes))


def as_labels(values: Array) -> Array:
    """An array of numbers or of texts, in the form that labels have."""
    if values.dtype.kind == "U":
        return values.astype(object)
    floats = values.astype(float)
    may_be_long = values.dtype.kind in "iuO"
    one_for_each_row = values.ndim > 0 and values.size == len(values)  # Only then can they be classes.
    if may_be_long and one_for_each_row:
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


def _is_int64(name: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", name)) and abs(int(name)) < 2**63


def class_values(classes: list[str]) -> Array:
    """The classes as numbers if all of them spell one, else as text."""
    if all(_is_int64(name) for name in classes):
        return np.array([int(name) for name in classes])
    try:
        numbers = np.array(classes, float)
    except ValueError:
        return np.array(classes)
    # Texts such as "007" and "nan" convert as well, but would not come back as they were.
    if np.isfinite(numbers).all() and [class_name(number) for number in numbers] == classes:
        return numbers
    return np.array(classes)


def _look_like_classes(numbers: list[float], rows: int) -> bool:
    """Whether these sorted, distinct labels are any two values, or a few whole numbers that repeat or leave no gap."""
    if len(numbers) <= 2:
        return True
    if len(numbers) > min(limits.CLASSES, max(FEW_CLASSES, rows / ROWS_PER_CLASS)):
        return False
    if not all(float(number).is_integer() for number in numbers):
        return False
    repeat = len(numbers) <= MOSTLY_DISTINCT * rows
    consecutive = numbers[-1] - numbers[0] < len(numbers)
    return repeat or consecutive


@dataclass
class LabelSet:
    """The distinct labels seen so far, up to one more than the limit on classes."""

    values: set[int | float | str] = field(default_factory=set)
    rows: int = 0
    outputs: tuple[int, ...] = ()  # the shape of one row's labels

    def add(self, labels: Array) -> "LabelSet":
        """Take in more rows' labels, and return this set."""
        self.rows += len(labels)
        self.outputs = labels.shape[1:]
        if len(self.values) > limits.CLASSES:
            return self
        if labels.dtype == object:
            self.values.update(labels)
        else:
            distinct, _ = np.unique(labels, return_counts=True)  # The plain call makes every rank import numpy.ma.
            self.values.update(distinct[: limits.CLASSES + 1].tolist())
        return self

    @classmethod
    def union(cls, parts: Sequence["LabelSet"]) -> "LabelSet":
        values = set().union(*(part.values for part in parts))
        return cls(values, rows=sum(part.rows for part in parts), outputs=parts[0].outputs)

    def classes(self, task: str | None) -> list[str] | None:
        """The sorted class names, or None if the labels are values to regress on. With no task, the labels decide."""
        numbers = sorted(value for value in self.values if not isinstance(value, str))
        texts = sorted(value for value in self.values if isinstance(value, str))
        if task == "regression" or self.outputs:
            if texts:
                shown = listing(map(repr, texts), 3)
                raise InputError(f"regression needs numbers as labels, but they include {shown}.")
            return None
        if not task and not texts and not _look_like_classes(numbers, self.rows):
            return None
        if len(self.values) > limits.CLASSES:
            alternative = "" if texts else ", or use --task regression"
            raise InputError(
                f"the labels have more than {limits.CLASSES:,} classes, which is the limit. "
                f"Check the label column{alternative}."
            )
        return list(dict.fromkeys(map(class_name, [*numbers, *texts])))


def class_vocabulary(classes: list[str]) -> Vocabulary:
    """Binary labels have two conventions, 0 and 1 or -1 and 1, and classes of either accept the other."""
    vocabulary = Vocabulary(classes)
    if classes == ["0", "1"]:
        vocabulary.allow("-1", position=0)
    elif classes == ["-1", "1"]:
        vocabulary.allow("0", position=0)
    return vocabulary


def class_positions(labels: Array, classes: Vocabulary) -> Array:
    """Each label's position among the classes, or NOT_FOUND."""
    if is_text(labels):
        return classes.positions(labels)
    if labels.dtype == object:
        return classes.positions([class_name(label) for label in labels])
    distinct, inverse = np.unique(labels, return_inverse=True)
    return classes.positions([class_name(label) for label in distinct.tolist()])[inverse]


def to_indices(labels: Array, classes: Vocabulary, source: str) -> Array:
    """Each label's position among the classes. `source` is named if a label is none of them."""
    indices = class_positions(labels, classes)
    unknown = labels[indices == NOT_FOUND]
    if len(unknown):
        remedy = "Give both the same labels."
        if len(classes.values) > 2 and class_values(classes.values).dtype.kind != "U":
            remedy = "If they are counts or amounts, add --task regression. If not, give both the same labels."
        raise InputError(
            f"{source} has the label {class_name(unknown[0])!r}, but the training rows have only "
            f"{listing(classes.values)}. {remedy}"
        )
    return indices


def check_numbers(sites: Mapping[str, LabelSet], task: str | None) -> None:
    """Refuse the first site that has texts to regress on."""
    for name, site in sites.items():
        texts = sorted(value for value in site.values if isinstance(value, str))
        if texts and task == "regression":
            raise InputError(
                f"regression needs numbers as labels, but those of {name} include {listing(map(repr, texts), 3)}."
            )


def check_conventions(sites: Mapping[str, LabelSet], task: str | None, classes: list[str] | None) -> list[str]:
    """Sites may lack classes, but may also have their own codes for them. Refuses the likely cases; returns notes."""
    users: dict[frozenset[float | str], list[str]] = defaultdict(list)
    for name, site in sites.items():
        users[frozenset(site.values)].append(name)
    if not classes or len(users) == 1:
        return []
    if any(len(labels) >= len(classes) for labels in users):
        return []

    def described(labels: frozenset[float | str]) -> str:
        return f"{{{listing(sorted(map(class_name, labels)), 4)}}} at {listing(users[labels], 2)}"

    shown = listing(map(described, sorted(users, key=lambda labels: len(users[labels]))), 4)
    if not task and classes == ["-1", "0", "1"] and not any({-1, 0} <= labels for labels in users):
        raise InputError(
            f"some sites have the label -1 and others the label 0, and none has both: {shown}. If they are one class, "
            "relabel it; if there are three classes, add --task classification."
        )
    types = [set(map(type, labels)) for labels in users]
    if not task and {str} in types and {float} in types:
        raise InputError(
            f"some sites' labels are words and others' are numbers: {shown}. If they mean the same, relabel them; "
            f"if there are {len(classes)} classes, add --task classification."
        )
    return [f"no site has all {len(classes)} classes; check that they code them alike: {shown}"]
