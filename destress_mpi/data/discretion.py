"""What a site tells the others of its rows: what they need for one schema, under its name and with no path."""

from dataclasses import replace

from ..errors import InputError
from .checks import suspects
from .checks.suspects import RowNumberFinder
from .labels import LabelSet, check_numbers
from .profile import SiteProfile
from .readers.base import Description, column_phrase

SOME_VALUES = {0.25, 0.5, 0.75}  # stand in for labels that can be no classes


def told_description(own: Description, site: str, has_label_file: bool = False) -> Description:
    label = "a file of labels" if has_label_file else own.label
    return replace(own, path=site, label=label, notes=[], advice="", gap_causes={})


def told_labels(own: LabelSet, task: str | None, name: str) -> LabelSet:
    """Classes must be listed, but values to regress on need not. `name` is for the site's own error."""
    check_numbers({name: own}, task)
    has_fractions = len(own.values) > 2 and any(isinstance(value, float) and value % 1 for value in own.values)
    are_values = task == "regression" or own.outputs or (has_fractions and not task)
    return replace(own, values=set(SOME_VALUES)) if are_values and own.values else own


def told_profile(own: SiteProfile, site: str, task: str | None, has_label_file: bool) -> SiteProfile:
    source = own.source
    for column, values in own.categories.items():
        _check_may_be_listed(own, column, values)
    texts = {value for value in own.labels.values if isinstance(value, str)}
    labels = told_labels(own.labels, task, source.path)
    if texts and source.label in source.layout:
        _check_may_be_listed(own, source.label, texts)
    finder = own.row_numbers
    return replace(
        own,
        source=told_description(source, site, has_label_file),
        labels=labels,
        row_numbers=RowNumberFinder(dict.fromkeys(finder.columns(), (1, finder.rows)), finder.rows),
        index_uses=[replace(use, path=name) for use, name in zip(own.index_uses, file_names(site), strict=False)],
    )


def file_names(site: str) -> list[str]:
    """For its training file and its test file."""
    return [site, f"the test file of {site}"]


def _check_may_be_listed(own: SiteProfile, column: str, values: set[str]) -> None:
    """A column's categories go to all sites. So one that seems to hold names, dates or numbers needs consent."""
    source = own.source
    if not values or column in source.categorical:
        return
    for note in suspects.text_notes(source.path, column, values, own.labels.rows):
        raise InputError(
            f"{source.path}: {note}. The other sites would get all {len(values):,} different cells of "
            f"{column_phrase(column)}. If they may, all sites name it in --categorical."
        )
