"""What a site tells the others of its rows: what they need for one schema, under its name and with no path.

Each form is built from the fields that may leave, so a new field stays at the site until it is named here.
"""

from dataclasses import replace

from ..errors import InputError
from .checks import suspects
from .checks.suspects import RowNumberFinder
from .labels import FEW_CLASSES, LabelSet, check_numbers
from .profile import SiteProfile
from .readers.base import Description, column_phrase

SOME_VALUES = {0.25, 0.5, 0.75}  # stand in for labels that can be no classes
OF_THE_FORM = ("kind", "raw_indices", "scaling", "has_columns", "named", "decimal", "guessed_delimiter", "splits")
OF_THE_COLUMNS = ("layout", "numeric", "text", "categorical", "absent_drops", "subject", "row_weight", "units")
TOLD_FIELDS = (*OF_THE_FORM, *OF_THE_COLUMNS, "label_type", "image_shapes", "image_shape")


def told_description(own: Description, site: str, has_label_file: bool = False) -> Description:
    if own.has_header_like_data:
        raise InputError(
            f"{own.path}: the row that --header takes for the columns' names looks like data, and the other sites "
            "would get it. Leave out --header, or give the columns words for names."
        )
    label = "a file of labels" if has_label_file else own.label
    return Description(site, label=label, **{name: getattr(own, name) for name in TOLD_FIELDS})


def told_labels(own: LabelSet, task: str | None, name: str) -> LabelSet:
    """Classes must be listed, but values to regress on need not. `name` is for the site's own error."""
    check_numbers({name: own}, task)
    has_fractions = len(own.values) > 2 and any(isinstance(value, float) and value % 1 for value in own.values)
    are_values = task == "regression" or own.outputs or (has_fractions and not task)
    if are_values and own.values:
        return replace(own, values=set(SOME_VALUES))
    doubt = None if task else _doubt_of_labels(own)
    if doubt:
        raise InputError(
            f"{name}: {doubt}. The other sites would get all {len(own.values):,} different labels. Check that they are "
            "the right ones; all sites then give --task classification, or --task regression, which lists none."
        )
    return own


def told_profile(own: SiteProfile, site: str, task: str | None, has_label_file: bool) -> SiteProfile:
    source = own.source
    for column, values in own.categories.items():
        doubt = None if column in source.categorical else _doubt_of_texts(source.path, column, values, own.labels.rows)
        if doubt:
            raise InputError(
                f"{source.path}: {doubt}. The other sites would get all {len(values):,} different cells of "
                f"{column_phrase(column)}. If they may, all sites name it in --categorical."
            )
    finder = own.row_numbers
    return SiteProfile(
        source=told_description(source, site, has_label_file),
        categories=own.categories,
        labels=told_labels(own.labels, task, source.path),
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


def _doubt_of_texts(path: str, column: str, values: set[str], rows: int) -> str | None:
    """Why these texts may be names, dates or measurements, which need consent to leave."""
    for note in suspects.text_notes(path, column, values, rows) if values else ():
        return note
    if len(values) > FEW_CLASSES:
        return f"{column_phrase(column)} has so many different texts that they may be names; if so, --drop it"
    return None


def _doubt_of_labels(labels: LabelSet) -> str | None:
    """Likewise."""
    has_texts = any(isinstance(value, str) for value in labels.values)
    are_many = len(labels.values) > FEW_CLASSES
    are_rare = suspects.hardly_repeat(labels.values, labels.rows)
    if has_texts and (are_many or are_rare):
        return "the labels may be names"
    return "the labels may be IDs or amounts" if are_many and are_rare else None
