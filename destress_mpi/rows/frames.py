"""The frames that `train` was passed. Their columns come to mean the same on all ranks, as those of files do."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..arrays import Array
from ..data.checks.leaks import repeating_id_notes
from ..data.encoder import Encoder
from ..data.frames import goes_by_name, is_frame
from ..data.labels import LabelSet, is_text
from ..data.profile import Hints, SiteProfile
from ..data.readers.arrow.frame import Frame, FrameSource
from ..data.readers.base import Block, Description, ReadContext
from ..data.scaling import Moments
from ..data.schema import Schema
from ..data.shared_schema import SharedSchema
from ..data.tags import Tags
from ..data.vocabulary import NOT_FOUND, Vocabulary
from ..errors import InputError
from ..models.set_up import SetUp
from .arguments import Pools
from .arrays import PassedArrays
from .passed import Passed, RankRows, as_arrays, checked_labels, complete_rows


class _Parsed(NamedTuple):
    """A frame's layout and its complete rows."""

    source: Description
    block: Block


class PassedFrames(PassedArrays):
    """For all ranks, if any trains on a frame. Arrays among the frames are taken by position."""

    def __init__(self, set_up: SetUp, passed: RankRows, pools: Pools) -> None:
        super().__init__(set_up, passed, pools)
        self.needs_statistics = True  # for the means, so that `predict --missing mean` works as it does after a file
        self._context = ReadContext(self.options, labelled=False, has_other_sites=True)
        self._frames: dict[str, Frame] = {}  # of training rows, by their names
        self._parsed: dict[str, _Parsed] = {}

    def preview(self) -> list[Description]:
        """The columns that hold text settle what a column is at a site where it is empty."""
        self._frames = {part.name: Frame(part.name, part.rows) for part in self.passed.train if is_frame(part.rows)}
        return [FrameSource(frame, self._context).description() for frame in self._frames.values()]

    def describe(self, hints: Hints) -> list[SiteProfile]:
        context = replace(self._context, text_columns=frozenset(hints.text_columns))
        for part in self.passed.train:
            if part.name in self._frames:
                frame = self._frames[part.name]
                parsed = self._parsed[part.name] = self._parse(part, frame, context)
                if part.tags.subjects is None:
                    self.notes += repeating_id_notes(parsed.source, context, partial(FrameSource, frame))
        return [_profile(parsed) for parsed in self._parsed.values()]

    def encode(self, shared: SharedSchema) -> list[Moments]:
        """Text labels get the spelling of the classes, which are themselves found later, as they are for arrays."""
        self.notes += shared.notes
        schema = replace(shared.schema, classes=None)
        self.passed = self.passed.map(lambda part: self._encode(part, schema))
        names = self.set_up.pooled.stored("classes") if shared.is_fitted else shared.schema.classes
        if names:
            classes = Vocabulary(names)
            self.passed = self.passed.map(lambda part: part._replace(labels=_respelt(part.labels, classes)))
            self.notes += [f"the label {text!r} was read as {name!r}" for text, name in classes.respelt.items()]
        self.make_arrays(notes=[])  # They were made while the columns had their names.
        return super().encode(shared)

    def _parse(self, part: Passed, frame: Frame, context: ReadContext) -> _Parsed:
        labels = checked_labels(part, (frame.rows, len(frame.columns)), self.options, self.notes)
        source = FrameSource(frame, context)
        block = source.whole()
        tags = Tags(**block.tags.arrays(), **part.tags.arrays())
        block = replace(block, labels=labels, tags=tags)
        block = complete_rows(source, block, self.options, self.notes)
        self.notes += source.notes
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
        self.notes += encoder.notes()
        return Passed(part.prefix, features, block.labels, block.tags)

    def _by_position(self, part: Passed, schema: Schema) -> Passed:
        if schema.categories:
            raise InputError(f"{part.name} must be a frame with named columns, since the training rows hold text.")
        self.notes.append(f"{part.name} has no column names to match; its columns were taken in the frames' order")
        return as_arrays(part, "float64", self.options, self.notes)


def _profile(parsed: _Parsed) -> SiteProfile:
    source, block = parsed
    assert block.labels is not None
    if not len(block):
        weighted = "" if block.tags.weights is None else " whose weight is above zero"
        raise InputError(
            f"{source.path} has no rows without a missing value{weighted}. Every agent needs at least one."
        )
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
