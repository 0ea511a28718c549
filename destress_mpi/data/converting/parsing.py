"""The first pass of a conversion: parse one site's raw files, keep their rows, and profile what they hold."""

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Array, is_sparse, stored_values
from ...errors import InputError
from ...formats.spelling import fold
from ...options import FILE_OPTIONS, Earlier, flag
from ..checks.bad_rows import (
    blank_columns,
    blank_notes,
    incomplete_rows,
    refuse_negative_counts,
    untagged_rows,
    without_weightless,
)
from ..checks.leaks import label_prints, repeating_id_notes
from ..index_base import IndexUse
from ..labels import is_absent, rounded
from ..profile import Hints, SiteProfile
from ..readers.base import Block, Description, ReadContext, Source, explaining_errors
from ..readers.detect import open_source
from ..readers.label_file import attach_labels
from ..schema import Schema
from ..tags import Tags
from .spool import Spool

# It is called with the name of the pass, the rows done, and their total if that is known.
OnProgress: TypeAlias = Callable[[str, int, int | None], None]

REMEDY = "Add --missing drop to leave such rows out, or --missing mean or --missing zero to fill them"


class ParsedFile(NamedTuple):
    """A raw file's layout and its complete rows."""

    description: Description
    blocks: Spool
    tags: Tags  # of all those rows
    checksum: int  # of those rows in their order; 0 without --test-fraction, which alone needs it


class ParsedSite(NamedTuple):
    """What the first pass leaves for the later ones."""

    profile: SiteProfile
    train: ParsedFile
    test: ParsedFile | None
    dropped_rows: int  # for their missing values
    notes: list[str]
    # The test file must fit this site's columns, which may be the odd ones. So its error waits for their comparison.
    test_error: InputError | None


def _has_several_files(context: ReadContext) -> bool:
    return context.has_other_sites or bool(context.reading.test)


def preview(path: str, context: ReadContext) -> list[Description]:
    """What the tops of a site's files show, as far as each can be understood alone.

    One file may settle what another leaves open, such as the decimal mark. A job of one file needs no preview.
    """
    if not _has_several_files(context):
        return []
    previews = []
    for name in filter(None, (path, context.reading.test)):
        with suppress(InputError):  # If the fault is real, parsing will report it.
            description = open_source(name, replace(context, labelled=False)).description()
            if name != path:
                description.image_shapes = []  # The training images alone choose the shape.
            previews.append(description)
    return previews


def _setting_advised_in(message: str) -> str | None:
    """The first of the options for a single file that a message names, as --for-file would spell it."""
    names = "|".join(flag(name).removeprefix("--") for name in FILE_OPTIONS)
    found = re.search(rf"--(?P<negated>no-)?(?P<name>{names})\b", message)
    if not found:
        return None
    if found["name"] != "header":
        return f"{found['name']}=VALUE"
    return "header=false" if found["negated"] else "header=true"


@contextmanager
def _advising_for_file(path: str, context: ReadContext) -> Iterator[None]:
    """In a job of several files, an option that suits this one may spoil the others, so errors offer --for-file."""
    try:
        yield
    except InputError as error:
        setting = _setting_advised_in(str(error))
        if setting and "--for-file" not in str(error) and _has_several_files(context):
            raise InputError(f"{error} For this file alone: --for-file {path}:{setting}") from error
        raise


def _columns_of(train: Source, profile: SiteProfile) -> Schema:
    """The columns that the site's test file must have."""
    categories = {name: list(values) for name, values in profile.categories.items()}
    columns = Schema(train.kind, profile.width, train.numeric, categories, train.layout, train.label)
    columns.subject = train.subject
    columns.row_weight = train.row_weight
    if train.image_shape:
        columns.image_shape = np.array(train.image_shape)
    return columns


def _checksum(block: Block, so_far: int) -> int:
    """Of whole rows. Other sites see it, and from that of its labels alone they could work out a small site's."""
    assert block.labels is not None
    numbers = stored_values(block.numbers)
    for array in (numbers, *map(label_prints, [*block.texts, block.labels])):
        so_far = zlib.crc32(array.tobytes(), so_far)
    return so_far


