"""Which of a table's columns are the label, numbers, text, or left out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable

from ... import limits
from ...errors import InputError, listing
from ...options import Reading
from ..schema import Schema
from .base import Source, column_words

LABEL_NAMES = ("label", "labels", "class", "target", "y")


def fold(name: str) -> str:
    """The form in which column names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def numbered(width: int) -> list[str]:
    return [f"column {number}" for number in range(1, width + 1)]


class Columns:
    """Positions in the file. With a schema they follow its order; without, `holds_numbers` sorts them."""

    def __init__(
        self, path: str, names: list[str], named: bool, reading: Reading, schema: Schema | None, labelled: bool,
        holds_numbers: Callable[[int], bool],
    ) -> None:  # fmt: skip
        if len(names) > limits.COLUMNS + 1:
            raise InputError(f"{path} has {len(names):,} columns; the limit is {limits.COLUMNS:,}.")
        self.path, self.names, self.notes = path, _distinct(names), list[str]()
        self._positions = {fold(name): position for position, name in enumerate(self.names)}
        self.label: int | None = None
        if schema and schema.layout:
            self._follow(schema, named, labelled)
            literal = {self._find(name, "--categorical") for name in reading.categorical if self._has(name)}
        else:
            literal = {position for name in reading.categorical for position in self._find_all(name, "--categorical")}
            dropped = {position for name in reading.drop for position in self._find_all(name, "--drop")}
            kept = [position for position in range(len(names)) if position not in dropped]
            if labelled or (schema and len(kept) == schema.width + 1):
                label = self._choose_label(reading.label, kept)
                kept = [position for position in kept if position != label]
                self.label = label if labelled else None
            self.numeric = [position for position in kept if position not in literal and holds_numbers(position)]
            self.text = sorted(set(kept) - set(self.numeric))
            for name in (self.names[position] for position in self.numeric):
                if re.fullmatch(r"(.*[ _])?id([ _]number)?|index", fold(name)):
                    self.notes.append(f"{name!r} is used as a feature; if it is an ID, --drop it")
        self.literal_label = self.label in literal
        self.numeric_label = self.label is not None and not self.literal_label and holds_numbers(self.label)

    def describe(self, source: Source) -> None:
        source.numeric, source.text = ([self.names[at] for at in group] for group in (self.numeric, self.text))
        source.layout, source.label = self.names, None if self.label is None else self.names[self.label]
        source.notes += self.notes

    def _has(self, name: str) -> bool:
        return fold(name) in self._positions or (name.isdecimal() and 1 <= int(name) <= len(self.names))

    def _find(self, name: str, option: str) -> int:
        if fold(name) in self._positions:
            return self._positions[fold(name)]
        if re.fullmatch(r"-?\d+", name) and 1 <= abs(int(name)) <= len(self.names):
            return int(name) - 1 if int(name) > 0 else len(self.names) + int(name)
        raise InputError(
            f"{option} {name}: {self.path} has no such column. Give a number from 1 to {len(self.names)}, "
            f"or one of: {listing(self.names, 12)}."
        )

    def _find_all(self, names: str, option: str) -> list[int]:
        return [self._find(name, option) for name in ([names] if self._has(names) else names.split(","))]

    def _choose_label(self, given: str | None, kept: list[int]) -> int:
        if given:
            return self._find(given, "--label")
        if not kept:
            raise InputError(f"--drop leaves no column of {self.path}.")
        likely = [position for position in kept if fold(self.names[position]) in LABEL_NAMES]
        if "x" in self._positions and len(likely) > 1:  # then y is a coordinate
            likely = [position for position in likely if fold(self.names[position]) != "y"]
        if len(likely) > 1:
            options = listing(repr(self.names[position]) for position in likely)
            raise InputError(f"{self.path}: any of {options} could be the label. Choose with --label.")
        if likely and (fold(self.names[likely[0]]) != "y" or "x" not in self._positions):
            return likely[0]
        self.notes.append("the last column was taken as the label; --label chooses another")
        return kept[-1]

    def _follow(self, schema: Schema, named: bool, labelled: bool) -> None:
        features = [*schema.numeric, *schema.categories]
        if not named or schema.layout == numbered(len(schema.layout)):
            # No names to go by: the file has all the columns, all but the label, or only those in use.
            used = set(features)
            layouts = [
                schema.layout,
                [name for name in schema.layout if name != schema.label],
                [name for name in schema.layout if name in used or (labelled and name == schema.label)],
            ]
            names = next((layout for layout in layouts if len(layout) == len(self.names)), None)
            if names is None:
                raise InputError(
                    f"{self.path} has {len(self.names)} columns, but the training data had {len(schema.layout)}, "
                    f"of which {len(features)} are features."
                )
            self.names, self._positions = names, {fold(name): position for position, name in enumerate(names)}
        label = [schema.label] if labelled and schema.label else []
        if absent := [name for name in features + label if fold(name) not in self._positions]:
            raise InputError(f"{self.path} lacks {listing(map(column_words, absent))}, which the training data has.")
        self.numeric = [self._positions[fold(name)] for name in schema.numeric]
        self.text = [self._positions[fold(name)] for name in schema.categories]
        self.label = self._positions[fold(label[0])] if label else None


def _distinct(names: list[str]) -> list[str]:
    """Name the unnamed by their number, and tell repeated names apart."""
    seen: Counter[str] = Counter()
    result = []
    for number, name in enumerate(names, 1):
        name = unicodedata.normalize("NFC", name.strip()) or f"column {number}"
        seen[fold(name)] += 1
        result.append(name if seen[fold(name)] == 1 else f"{name} ({seen[fold(name)]})")
    return result
