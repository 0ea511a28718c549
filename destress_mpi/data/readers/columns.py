"""Which of a table's columns are the label, numbers, text, or left out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection

from ... import limits
from ...errors import InputError, listing
from ...formats.spelling import fold
from ...options import Earlier
from ..schema import Schema
from .base import ReadContext, Source, column_phrase

LABEL_NAMES = ("label", "labels", "class", "target", "y")


def numbered(width: int) -> list[str]:
    return [f"column {number}" for number in range(1, width + 1)]


class Columns:
    """Positions in the file. With a schema they follow its order; without, `holds_numbers` sorts them, and gives
    None for an empty one. `names` is None for a file without any. `index` holds the columns that only name rows.
    `unlikely_labels` are not taken for the label merely because they come last.
    """

    def __init__(
        self, source: Source, context: ReadContext, width: int, names: list[str] | None,
        holds_numbers: Callable[[int], bool | None], index: Collection[int] = (), unlikely_labels: Collection[int] = (),
    ) -> None:  # fmt: skip
        if width > limits.COLUMNS + 1:
            raise InputError(f"{source.path} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
        self.path, self._source, self._context = source.path, source, context
        self._unlikely_labels = unlikely_labels
        if not names and len(context.site_header) == width and not context.schema:
            source.notes.append(f"{self.path} has no header; its columns were taken to be in the other sites' order")
            names = context.site_header
        self._name(_distinct(names or [""] * width))
        self.copied = [self._find(name, "--keep") for name in context.keep]
        source.copied = [self.names[at] for at in self.copied]
        self.label: int | None = None
        if context.schema and context.schema.layout:
            self._follow(context.schema, bool(names), set(index))
            literal = {self._find(name, "--categorical") for name in context.reading.categorical if self._has(name)}
        else:
            literal = {at for name in context.reading.categorical for at in self._find_all(name, "--categorical")}
            if Earlier.INDEX_AS_FEATURE in context.reading.earlier_reading:
                index = ()
            self._sort(literal, holds_numbers, index)
        self.literal_label = self.label in literal
        self.numeric_label = (
            self.label is not None and not self.literal_label and holds_numbers(self.label) is not False
        )
        source.numeric, source.text, source.categorical = (
            [self.names[at] for at in group] for group in (self.numeric, self.text, sorted(literal))
        )
        source.layout, source.label = self.names, None if self.label is None else self.names[self.label]
        source.has_columns, source.named = True, bool(names)

    def _name(self, names: list[str]) -> None:
        self.names, self._positions = names, {fold(name): position for position, name in enumerate(names)}

    def _sort(self, literal: set[int], holds_numbers: Callable[[int], bool | None], index: Collection[int]) -> None:
        context, reading, dropped = self._context, self._context.reading, set[int]()
        for name in (name for given in reading.drop for name in self._split(given)):
            if context.has_other_sites and not self._has(name) and not name.startswith("-"):
                self._source.absent_drops.append(name)
            else:
                dropped.add(self._find(name, "--drop"))
        asked = {*literal, *dropped, *([self._find(reading.label, "--label")] if reading.label else [])}
        for at in set(index) - asked:
            self._source.notes.append(f"{self.path}: {column_phrase(self.names[at])} is an index of the rows; left out")
        kept = [at for at in range(len(self.names)) if at not in dropped and (at not in index or at in asked)]
        if context.schema and len(kept) > context.schema.width:
            kept = [at for at in kept if at not in self.copied]
        if context.labelled or (context.schema and len(kept) == context.schema.width + 1):
            kept.remove(label := self._choose_label(reading.label, kept))
            self.label = label if context.labelled else None
        kinds = {at: at not in literal and holds_numbers(at) for at in kept}
        self.numeric = [
            at for at in kept if kinds[at] or (kinds[at] is None and fold(self.names[at]) not in context.text_columns)
        ]
        self.text = sorted(set(kept) - set(self.numeric))

    def _split(self, names: str) -> list[str]:
        return [names] if self._has(names) else names.split(",")

    def _has(self, name: str) -> bool:
        return self._has_name(name) or (name.isdecimal() and 1 <= int(name) <= len(self.names))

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
        return [self._find(name, option) for name in self._split(names)]

    def _choose_label(self, given: str | None, kept: list[int]) -> int:
        if given and (label := self._find(given, "--label")) not in kept:
            raise InputError(f"--label and --drop both name {column_phrase(self.names[label])}. Leave out one.")
        if given:
            return label
        if not kept:
            raise InputError(f"--drop leaves no column of {self.path}.")
        likely = [position for position in kept if fold(self.names[position]) in LABEL_NAMES]
        if "x" in self._positions and len(likely) > 1:  # then y is a coordinate
            likely = [position for position in likely if fold(self.names[position]) != "y"]
        if len(likely) > 1:
            options = listing(repr(self.names[position]) for position in likely)
            remedy = "Remove it from the file." if self._context.predicting else "Choose with --label."
            if self._context.schema and self._context.labelled:
                remedy = "Remove the others."
            raise InputError(f"{self.path}: any of {options} could be the label. {remedy}")
        if likely and (fold(self.names[likely[0]]) != "y" or "x" not in self._positions):
            return likely[0]
        last = next((at for at in reversed(kept) if at not in self._unlikely_labels), kept[-1])
        if self._context.predicting:
            self._source.notes.append(self._ignored_label(last))
        else:
            which = "the last column" if last == kept[-1] else column_phrase(self.names[last])
            self._source.notes.append(f"{which} was taken as the label; --label chooses another")
        return last

    def _ignored_label(self, at: int) -> str:
        which = "the last column" if at == len(self.names) - 1 else f"column {at + 1}"
        return f"{self.path}: {which} was ignored as the label; if another column is an ID, name its number in --keep"

    def _match_by_place(self, schema: Schema, index: set[int]) -> None:
        """No names to go by: the file has all the columns, all but the label, or only those in use."""
        used, width = {*schema.numeric, *schema.categories}, len(self.names)
        layouts = [
            schema.layout,
            [name for name in schema.layout if name != schema.label],
            [name for name in schema.layout if name in used or (self._context.labelled and name == schema.label)],
        ]
        for aside in (index | set(self.copied), index, set()):
            if fitting := next((layout for layout in layouts if len(layout) == width - len(aside)), None):
                plain = next((layout for layout in layouts if len(layout) == width), None)
                names = iter(fitting)
                if not plain or any(plain[at] in used for at in aside):
                    plain = [f"extra {at + 1}" if at in aside else next(names) for at in range(width)]
                self._name(plain)
                break
        else:
            remedy = " If one is an ID, name its number in --keep." * (self._context.predicting and width > len(used))
            raise InputError(
                f"{self.path} has {width} columns, but the training data had {len(schema.layout)}, of which "
                f"{len(used)} are features.{remedy}"
            )
        if self._context.predicting and schema.label in plain and plain.index(schema.label) not in self.copied:
            self._source.notes.append(self._ignored_label(plain.index(schema.label)))

    def _follow(self, schema: Schema, named: bool, index: set[int]) -> None:
        if not named or schema.layout == numbered(len(schema.layout)):
            self._match_by_place(schema, index)
        label = [schema.label] if self._context.labelled and schema.label else []
        if label and schema.label not in schema.layout:  # the training labels had a file of their own
            spare = [at for at, name in enumerate(self.names) if fold(name) not in map(fold, schema.layout)]
            if not spare:
                raise InputError(f"{self.path} holds no labels. Name their file with --test-labels.")
            label = [self.names[self._choose_label(None, spare)]]
        if absent := [name for name in [*schema.numeric, *schema.categories, *label] if not self._has_name(name)]:
            raise InputError(f"{self.path} lacks {listing(map(column_phrase, absent))}, which the training data has.")
        self.numeric = [self._positions[fold(name)] for name in schema.numeric]
        self.text = [self._positions[fold(name)] for name in schema.categories]
        self.label = self._positions[fold(label[0])] if label else None

    def _has_name(self, name: str) -> bool:
        return fold(name) in self._positions


def _distinct(names: list[str]) -> list[str]:
    """Name the unnamed by their number, and tell repeated names apart."""
    seen: Counter[str] = Counter()
    result = []
    for number, name in enumerate(names, 1):
        name = unicodedata.normalize("NFC", name.strip()) or f"column {number}"
        seen[fold(name)] += 1
        result.append(name if seen[fold(name)] == 1 else f"{name} ({seen[fold(name)]})")
    return result
