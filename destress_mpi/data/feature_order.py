"""Where the features of one schema are among those of another."""

from ..errors import InputError, listing
from ..formats.spelling import fold
from .frames import can_match_by_name
from .readers.base import column_phrase
from .schema import Schema
from .vocabulary import NOT_FOUND, Vocabulary


def feature_order(old: Schema, new: Schema, model: str) -> tuple[list[int], list[str]]:
    """For each of the new features, its position among the old, which are as many; and any notes.

    Columns are matched by name if both schemas have names. `model` is what messages call the old one's model.
    """
    notes = []
    if can_match_by_name(old.layout, new.layout):
        order = _positions(old.numeric, new.numeric, "numbers", model)
        text_order = _positions(list(old.categories), list(new.categories), "text", model)
    else:
        if _has_names(old) or _has_names(new):
            notes.append(f"only one of {model} and this data names its columns, so they were matched by position")
        if not (old.categories and new.categories):
            return list(range(new.features)), notes
        if old.width != new.width or len(old.categories) != len(new.categories):
            raise InputError(f"{model} was trained on other columns of text than this data has.")
        order = list(range(new.width))
        text_order = list(range(len(new.categories)))

    old_categories = list(old.categories.values())
    for at, (name, values) in zip(text_order, new.categories.items(), strict=True):
        start = old.width + sum(map(len, old_categories[:at]))
        order += [start + position for position in _category_positions(old_categories[at], values, name, model)]
    return order, notes


def _has_names(schema: Schema) -> bool:
    return can_match_by_name(schema.layout, schema.layout)


def _positions(old: list[str], new: list[str], content: str, model: str) -> list[int]:
    by_name = {fold(name): position for position, name in enumerate(old)}
    absent = [name for name in new if fold(name) not in by_name]
    if absent:
        raise InputError(
            f"{model} was trained without {listing(map(column_phrase, absent))} as {content}. "
            f"Its columns of {content} are: {listing(old) or 'none'}."
        )
    return [by_name[fold(name)] for name in new]


def _category_positions(old: list[str], new: list[str], column: str, model: str) -> list[int]:
    positions: list[int] = Vocabulary(old).positions(new).tolist()
    if NOT_FOUND in positions or sorted(positions) != list(range(len(old))):
        raise InputError(
            f"{model} was trained with {listing(map(repr, old))} in {column_phrase(column)}, "
            f"but this data has {listing(map(repr, new))}."
        )
    return positions
