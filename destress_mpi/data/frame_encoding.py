"""From the frames of one rank to matrices whose columns mean the same on all ranks, as the files of sites do."""

from dataclasses import replace
from typing import NamedTuple

from ..arrays import Array
from ..errors import InputError
from ..formats.spelling import fold
from ..options import Options
from .encoder import Encoder
from .frames import goes_by_name, is_frame
from .in_memory import Passed, RankRows, as_arrays, checked_labels, complete_rows
from .labels import LabelSet, is_text
from .parsing import SiteProfile
from .readers.arrow.frame import Frame, FrameSource
from .readers.base import Block, Description, ReadContext
from .schema import Schema
from .shared_schema import SharedSchema, share_schema
from .vocabulary import NOT_FOUND, Vocabulary


class _Parsed(NamedTuple):
    """A frame's layout and its complete rows."""

    source: Description
    block: Block


class FrameEncoding:
    """Call `open`, `parse` and `encode` in this order. Each takes what the one before it returned on all ranks.

    Arrays among the frames are left as they are. Whatever the user should check is added to `notes`.
    """

    def __init__(self, passed: RankRows, options: Options, notes: list[str]) -> None:
        self._passed = passed
        self._options = options
        self._notes = notes
        self._context = ReadContext(options, labelled=False, has_other_sites=True)
        self._frames: dict[str, Frame] = {}  # of training rows, by their names
        self._parsed: dict[str, _Parsed] = {}

    def open(self) -> list[str]:
        """The names of the columns that hold text. They settle what a column is at a site where it is empty."""
        text_columns = []
        for part in self._passed.train:
            if is_frame(part.rows):
                self._frames[part.name] = Frame(part.name, part.rows)
                text_columns += FrameSource(self._frames[part.name], self._context).text
        return text_columns

    def parse(self, text_columns: list[str]) -> list[SiteProfile]:
        """What each frame of training rows holds."""
        context = replace(self._context, text_columns=frozenset(map(fold, text_columns)))
        profiles = []
        for part in self._passed.train:
            if part.name in self._frames:
                self._parsed[part.name] = self._parse(part, self._frames[part.name], context)
                profiles.append(_profile(self._parsed[part.name]))
        return profiles

    def encode(self, profiles: list[SiteProfile], settled: Schema | None) -> tuple[RankRows, Schema]:
        """The unscaled features, and their schema. The classes are found later, as they are for arrays.

        A `settled` schema takes the place of the one that the profiles would give.
        """
        if settled:
            shared = SharedSchema(settled, index_bases={}, notes=[])
        else:
            shared = share_schema(profiles, self._options, decimal=None)
        self._notes += shared.notes
        schema = replace(shared.schema, classes=None)
        encoded = self._passed.map(lambda part: self._encode(part, schema))
        if shared.schema.classes:
            classes = Vocabulary(shared.schema.classes)
            encoded = encoded.map(lambda part: part._replace(labels=_respelt(part.labels, classes)))
            self._notes += [f"the label {text!r} was read as {name!r}" for text, name in classes.respelt.items()]
        return encoded, schema

    def _parse(self, part: Passed, frame: Frame, context: ReadContext) -> _Parsed:
        labels = checked_labels(part, (frame.rows, len(frame.columns)), self._options, self._notes)
        source = FrameSource(frame, context)
        block = replace(source.whole(), labels=labels)
        block = complete_rows(source, block, self._options.missing, self._notes)
        self._notes += source.notes
        return _Parsed(source.description(), block)

    def _encode(self, part: Passed, schema: Schema) -> Passed:
        if part.name in self._parsed:
            source, block = self._parsed[part.name]
        elif goes_by_name(part.rows, schema):
            context = replace(self._context, schema=schema)
            source, block = self._parse(part, Frame(part.name, part.rows), context)
        else:
            return self._by_position(part, schema)
        encoder = Encoder(schema, source)
        features = encoder.features(block)
        self._notes += encoder.notes()
        return Passed(part.prefix, features, block.labels)

    def _by_position(self, part: Passed, schema: Schema) -> Passed:
        if schema.categories:
            raise InputError(f"{part.name} must be a frame with named columns, since the training rows hold text.")
        self._notes.append(f"{part.name} has no column names to match; its columns were taken in the frames' order")
        return as_arrays(part, "float64", self._options, self._notes)


def _profile(parsed: _Parsed) -> SiteProfile:
    source, block = parsed
    assert block.labels is not None
    if not len(block):
        raise InputError(f"{source.path} has no rows without a missing value. Every agent needs at least one.")
    profile = SiteProfile(source, categories={name: set() for name in source.text}, width=block.numbers.shape[1])
    profile.add_training_rows(block)
    if not is_text(block.labels):
        # Only texts have spellings to agree on. Whether numbers are classes is decided later.
        profile.labels = LabelSet(rows=len(block))
    return profile


def _respelt(labels: Array, classes: Vocabulary) -> Array:
    """Text labels in the spelling of the classes. One that is no class stays as it is."""
    if not is_text(labels) or labels.ndim > 1:
        return labels
    respelt = labels.copy()
    positions = classes.positions(labels)
    known = positions != NOT_FOUND
    respelt[known] = [classes.values[position] for position in positions[known]]
    return respelt
