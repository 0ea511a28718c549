"""A rank's files, arrays or frames, read by the declaration and dealt out to its agents."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from ...arrays import Stream
from ...data import store
from ...data.encoder import Encoder, dense_rows_at_once, pieces
from ...data.folders import data_files
from ...data.frames import column_names, is_frame
from ...data.partition import Pool
from ...data.readers.base import Block, Description, ReadContext, Source, explaining_errors
from ...data.readers.detect import open_source
from ...data.readers.label_file import attach_labels
from ...data.schema import Schema
from ...data.shard import Samples, Shard
from ...data.tags import Tags, lots
from ...errors import InputError, listing
from ...formats.hdf5 import reading
from ...formats.spelling import fold
from ...options import Options
from ..arguments import Pools
from ..files import site_options
from ..passed import RankRows
from .dealing import Pieces, Survey, picked, shares_of
from .declaration import Declaration, Span
from .encoding import DeclaredRows
from .opened import Opened, open_passed

BYTES = Span(0, 255)


class DeclaredReader:
    """`notes` may quote the rows. `guesses` follow from the options and the form of the data alone."""

    def __init__(self, declaration: Declaration, options: Options) -> None:
        self.declaration = declaration
        self.notes: list[str] = []
        self.guesses: list[str] = []
        self._options = options
        self._schema: Schema | None = None

    def from_files(self, pool: Pool, has_own_files: bool) -> Shard:
        self._set_label_aside(None)
        if not has_own_files:
            return self._shard([self._dealt(*self._open_files(self._options), pool, pool)])
        alone = Pool.all_here(1)
        shares_tests = self._options.test and "{rank}" not in self._options.test and "{rank}" in self._options.data
        parts = []
        for agent in pool.own:
            test_pool = pool._replace(own=[agent]) if shares_tests else alone
            parts.append(self._dealt(*self._open_files(site_options(self._options, agent)), alone, test_pool))
        return self._shard(parts)

    def from_passed(self, passed: RankRows, pools: Pools) -> Shard:
        first = passed.train[0].rows
        self._set_label_aside(column_names(first) if is_frame(first) else None)
        trains, tests = (
            [open_passed(part, self._schema, self._options, self.notes) for part in parts] for parts in passed
        )
        if len(trains) == 1 and len(tests) <= 1:
            return self._shard([self._dealt(trains[0], tests[0] if tests else None, *pools)])
        if len(trains) == 1:
            raise InputError("with --columns, a list of test rows needs a list of training rows.")
        alone = Pool.all_here(1)
        parts = []
        for place, train in enumerate(trains):
            test = tests[place % len(tests)] if tests else None
            test_pool = pools.test._replace(own=[pools.test.own[place]]) if len(tests) == 1 else alone
            parts.append(self._dealt(train, test, alone, test_pool))
        return self._shard(parts)

    def _set_label_aside(self, features: list[str] | None) -> None:
        label = self._options.label
        if not label:
            label = self.declaration.likely_label(features)
            if label:
                self.guesses.append(f"{label} was taken as the label; --label chooses another")
        self.declaration = self.declaration.with_label(label)
        if self.declaration.columns:
            if self._options.drop:
                raise InputError(
                    f"all columns of {self.declaration.path} are used. Take some out there, not by --drop."
                )
            self._schema = self.declaration.table_schema(self._options)

    def _shard(self, parts: list[tuple[Samples, Samples]]) -> Shard:
        assert self._schema
        train, test = (Samples.joined(each) for each in zip(*parts, strict=True))
        if not self._options.epsilon:
            test = test._replace(tags=test.tags.completed_like(train.tags, len(test.labels)))
        return Shard(train, test, self._schema)

    def _open_files(self, options: Options) -> tuple[Opened, Opened | None]:
        train = self._open_file(options, options.data, options.labels, "--labels")
        test = train.test if train.test and train.test.label else None
        if options.test:
            if options.epsilon and _share_a_file(options.test, options.data):
                raise InputError("--test names training rows, whose scores would be beyond --epsilon. Leave it out.")
            test = self._open_file(options, options.test, options.test_labels, "--test-labels", wants_test=True)
        return Opened(train, train.blocks), Opened(test, test.blocks) if test else None

    def _open_file(
        self, options: Options, path: str, labels: str | None, flag: str, wants_test: bool = False
    ) -> Source:
        declaration = self.declaration
        if options.epsilon:
            _check_was_prepared_row_by_row(path)
            # One row could sway a guess, and so change how all the others are read.
            options = replace(options, decimal=options.decimal or ".", encoding=options.encoding or "utf-8")
        if declaration.columns and declaration.classes and declaration.label:
            options = replace(options, categorical=(declaration.label,))
        schema = self._schema
        if not schema and declaration.image_shape:
            schema = declaration.plain_schema("image", math.prod(declaration.image_shape), options)
        context = ReadContext(options, schema)
        source = open_source(path, replace(context, labelled=not labels))
        source = attach_labels((source.test or source) if wants_test else source, labels, context, flag)
        twice = [name for name in declaration.columns if fold(f"{name} (2)") in map(fold, source.layout)]
        if twice:  # In JSON Lines, one row's key could so take the place of all the others'.
            raise InputError(f"{path} has the column {twice[0]} twice, or in two spellings. Give it one.")
        if source.kind == "image" and not (declaration.columns or declaration.range):
            self.declaration = replace(declaration, range=BYTES)
            self.guesses.append(f"the pixels were taken for 0 to 255; if they are not, give {declaration.path} a range")
        return source

    def _plain_schema(self, source: Description, first: Block) -> Schema:
        declaration = self.declaration
        if source.named or source.text:
            raise InputError(f"{source.path} has columns with names or texts. Declare each in {declaration.path}.")
        width = first.numbers.shape[1]
        if source.kind == "sparse" and isinstance(source, Source):
            if not declaration.features:
                raise InputError(
                    f"{source.path} is sparse, so only its rows tell how many features there are. Add a line such as "
                    f"features = 1000 to {declaration.path}."
                )
            width = declaration.features
        if source.image_shapes and not declaration.image_shape:
            raise InputError(f"add image_shape = [HEIGHT, WIDTH, CHANNELS] to {declaration.path}, for {source.path}.")
        return declaration.plain_schema(source.kind, width, self._options)

    def _pieces(self, opened: Opened) -> Iterator[Samples]:
        source = opened.source
        rows = None
        with explaining_errors(source.path, source.advice):
            for block in filter(len, opened.blocks()):
                schema = self._schema or self._plain_schema(source, block)
                self._schema = schema
                base = schema.index_base if source.raw_indices else 0
                if not rows:
                    encoder = Encoder(schema, source, base, "--index-base ")
                    rows = DeclaredRows(self.declaration, encoder, self._options)
                most_rows = len(block) if schema.kind == "sparse" else dense_rows_at_once(schema)
                yield from map(rows.samples, pieces(block, most_rows))
        if not (rows and self._schema):
            raise InputError(f"{source.path} has no rows.")
        unused = [name for name in source.layout if fold(name) not in map(fold, self._schema.layout)]
        if unused and self.declaration.columns:
            self.notes.append(f"{source.path}: not declared, and so not used: {listing(unused)}")
        self.notes += source.notes + rows.notes()

    def _dealt(self, train: Opened, test: Opened | None, pool: Pool, test_pool: Pool) -> tuple[Samples, Samples]:
        """The training rows and the test rows of the pool's own agents."""
        options = self._options
        if test and options.test_fraction:
            raise InputError(f"{train.source.path} comes with test rows. Leave out --test-fraction.")
        train_pieces = self._kept_if(len(pool.own) == pool.agents, train)
        survey = Survey.of(train_pieces, needs_digests=bool(options.test_fraction) or pool.agents > 1)
        _check_tags(train.source.path, survey.tags, options)
        is_held_out = lots(survey.digests, options.seed, Stream.SPLIT) < options.test_fraction
        if not len(is_held_out) or (is_held_out.all() and not options.epsilon):
            raise InputError(f"{train.source.path} has no row left to train on. {'; '.join(self.notes)}")
        training = picked(train_pieces, shares_of(survey, ~is_held_out, pool, options.partition, options))
        if not test:
            return training, picked(train_pieces, shares_of(survey, is_held_out, pool, None, options))

        test_pieces = self._kept_if(len(test_pool.own) == test_pool.agents, test)
        test_survey = Survey.of(test_pieces, needs_digests=test_pool.agents > 1)
        is_tested = np.ones(len(test_survey.labels), bool)
        if options.epsilon and survey.tags.subjects is not None and test_survey.tags.subjects is not None:
            is_tested = ~np.isin(test_survey.digests, survey.digests)  # They have spent all of epsilon in training.
        return training, picked(test_pieces, shares_of(test_survey, is_tested, test_pool, None, options))

    def _kept_if(self, needs_all: bool, opened: Opened) -> Pieces:
        """A rank that needs only some of the rows reads them again, and so never holds them all."""
        if not needs_all:
            return partial(self._pieces, opened)
        whole = cache(lambda: list(self._pieces(opened)))
        return lambda: iter(whole())


