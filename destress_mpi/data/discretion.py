"""What a site tells the others of its rows: what they need for one schema, under its name and with no path.

A description and a profile are built from the fields that may leave, so a new one stays until it is named here.
What may be a name, a note or a row leaves only with the user's consent.
"""

import re
from dataclasses import replace

import numpy as np

from ..errors import InputError, listing
from ..formats.spelling import fold
from ..options import Reading
from .checks import suspects
from .checks.suspects import RowNumberFinder
from .labels import LabelSet, check_numbers
from .profile import SiteProfile
from .readers.base import Description, column_phrase
from .schema import list_name

SOME_VALUES = {0.25, 0.5, 0.75}  # stand in for labels that can be no classes
MOST_VALUES = 20  # of a column's texts or of the labels; more may be names or IDs
MOST_SINGLE_TEXTS = 3  # that only one row has; more may be free notes
FEWEST_IN_ORDER = 5  # numbers, whose order shows that they name columns, as wavelengths do
YEARS = range(1900, 2101)
OF_THE_FORM = ("kind", "raw_indices", "scaling", "has_columns", "named", "decimal", "guessed_delimiter", "splits")
OF_THE_COLUMNS = ("numeric", "text", "categorical", "absent_drops", "subject", "row_weight", "units")
TOLD_FIELDS = (*OF_THE_FORM, *OF_THE_COLUMNS, "label_type", "image_shapes", "image_shape")
_MEASUREMENT = re.compile(r"[\W_]*\d[\W\d_]*")  # digits, and no letter


def told_description(own: Description, site: str, reading: Reading) -> Description:
    """Of a column that is not used, it has the name only if an option gives that."""
    in_options = {fold(part) for name in reading.named_columns for part in (name, *name.split(","))}
    used = {*own.numeric, *map(list_name, own.numeric), *own.text, own.label, own.subject, own.row_weight}
    layout = [
        name if name in used or fold(name) in in_options else f"column {number}"
        for number, name in enumerate(own.layout, 1)
    ]
    _check_is_no_row(own.path, layout)
    label = "a file of labels" if reading.labels else own.label
    return Description(site, label=label, layout=layout, **{name: getattr(own, name) for name in TOLD_FIELDS})


def _are_listed(own: LabelSet, task: str | None) -> bool:
    """Classes must be, but values to regress on need not."""
    has_fractions = len(own.values) > 2 and any(isinstance(value, float) and value % 1 for value in own.values)
    return not (task == "regression" or own.outputs or (has_fractions and not task))


def told_labels(own: LabelSet, task: str | None, name: str) -> LabelSet:
    """Of the training rows. `name` is for the site's own error."""
    check_numbers({name: own}, task)
    if own.values and not _are_listed(own, task):
        return LabelSet(set(SOME_VALUES), own.rows, own.outputs)
    if not task:
        _check_are_classes(own, name)
    return LabelSet(own.values, own.rows, own.outputs)


def told_profile(own: SiteProfile, site: str, reading: Reading) -> SiteProfile:
    source = own.source
    for column, values in own.categories.items():
        doubt = _doubt_of_texts(own, column)
        if doubt:
            raise InputError(
                f"{source.path}: {doubt}. The other sites would get all {len(values):,} different cells of "
                f"{column_phrase(column)}. If they may, all sites name it in --categorical."
            )
    finder = own.row_numbers
    return SiteProfile(
        source=told_description(source, site, reading),
        categories=own.categories,
        labels=told_labels(own.labels, reading.settled_task, reading.labels or source.path),
        row_numbers=RowNumberFinder(dict.fromkeys(finder.columns(), (1, finder.rows)), finder.rows),
        width=own.width,
        index_uses=[replace(use, path=name) for use, name in zip(own.index_uses, file_names(site), strict=False)],
        test_rows=own.test_rows,
        class_names=own.class_names,
        test_class_names=own.test_class_names,
        are_features=own.are_features,
    )


def file_names(site: str) -> list[str]:
    """For its training file and its test file."""
    return [site, f"the test file of {site}"]


def _check_is_no_row(path: str, names: list[str]) -> None:
    """A table without a header may have had its first row taken for one."""
    doubtful = [name for name in names if _MEASUREMENT.fullmatch(name)]
    if doubtful and not _are_on_a_scale(doubtful):
        raise InputError(
            f"{path}: the columns' names {listing(doubtful, 4)} look like a row's values, and the other sites would "
            "get them. If they are a row, read it as one, as with --no-header. If not, put a letter into each."
        )


def _are_on_a_scale(names: list[str]) -> bool:
    """As years, wavelengths and the numbers that pandas gives to columns are."""
    try:
        numbers = np.array(names, float)
    except ValueError:
        return False
    steps = np.diff(numbers)
    is_in_order = (steps > 0).all() or (steps < 0).all()
    are_counted = np.array_equal(numbers, np.arange(len(numbers))) or np.isin(numbers, YEARS).all()
    return bool(are_counted or (is_in_order and len(numbers) >= FEWEST_IN_ORDER))


def _doubt_of_texts(own: SiteProfile, column: str) -> str | None:
    """Why this column's texts may be names, notes, dates or measurements."""
    values = own.categories[column]
    if not values or column in own.source.categorical:
        return None
    notes = suspects.text_notes(own.source.path, column, values, own.labels.rows)
    if notes:
        return notes[0]
    if len(values) > MOST_VALUES:
        return f"{column_phrase(column)} has so many different texts that they may be names; if so, --drop it"
    single = values - own.repeated.get(column, set())
    if len(single) > MOST_SINGLE_TEXTS:
        return f"{column_phrase(column)} has {len(single)} texts that occur only once; if they are notes, --drop it"
    return None


def _check_are_classes(labels: LabelSet, name: str) -> None:
    has_texts = any(isinstance(value, str) for value in labels.values)
    are_many = len(labels.values) > MOST_VALUES
    are_rare = suspects.hardly_repeat(labels.values, labels.rows)
    warning = f"the other sites would get all {len(labels.values):,} different labels"
    if has_texts and (are_many or are_rare):
        raise InputError(
            f"{name}: the labels may be names, and {warning}. If they are classes, all sites give "
            "--task classification."
        )
    if are_many and are_rare:
        raise InputError(
            f"{name}: the labels may be IDs, and {warning}. If they are amounts, all sites give --task regression, "
            "which sends none; if they are classes, --task classification."
        )
