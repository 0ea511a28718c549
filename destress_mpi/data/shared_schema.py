"""From the profiles of all sites to the schema that they share. Every rank works out the same one."""

from dataclasses import dataclass

import numpy as np

from .. import limits
from ..errors import InputError, listing
from ..formats.spelling import class_name, fold, lookalike_notes
from ..options import Earlier, Reading, flag
from . import index_base
from .checks import suspects
from .checks.words import notes_on_words
from .class_names import ClassNames
from .labels import LONG, LabelSet, check_conventions, check_numbers
from .profile import SiteProfile
from .readers.base import Description, column_phrase
from .scaling import default_scaling
from .schema import Schema
from .vocabulary import one_spelling_each


@dataclass(frozen=True)
class SharedSchema:
    """How every site is to encode its rows."""

    schema: Schema  # without the scaling's numbers, which come later, unless it `is_fitted`
    index_bases: dict[str, int]  # of the LIBSVM files, by their paths
    notes: list[str]
    class_names: ClassNames
    is_fitted: bool


def _check_dropped_columns_exist(profiles: list[SiteProfile]) -> None:
    """A column of --drop may be absent at some sites. If all lack it, its name is probably misspelt."""
    absent_everywhere = set.intersection(*(set(profile.source.absent_drops) for profile in profiles))
    if absent_everywhere:
        name = absent_everywhere.pop()
        first = profiles[0].source
        raise InputError(f"--drop {name}: no site has such a column. {first.path} has {listing(first.layout, 12)}.")


def _check_same_label(one: Description, other: Description) -> None:
    """Sites may name their labels differently, but not so that one's label is another of the other's columns."""
    if not (one.named and other.named and one.label in one.layout and other.label in other.layout):
        return
    labels = {fold(one.label), fold(other.label)}
    common_columns = set(map(fold, one.layout)) & set(map(fold, other.layout))
    if len(labels) == 2 and labels & common_columns:
        raise InputError(
            f"the sites chose different label columns: {one.label!r} in {one.path}, "
            f"and {other.label!r} in {other.path}. Name it with --label."
        )


def _check_has_columns_of(one: Description, other: Description) -> None:
    """Refuse a feature column of `one` that `other` lacks, or has as numbers where `one` has text."""
    other_numeric = set(map(fold, other.numeric))
    for name in one.text:
        if fold(name) in other_numeric:
            raise InputError(
                f"{column_phrase(name)} holds text in {one.path} but numbers in {other.path}. "
                "Correct it, or name it in --categorical."
            )
    other_columns = other_numeric | set(map(fold, other.text))
    if not other_columns and not one.text:  # A plain matrix can stand for a table of numbers.
        return
    absent = [name for name in [*one.numeric, *one.text] if fold(name) not in other_columns]
    if absent:
        raise InputError(f"{other.path} lacks the columns {listing(absent)} of {one.path}. Add them, or --drop them.")


def _check_alike(first_site: SiteProfile, other_site: SiteProfile) -> None:
    first = first_site.source
    other = other_site.source
    if (first.kind == "sparse") != (other.kind == "sparse"):
        raise InputError(f"one of {first.path} and {other.path} is sparse and one is not. Give all sites one format.")
    _check_same_label(first, other)
    for name in ("subject", "row_weight"):
        if bool(getattr(first, name)) != bool(getattr(other, name)):
            raise InputError(f"only one of {first.path} and {other.path} was prepared with {flag(name)}. Do all alike.")
    _check_has_columns_of(first, other)
    _check_has_columns_of(other, first)
    if first.image_shape and other.image_shape and first.image_shape != other.image_shape:
        raise InputError(
            f"the images of {first.path} and {other.path} were prepared in different shapes. Prepare them alike."
        )
    if first.kind != "sparse":
        _check_width(first_site, other_site)


def _check_width(first: SiteProfile, other: SiteProfile) -> None:
    if first.width != other.width:
        raise InputError(f"{other.source.path} has {other.width} features, but {first.source.path} has {first.width}.")


def _merges_spellings(reading: Reading) -> bool:
    return Earlier.SPELLINGS_APART not in reading.earlier_reading


def _categories(profiles: list[SiteProfile], reading: Reading, notes: list[str]) -> dict[str, list[str]]:
    """The sorted values of each text column, over all sites. A column that has none is left out."""
    first = profiles[0].source
    rows = sum(profile.labels.rows for profile in profiles)
    sites = [{fold(name): values for name, values in profile.categories.items()} for profile in profiles]
    paths = [profile.source.path for profile in profiles]
    categories = {}
    for name in first.text:
        site_values = [site[fold(name)] for site in sites]
        declared = name in first.categorical
        if _merges_spellings(reading):
            values = sorted(one_spelling_each(site_values, strict=declared))
        else:
            values = sorted(set().union(*site_values))
        if not values:
            continue
        categories[name] = values
        if not declared:
            notes += suspects.text_notes(listing(paths, 3), name, values, rows)
        notes += lookalike_notes(column_phrase(name), values)
        notes += notes_on_words(name, profiles, site_values)
    return categories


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