def _check_was_prepared_row_by_row(path: str) -> None:
    """What `prepare` does by all rows together cannot be undone: even the rounding of a scaling tells of them."""
    if not store.is_store(path):
        return
    with reading(path) as file:
        schema = Schema.read(file)
    if not schema:
        return
    scales = {1.0} if schema.scale is None else set(schema.scale.tolist())
    is_unscaled = schema.shift is None and scales in ({1.0}, {BYTES.high})
    if schema.missing == "mean" or schema.splits or not is_unscaled:
        raise InputError(
            f"{path} was scaled, filled or split by figures from all its rows, which --epsilon does not cover. Give "
            "the raw file, or prepare it with --scale none, and no --test-fraction or --missing mean."
        )


def _share_a_file(one: str, other: str) -> bool:
    """Each may be a folder or a pattern."""
    first, second = ({file.resolve() for file in (Path(path), *data_files(path))} for path in (one, other))
    return bool(first & second)


def _check_tags(path: str, tags: Tags, options: Options) -> None:
    for column, values in ((options.subject, tags.subjects), (options.row_weight, tags.weights)):
        if column and values is None:
            raise InputError(f"{path} lacks the column {column}.")
    if options.epsilon and tags.weights is not None:
        raise InputError(f"--epsilon does not work with row weights, which {path} has. Prepare it without them.")