class SiteParser:
    """Parses one site's training file and its test rows, once, and keeps the blocks in the file `scratch`."""

    def __init__(
        self, path: str, context: ReadContext, hints: Hints, scratch: IO[bytes], on_progress: OnProgress
    ) -> None:
        self._path = path
        self._context = hints.inform(context)
        self._reading = context.reading
        self._scratch = scratch
        self._on_progress = on_progress
        self._dropped_rows = 0
        self._notes: list[str] = []

    def parse(self) -> ParsedSite:
        with _advising_for_file(self._path, self._context):
            context = replace(self._context, labelled=not self._reading.labels)
            train = open_source(self._path, context)
            train = attach_labels(train, self._reading.labels, self._context, "--labels")
            profile = SiteProfile(train.description(), categories={name: set() for name in train.text})
            parsed_train = self._parse_file(train, profile, training=True)
        if not profile.labels.rows:
            qualifier = " without a missing value" if self._dropped_rows else ""
            if train.row_weight:
                qualifier += " whose weight is above 0"
            raise InputError(f"{self._path} has no data rows{qualifier}.")
        profile.source = parsed_train.description  # A reader may have learnt more from the rows than from the top.
        if self._reading.test_fraction:
            profile.source.splits = [self._split(parsed_train)]
        elif self._reading.test:
            profile.source.splits = []
        self._notes += repeating_id_notes(profile.source, context, partial(open_source, self._path))

        parsed_test = test_error = None
        try:
            with _advising_for_file(self._reading.test or self._path, self._context):
                test = self._open_test(train, profile)
                if test:
                    parsed_test = self._parse_file(test, profile, training=False)
        except InputError as error:
            if not self._context.has_other_sites:
                raise
            test_error = error
        return ParsedSite(profile, parsed_train, parsed_test, self._dropped_rows, self._notes, test_error)

    def _split(self, train: ParsedFile) -> str:
        """All that the draw of the test rows depends on."""
        subject = train.description.subject
        drawn_from = f"the subjects in {fold(subject)}" if subject else f"rows with the checksum {train.checksum}"
        return f"{self._reading.test_fraction} of {drawn_from}, by the seed {self._reading.seed}"

    def _open_test(self, train: Source, profile: SiteProfile) -> Source | None:
        """The rows of --test, or else the test rows that the training file holds, if any."""
        if not self._reading.test:
            return self._own_test_rows(train)
        if train.test:
            self._notes.append(f"the test rows in {self._path} are not used, since there is --test")
        decimal = train.decimal or self._context.decimal
        context = replace(self._context, schema=_columns_of(train, profile), decimal=decimal)
        source = open_source(self._reading.test, replace(context, labelled=not self._reading.test_labels))
        return attach_labels(source.test or source, self._reading.test_labels, context, "--test-labels")

    def _own_test_rows(self, train: Source) -> Source | None:
        if not train.test:
            return None
        if train.test.label is None:
            self._notes.append(f"the test rows in {self._path} have no labels; not used")
            return None
        if self._reading.test_fraction:
            raise InputError(f"{self._path} has test rows of its own. Leave out --test-fraction.")
        return train.test

    def _parse_file(self, source: Source, profile: SiteProfile, training: bool) -> ParsedFile:
        """Keep the file's complete rows for the next pass, and add them to the profile."""
        spool = Spool(self._scratch)
        tags = []
        checksum = 0
        if source.raw_indices:
            profile.index_uses.append(IndexUse(source.path, self._reading.of_file(source.path).index_base))
        with explaining_errors(source.path, source.advice):
            for block in self._complete_blocks(source):
                spool.append(block)
                tags.append(block.tags)
                if self._reading.test_fraction:
                    checksum = _checksum(block, checksum)

                # A sparse file ends at the last feature that it uses, so the test file may be the wider one.
                both_sparse = is_sparse(block.numbers) and profile.source.kind == "sparse"
                if source.raw_indices:
                    profile.index_uses[-1].add(block.numbers)
                elif training or both_sparse:
                    profile.width = max(profile.width, block.numbers.shape[1])

                if training:
                    profile.add_training_rows(block)
                else:
                    profile.test_rows += len(block)
                self._on_progress("reading", profile.labels.rows + profile.test_rows, None)
        self._notes += source.notes
        return ParsedFile(source.description(), spool, Tags.joined(tags), checksum)

    def _complete_blocks(self, source: Source) -> Iterator[Block]:
        """The file's blocks, once --missing has been applied to them. None of them is empty."""
        can_drop_columns = source.layout and source.has_columns
        remedy = f"{REMEDY}, or --drop the column." if can_drop_columns else f"{REMEDY}."
        blank = None
        for block in filter(len, map(without_weightless, source.blocks())):
            assert block.labels is not None
            blank_here = blank_columns(source, block)
            blank = blank_here if blank is None else blank & blank_here
            dropped = incomplete_rows(source, block, self._reading.missing, remedy)
            dropped |= self._unlabelled_rows(source, block)
            dropped |= untagged_rows(source, block, self._reading.missing)
            if self._reading.has_counts:
                refuse_negative_counts(source, block)
            self._dropped_rows += int(dropped.sum())
            if dropped.all():
                continue
            if Earlier.ROUNDED_LABELS in self._reading.earlier_reading:
                block = replace(block, labels=rounded(block.labels))
            yield block[~dropped] if dropped.any() else block
        self._notes += blank_notes(source.path, blank or set(), self._reading.missing)

    def _unlabelled_rows(self, source: Source, block: Block) -> Array:
        """Which rows lack a label. A label is never filled in, so every --missing but `refuse` drops them."""
        assert block.labels is not None
        unlabelled = is_absent(block.labels)
        if unlabelled.any() and self._reading.missing == "refuse":
            raise InputError(
                f"{source.where(block.locations[unlabelled][0])}: the label ({source.label}) is missing. "
                f"{source.gap_cause(source.label)}Add --missing drop to leave such rows out."
            )
        return unlabelled
