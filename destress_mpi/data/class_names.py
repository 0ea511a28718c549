"""Comparing the names that Datasets give their class numbers."""

from typing import NamedTuple

from ..errors import listing


class Numbering(NamedTuple):
    """Of the classes of one Dataset, or of one part of it."""

    names: dict[int, str]  # empty if it has none
    is_certain: bool  # else its labels may be changed on their way out, or never have been these numbers


Owned = list[tuple[str, Numbering]]  # each after a name for its Dataset, such as "agent 2's test Dataset"


class ClassNames(NamedTuple):
    """What all Datasets' numberings come to."""

    difference: str | None  # in words, if two disagree
    are_certain: bool
    nameless: str | None  # the first Dataset that has no names
    numbers: dict[str, int]  # as they are if none disagree, and else a common numbering

    @classmethod
    def of(cls, training: Owned, testing: Owned) -> "ClassNames":
        found = training + testing
        difference = _difference(found)
        numbers = {name: number for _, numbering in found for number, name in numbering.names.items()}
        if difference:
            numbers = _common_numbers([each for _, each in training], [each for _, each in testing])
        are_certain = all(numbering.is_certain for _, numbering in found)
        nameless = next((owner for owner, numbering in found if not numbering.names), None)
        return cls(difference, are_certain, nameless, numbers)


def _common_numbers(training: list[Numbering], others: list[Numbering]) -> dict[str, int]:
    """For classes that are matched by name. A module may have been trained for the order of a Dataset that has all."""
    trained = {name for numbering in training for name in numbering.names.values()}
    whole = next((numbering.names for numbering in training if set(numbering.names.values()) == trained), None)
    order = [whole[number] for number in sorted(whole)] if whole else sorted(trained)
    order += sorted({name for numbering in others for name in numbering.names.values()} - trained)
    return {name: number for number, name in enumerate(order)}


def _difference(named: Owned) -> str | None:
    """In words, the first two that disagree on a number or on a name."""
    by_number: dict[int, tuple[str, str]] = {}
    by_name: dict[str, tuple[int, str]] = {}
    for owner, numbering in named:
        shown = f"{owner} has {listing((f'{name}={number}' for number, name in numbering.names.items()), 4)}"
        for number, name in numbering.names.items():
            first_name, first_with_number = by_number.setdefault(number, (name, shown))
            first_number, first_with_name = by_name.setdefault(name, (number, shown))
            if first_name != name or first_number != number:
                first = first_with_number if first_name != name else first_with_name
                return f"the Datasets number their classes differently, {name!r} for one: {first}, and {shown}"
    return None
