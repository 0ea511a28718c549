"""Which of a table's columns are the label, numbers, text, or left out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations

from ... import limits
from ...errors import InputError, listing
from ...formats.spelling import fold
from ...options import Earlier
from ..schema import DECLARED, Schema
from .base import ReadContext, Source, column_phrase

LABEL_NAMES = ("label", "labels", "class", "target", "y")


def numbered(width: int) -> list[str]:
    """The names of the columns of a file without a header."""
    return [f"column {number}" for number in range(1, width + 1)]


def _distinct(names: list[str]) -> list[str]:
    """Name the unnamed by their number, and tell repeated names apart."""
    seen: Counter[str] = Counter()
    result = []
    for number, name in enumerate(names, 1):
        name = unicodedata.normalize("NFC", name.strip()) or f"column {number}"
        folded = fold(name)
        seen[folded] += 1
        result.append(name if seen[folded] == 1 else f"{name} ({seen[folded]})")
    return result


class Columns:
    """The role of each column, by its position in the file.

    If the training data's schema has columns, the features are those, in its order. Otherwise the user's options and
    the columns' content decide. The outcome is also written into the source's description.
    """

    names: list[str]  # of all columns
    numeric: list[int]
    text: list[int]
    copied: list[int]  # those of --keep
    label: int | None
    subject: int | None = None
    weight: int | None = None
    categorical_label: bool  # --categorical names the label, so even NA is a class
    numeric_label: bool

    def __init__(
        self,
        source: Source,
        context: ReadContext,
        header: list[str] | None,
        holds_numbers: Sequence[bool | None],
        index: Collection[int] = (),
        unlikely_labels: Collection[int] = (),
    ) -> None:
        """`holds_numbers` has an entry for each column, which is None for an empty one.

        `index` holds the columns that only name rows. `unlikely_labels` are not taken for the label merely because
        they come last.
        """
        width = len(holds_numbers)
        if width > limits.COLUMNS + 1:
            raise InputError(f"{source.path} has {width:,} columns; the limit is {limits.COLUMNS:,}.")
        self._path = source.path
        self._source = source
        self._context = context
        self._unlikely_labels = unlikely_labels
        if not header and len(context.site_header) == width and not context.schema:
            source.notes.append(f"{self._path} has no header; its columns were taken to be in the other sites' order")
            header = context.site_header
        self._set_names(_distinct(header or [""] * width))
        self.copied = [self._find(name, "--keep") for name in context.keep]
        # These names are taken now, since matching by position replaces them with the training data's.
        source.copied = self._names_of(self.copied)

        reading = context.reading
        if context.schema and context.schema.layout:
            self._follow_schema(context.schema, bool(header), set(index))
            categorical = {self._find(name, "--categorical") for name in reading.categorical if self._has(name)}
        else:
            categorical = {self._find(name, "--categorical") for name in self._split(reading.categorical)}
            self._find_tags()
            if Earlier.INDEX_AS_FEATURE in reading.earlier_reading:
                index = ()
            features = self._set_label_aside(self._kept(categorical, index))
            self._sort_features(features, categorical, holds_numbers)
        self.categorical_label = self.label in categorical
        self.numeric_label = (
            self.label is not None and not self.categorical_label and holds_numbers[self.label] is not False
        )
        self._describe(categorical, named=bool(header))

    def _describe(self, categorical: set[int], named: bool) -> None:
        source = self._source
        source.has_columns = True
        source.named = named
        source.layout = self.names
        source.numeric = self._names_of(self.numeric)
        source.text = self._names_of(self.text)
        source.categorical = self._names_of(sorted(categorical))
        source.label = self._name_of(self.label)
        source.subject = self._name_of(self.subject)
        source.row_weight = self._name_of(self.weight)

    @property
    def tags(self) -> set[int]:
        """The columns of --subject and --row-weight."""
        return {at for at in (self.subject, self.weight) if at is not None}

    # Finding columns by name or number

    def _set_names(self, names: list[str]) -> None:
        self.names = names
        self._positions = {fold(name): position for position, name in enumerate(names)}

    def _names_of(self, positions: list[int]) -> list[str]:
        return [self.names[at] for at in positions]

    def _name_of(self, position: int | None) -> str | None:
        return None if position is None else self.names[position]

    def _has_name(self, name: str) -> bool:
        return fold(name) in self._positions

    def _has(self, name: str) -> bool:
        """Whether a column has this name, or this number from 1."""
        return self._has_name(name) or (name.isdecimal() and 1 <= int(name) <= len(self.names))

    def _split(self, values: Sequence[str]) -> list[str]:
        """Each value of an option is one column, or a list of them with commas between."""
        names = []
        for value in values:
            names += [value] if self._has(value) else value.split(",")
        return names

    def _find(self, name: str, option: str) -> int:
        """The position of a column that an option gives by name, by number from 1, or by number from the end."""
        if self._has_name(name):
            return self._positions[fold(name)]
        width = len(self.names)
        if re.fullmatch(r"-?\d+", name) and 1 <= abs(int(name)) <= width:
            number = int(name)
            return number - 1 if number > 0 else width + number
        raise InputError(
            f"{option} {name}: {self._path} has no such column. Give a number from 1 to {width}, "
            f"or one of: {listing(self.names, 12)}."
        )

    # Choosing by the options and the content

    def _find_tags(self) -> None:
        reading = self._context.reading
        named = {"--label": reading.label, "--subject": reading.subject, "--row-weight": reading.row_weight}
        found = {option: self._find(name, option) for option, name in named.items() if name}
        for one, other in combinations(found, 2):
            if found[one] == found[other]:
                raise InputError(f"{one} and {other} both name {column_phrase(self.names[found[one]])}. Leave out one.")
        self.subject = found.get("--subject")
        self.weight = found.get("--row-weight")

    def _dropped(self) -> set[int]:
        dropped = set()
        for name in self._split(self._context.reading.drop):
            if self._context.has_other_sites and not self._has(name) and not name.startswith("-"):
                # Another site may have it.
                self._source.absent_drops.append(name)
            else:
                dropped.add(self._find(name, "--drop"))
        return dropped

    def _kept(self, categorical: set[int], index: Collection[int]) -> list[int]:
        """The columns that are features or the label. An index is one only if an option names it."""
        dropped = self._dropped() | self.tags
        in_options = categorical | dropped
        if self._context.reading.label:
            in_options.add(self._find(self._context.reading.label, "--label"))
        unused_index = set(index) - in_options
        for at in unused_index:
            self._source.notes.append(
                f"{self._path}: {column_phrase(self.names[at])} is an index of the rows; left out"
            )
        kept = [at for at in range(len(self.names)) if at not in dropped and at not in unused_index]
        schema = self._context.schema
        if schema and len(kept) > schema.width:
            kept = [at for at in kept if at not in self.copied]
        return kept

    def _set_label_aside(self, kept: list[int]) -> list[int]:
        """Choose the label, and return the other columns. A file to predict may have a label that is not needed."""
        context = self._context
        self.label = None
        has_spare_column = context.schema and len(kept) == context.schema.width + 1
        if not context.labelled and not has_spare_column:
            return kept
        name = context.reading.label
        label = self._given_label(name, kept) if name else self._guess_label(kept)
        if context.labelled:
            self.label = label
        return [at for at in kept if at != label]

    def _sort_features(self, features: list[int], categorical: set[int], holds_numbers: Sequence[bool | None]) -> None:
        self.numeric = []
        self.text = []
        for at in features:
            is_numeric = holds_numbers[at]
            if is_numeric is None:
                # An empty column is what it is in the job's other files.
                is_numeric = fold(self.names[at]) not in self._context.text_columns
            if is_numeric and at not in categorical:
                self.numeric.append(at)
            else:
                self.text.append(at)

    def _given_label(self, name: str, kept: list[int]) -> int:
        label = self._find(name, "--label")
        if label not in kept:
            raise InputError(f"--label and --drop both name {column_phrase(self.names[label])}. Leave out one.")
        return label

    def _guess_label(self, kept: list[int]) -> int:
        """The column that is named like a label, or else the last, with a note."""
        if not kept:
            raise InputError(f"--drop leaves no column of {self._path}.")
        label_names = set(LABEL_NAMES)
        if self._has_name("x"):
            # Beside an x, y is a coordinate.
            label_names.remove("y")
        likely = [at for at in kept if fold(self.names[at]) in label_names]
        if len(likely) > 1:
            raise self._several_labels(likely)
        if likely:
            return likely[0]

        last = next((at for at in reversed(kept) if at not in self._unlikely_labels), kept[-1])
        if self._context.predicting:
            self._note_ignored_label(last)
        else:
            which = "the last column" if last == kept[-1] else column_phrase(self.names[last])
            self._source.notes.append(f"{which} was taken as the label; --label chooses another")
        return last

    def _several_labels(self, likely: list[int]) -> InputError:
        if self._context.schema and self._context.labelled:
            remedy = "Remove the others."
        elif self._context.predicting:
            remedy = "Remove it from the file."
        else:
            remedy = "Choose with --label."
        names = listing(map(repr, self._names_of(likely)))
        return InputError(f"{self._path}: any of {names} could be the label. {remedy}")

    def _note_ignored_label(self, at: int) -> None:
        which = "the last column" if at == len(self.names) - 1 else f"column {at + 1}"
        self._source.notes.append(
            f"{self._path}: {which} was ignored as the label; if another column is an ID, name its number in --keep"
        )

    # Following the training data

    def _follow_schema(self, schema: Schema, named: bool, index: set[int]) -> None:
        if not named or schema.layout == numbered(len(schema.layout)):
            self._match_by_position(schema, index)
        needed = [*schema.numeric, *schema.categories]
        label = self._label_name(schema)
        if label:
            needed.append(label)
        absent = [name for name in needed if not self._has_name(name)]
        if absent:
            wanted = "is declared" if schema.scaling == DECLARED else "the training data has"
            raise InputError(f"{self._path} lacks {listing(map(column_phrase, absent))}, which {wanted}.")
        self.numeric = [self._positions[fold(name)] for name in schema.numeric]
        self.text = [self._positions[fold(name)] for name in schema.categories]
        self.label = self._positions[fold(label)] if label else None
        if not self._context.predicting:
            self.subject = self._test_tag(schema.subject, "each of its rows counts as a subject of its own")
            self.weight = self._test_tag(schema.row_weight, "its rows weigh alike")

    def _test_tag(self, name: str | None, otherwise: str) -> int | None:
        if not name:
            return None
        if not self._has_name(name):
            self._source.notes.append(f"{self._path} lacks {column_phrase(name)}, so {otherwise}")
        return self._positions.get(fold(name))

    def _label_name(self, schema: Schema) -> str | None:
        if not self._context.labelled or not schema.label:
            return None
        if schema.label in schema.layout:
            return schema.label
        # The training labels had a file of their own, so these are in a column that the training data lacks.
        training_names = set(map(fold, schema.layout))
        spare = [at for at, name in enumerate(self.names) if fold(name) not in training_names]
        if not spare:
            raise InputError(f"{self._path} holds no labels. Name their file with --test-labels.")
        return self.names[self._guess_label(spare)]

    def _match_by_position(self, schema: Schema, index: set[int]) -> None:
        """Give the columns the training data's names, where one of the two files has no header to go by."""
        self._set_names(self._names_by_position(schema, index))
        if self._context.predicting and schema.label in self.names:
            label = self.names.index(schema.label)
            if label not in self.copied:
                self._note_ignored_label(label)

    def _names_by_position(self, schema: Schema, index: set[int]) -> list[str]:
        """The file has all the training data's columns, all but the label, or only those in use.

        It may also have extra ones: an index, and those of --keep.
        """
        width = len(self.names)
        features = {*schema.numeric, *schema.categories}
        without_label = [name for name in schema.layout if name != schema.label]
        in_use = [
            name for name in schema.layout if name in features or (self._context.labelled and name == schema.label)
        ]
        # Of two layouts with one width, the fuller comes later here and so wins.
        layouts = {len(layout): layout for layout in (in_use, without_label, schema.layout)}

        whole = layouts.get(width)
        for extra in (index | set(self.copied), index, set()):
            rest = layouts.get(width - len(extra))
            if not rest:
                continue
            # The extra columns may be ones that the training data had too, and did not use.
            if whole and not any(whole[at] in features for at in extra):
                return whole
            names = iter(rest)
            return [f"extra {at + 1}" if at in extra else next(names) for at in range(width)]

        message = (
            f"{self._path} has {width} columns, but the training data had {len(schema.layout)}, of which "
            f"{len(features)} are features."
        )
        if self._context.predicting and width > len(features):
            message += " If one is an ID, name its number in --keep."
        raise InputError(message)
