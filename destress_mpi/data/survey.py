"""The first pass over raw files: what they hold, and the schema that all sites then share."""

from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import is_sparse
from ..errors import InputError, listing
from ..formats.spelling import class_name, fold, lookalike_notes
from ..options import Earlier, Reading
from . import index_base, suspects
from .index_base import IndexUse
from .labels import LONG, LabelSet, check_conventions
from .readers.base import Block, Description, column_phrase
from .schema import Schema
from .spelling import one_spelling_each


@dataclass
class Survey:
    """Of one site's training rows."""

    source: Description
    categories: dict[str, set[str]]
    labels: LabelSet = field(default_factory=LabelSet)
    counting: suspects.RowNumberFinder = field(default_factory=suspects.RowNumberFinder)
    width: int = 0  # leaving out LIBSVM files, whose width depends on their base
    indices: list[IndexUse] = field(default_factory=list)  # of its LIBSVM files
    test_rows: int = 0

    def add(self, block: Block) -> None:
        assert block.labels is not None
        self.labels.add(block.labels)
        if self.source.numeric and not is_sparse(block.numbers):
            self.counting.add(block.numbers)
        for (name, seen), text in zip(self.categories.items(), block.texts, strict=True):
            seen.update(text)
            seen.discard("")
            if len(seen) > limits.CATEGORIES:
                raise InputError(
                    f"{self.source.path}: {column_phrase(name)} has more than {limits.CATEGORIES:,} different texts, "
                    "which is the limit for one-hot encoding. Leave it out with --drop."
                )


@dataclass(frozen=True)
class Agreement:
    schema: Schema  # without the scaling's numbers, which come later
    bases: dict[str, int]  # of the LIBSVM files
    notes: list[str]


def _check_alike(first: Survey, other: Survey) -> None:
    a, b = first.source, other.source
    if "sparse" in (a.kind, b.kind) and a.kind != b.kind:
        raise InputError(f"one of {a.path} and {b.path} is sparse and one is not. Give all sites one format.")
    if a.label in a.layout and b.label in b.layout and fold(a.label) != fold(b.label) and a.named and b.named:
        shared = {fold(a.label), fold(b.label)} & {*map(fold, a.layout)} & {*map(fold, b.layout)}
        if shared:
            raise InputError(
                f"the sites chose different label columns: {a.label!r} in {a.path}, and {b.label!r} in {b.path}. "
                "Name it with --label."
            )
    for one, two in ((a, b), (b, a)):
        for name in one.text:
            if fold(name) in map(fold, two.numeric):
                raise InputError(
                    f"{column_phrase(name)} holds text in {one.path} but numbers in {two.path}. "
                    "Correct it, or name it in --categorical."
                )
        known = set(map(fold, [*two.numeric, *two.text]))
        if (known or one.text) and (absent := [n for n in [*one.numeric, *one.text] if fold(n) not in known]):
            raise InputError(f"{two.path} lacks the columns {listing(absent)} of {one.path}. Add them, or --drop them.")
    if a.image_shape and b.image_shape and a.image_shape != b.image_shape:
        raise InputError(f"the images of {a.path} and {b.path} were prepared in different shapes. Prepare them alike.")
    if a.kind != "sparse" and first.width != other.width:
        raise InputError(f"{b.path} has {other.width} features, but {a.path} has {first.width}.")


def _categories(surveys: list[Survey], rows: int, merge: bool, notes: list[str]) -> dict[str, list[str]]:
    first, found = surveys[0].source, {}
    sites = [{fold(name): seen for name, seen in survey.categories.items()} for survey in surveys]
    for name in first.text:
        seen, literal = [site[fold(name)] for site in sites], name in first.categorical
        if values := sorted(one_spelling_each(seen, literal) if merge else set().union(*seen)):
            found[name] = values
            notes += [] if literal else suspects.text_notes(first.path, name, values, rows)
            notes += lookalike_notes(column_phrase(name), values)
    return found


def _declared_task(source: Description, labels: LabelSet, notes: list[str]) -> str | None:
    """Regression, for a label that its file declares a quantity and that has more values than a yes and a no."""
    if not source.label_type or not labels.classes(None):
        return None
    declared = f"{source.path} declares the label {source.label_type}"
    if source.label_type == "integer" or len(labels.values) <= 2:
        notes.append(f"{declared}, but its values were taken for classes; --task regression changes that")
        return None
    notes.append(f"{declared}, so it was taken for values to regress on; --task classification changes that")
    return "regression"


def _classes(surveys: list[Survey], reading: Reading, merge: bool, notes: list[str]) -> list[str] | None:
    sites, labels = [survey.labels for survey in surveys], LabelSet.union([survey.labels for survey in surveys])
    if merge and any(isinstance(value, str) for value in labels.values):
        literal = surveys[0].source.label in surveys[0].source.categorical
        kept = set(one_spelling_each([set(map(class_name, site.values)) for site in sites], literal))
        labels.values = {value for value in labels.values if class_name(value) in kept}
    task = reading.task
    if not task and Earlier.TASK_FROM_VALUES not in reading.earlier_reading:
        task = _declared_task(surveys[0].source, labels, notes)
    classes = labels.classes(task)
    if classes and any(isinstance(value, float) and abs(value) >= LONG for value in labels.values):
        notes.append("some labels are floats of 16 digits or more, so classes that differ in the last may have merged")
    notes += check_conventions(sites, task, classes)
    notes += suspects.class_notes(classes, labels.rows) if classes else []
    return classes


def agree(surveys: list[Survey], reading: Reading, decimal: str | None) -> Agreement:
    """The columns, in the first site's order, and the classes."""
    merge = Earlier.SPELLINGS_APART not in reading.earlier_reading
    first, rows = surveys[0].source, sum(survey.labels.rows for survey in surveys)
    for name in set.intersection(*(set(survey.source.absent_drops) for survey in surveys)):
        raise InputError(f"--drop {name}: no site has such a column. {first.path} has {listing(first.layout, 12)}.")
    for survey in surveys:
        _check_alike(surveys[0], survey)
    uses = [use for survey in surveys for use in survey.indices]
    bases, notes = index_base.choose_bases(uses)
    width = max([survey.width for survey in surveys] + [use.end - bases[use.path] for use in uses])
    notes += suspects.id_notes(first.numeric, surveys[0].counting.columns())
    schema = Schema(
        first.kind, width, first.numeric, _categories(surveys, rows, merge, notes), first.layout, first.label,
        _classes(surveys, reading, merge, notes), bases.get(first.path, 1), reading.missing,
        reading.scale or first.scaling or ("max" if first.kind in ("image", "sparse") else "standard"),
        decimal=decimal or first.decimal, units=first.units, missing_values=list(reading.missing_value),
    )  # fmt: skip
    if first.path in bases:
        schema.index_shares = uses[0].shares(bases[first.path])
    if first.image_shape:
        schema.image_shape = np.array(first.image_shape)
    if not schema.features:
        hint = ""
        if first.guessed_delimiter and len(first.layout) == 1:
            hint = " If it has more columns, give --delimiter."
        raise InputError(f"{first.path} has no feature besides the label.{hint}")
    if schema.kind != "sparse" and schema.features > limits.COLUMNS:
        raise InputError(f"{first.path} makes {schema.features:,} columns; the limit is {limits.COLUMNS:,}.")
    return Agreement(schema, bases, notes)