def _classes(profiles: list[SiteProfile], reading: Reading, notes: list[str]) -> list[str] | None:
    """The classes over all sites, or None if the labels are values to regress on."""
    first = profiles[0].source
    sites = {profile.source.path: profile.labels for profile in profiles}
    labels = LabelSet.union(list(sites.values()))
    if _merges_spellings(reading) and any(isinstance(value, str) for value in labels.values):
        site_names = [set(map(class_name, site.values)) for site in sites.values()]
        kept = set(one_spelling_each(site_names, strict=first.label in first.categorical))
        labels.values = {value for value in labels.values if class_name(value) in kept}

    task = reading.settled_task
    if not task and Earlier.TASK_FROM_VALUES not in reading.earlier_reading:
        task = _declared_task(first, labels, notes)
    check_numbers(sites, task)
    classes = labels.classes(task)
    if not classes:
        return classes

    if any(isinstance(value, float) and abs(value) >= LONG for value in labels.values):
        notes.append("some labels are floats of 16 digits or more, so classes that differ in the last may have merged")
    notes += check_conventions(sites, task, classes)
    notes += suspects.class_notes(classes, labels.rows)
    return classes


def _check_feature_count(schema: Schema, source: Description) -> None:
    if not schema.features:
        hint = ""
        if source.guessed_delimiter and len(source.layout) == 1:
            hint = " If it has more columns, give --delimiter."
        raise InputError(f"{source.path} has no feature besides the label.{hint}")
    if schema.kind != "sparse" and schema.features > limits.COLUMNS:
        raise InputError(f"{source.path} makes {schema.features:,} columns; the limit is {limits.COLUMNS:,}.")


def _schema_of_features(profiles: list[SiteProfile], reading: Reading) -> Schema:
    first = profiles[0]
    for profile in profiles:
        _check_width(first, profile)
    kind = "sparse" if any(profile.source.kind == "sparse" for profile in profiles) else "matrix"
    return Schema(kind, first.width, missing=reading.missing, scaling=reading.scale or default_scaling(kind))


def share_schema(
    profiles: list[SiteProfile], reading: Reading, decimal: str | None, settled: Schema | None
) -> SharedSchema:
    """`decimal` is the mark that the files share, if any. A `settled` schema takes the place of a new one."""
    bases, notes = index_base.choose_bases([use for profile in profiles for use in profile.index_uses])
    if settled:
        schema = settled
        notes = []
    elif profiles[0].are_features:
        schema = _schema_of_features(profiles, reading)
    else:
        schema = _schema_of_columns(profiles, reading, decimal, bases, notes)
    class_names = ClassNames.of(
        [named for profile in profiles for named in profile.class_names],
        [named for profile in profiles for named in profile.test_class_names],
    )
    return SharedSchema(schema, bases, notes, class_names, is_fitted=bool(settled))


def _schema_of_columns(
    profiles: list[SiteProfile], reading: Reading, decimal: str | None, bases: dict[str, int], notes: list[str]
) -> Schema:
    """The columns, in the first site's order, and the classes."""
    first_site = profiles[0]
    first = first_site.source
    _check_dropped_columns_exist(profiles)
    for profile in profiles:
        _check_alike(first_site, profile)

    index_uses = [use for profile in profiles for use in profile.index_uses]
    widths = [profile.width for profile in profiles]
    widths += [use.end - bases[use.path] for use in index_uses]

    notes += suspects.id_notes(first.numeric, first_site.row_numbers.columns())
    categories = _categories(profiles, reading, notes)
    classes = _classes(profiles, reading, notes)
    schema = Schema(
        kind=first.kind,
        width=max(widths),
        numeric=first.numeric,
        categories=categories,
        layout=first.layout,
        label=first.label,
        classes=classes,
        missing=reading.missing,
        scaling=reading.scale or first.scaling or default_scaling(first.kind),  # A prepared file keeps its own.
        decimal=decimal or first.decimal,
        units=first.units,
        missing_values=list(reading.missing_value),
        subject=first.subject,
        row_weight=first.row_weight,
        splits=list(dict.fromkeys(split for profile in profiles for split in profile.source.splits)),
    )
    if first.path in bases:
        schema.index_base = bases[first.path]
        schema.index_shares = index_uses[0].shares(schema.index_base)
    if first.image_shape:
        schema.image_shape = np.array(first.image_shape)
    _check_feature_count(schema, first)
    return schema
