"""From a raw file to a data file, in passes that each hold one block of rows at a time. Only the first parses.

Sites run the same passes, each on its own file, and pool only the statistics in between.
"""

import errno
import operator
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from ..arrays import Stream, generator, is_sparse
from ..errors import InputError
from ..files import check_output, replacing, write_failure
from ..formats.hdf5 import FORMAT_VERSION
from ..formats.spelling import fold
from ..options import FILE_OPTIONS, Earlier, Reading, flag
from . import folders, scaling, store
from .encoder import Encoder
from .index_base import IndexUse
from .labels import is_absent, rounded
from .readers.base import Block, Description, ReadContext, Source, explaining_errors, incomplete_rows
from .readers.detect import open_source
from .readers.label_file import attach_labels
from .schema import Schema
from .spool import Spool
from .survey import Agreement, Survey, agree

Advance = Callable[[str, int, int | None], None]  # the pass, the rows done, and their total if known
Pool = Callable[[Callable[[], list[Any]]], list[Any]]  # runs a pass on every rank, and joins the sites' results
REMEDY = "Add --missing drop to leave such rows out, or --missing mean or --missing zero to fill them"


@dataclass(frozen=True)
class Understood:
    """What a conversion found, for the user to check."""

    schema: Schema
    rows: int
    test_rows: int
    notes: list[str]

    def report(self, line: Callable[[str], None], remark: Callable[[str], None]) -> None:
        for text in replace(self, notes=[]).lines():
            line(text)
        for note in self.notes:
            remark(note)

    def lines(self) -> list[str]:
        schema = self.schema
        kinds = [f"{schema.width:,} {'sparse' if schema.kind == 'sparse' else 'numeric'}"]
        kinds += [f"{len(values)} one-hot from {name!r}" for name, values in schema.categories.items()]
        names = schema.classes or []
        shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        return [
            f"rows      {self.rows:,} train, {self.test_rows:,} test",
            f"features  {schema.features:,} ({', '.join(kinds)})",
            f"label     {schema.label}",
            f"classes   {len(names)} ({shown})" if names else "classes   none: the labels are values to regress on",
            f"scaling   {schema.scaling}",
            *(f"note      {note}" for note in self.notes),
        ]


class Conversion:
    """Of one site's files. `context` says whether there are other sites."""

    def __init__(self, source: str, target: Path, context: ReadContext, advance: Advance | None = None) -> None:
        self.path, self.target, self.context, self.reading = source, target, context, context.reading
        self.advance = advance or (lambda *_: None)
        self.notes: list[str] = []
        self.dropped = 0
        self._parsed: list[tuple[Description, Spool]] = []  # the training rows, and any test rows

    def fit(self, moments: scaling.Moments) -> float:
        """Set the scaling, and return what `smooth` scaling needs to know of this site."""
        scaling.fit(self.schema, moments)
        return self._norm_squared() if self.schema.scaling == "smooth" else 0.0

    def finish(self, norm_squared: float, rows: int) -> tuple[int, list[str]]:
        """Scale the rows, and return the number of test rows and the notes."""
        if self.schema.scaling == "smooth":
            scaling.fit_smooth(self.schema, norm_squared, rows)
        self.notes += [f"{self.path}: left out {self.dropped:,} rows with missing values"] * bool(self.dropped)
        self.notes = list(dict.fromkeys(self.notes))
        return self._rescale(), self.notes

    def glance(self) -> list[Description]:
        """What the tops of its files show, as far as each can be understood alone."""
        found = []
        for path in filter(
            None, (self.path, self.reading.test) if self.context.has_other_sites or self.reading.test else ()
        ):
            with suppress(InputError):
                found.append(open_source(path, replace(self.context, labelled=False)).description())
                if path != self.path:
                    found[-1].image_shapes = Counter()  # the training images alone choose the shape
        return found

    @contextmanager
    def _naming_the_file(self, path: str) -> Iterator[None]:
        """In a job of several files, an option that suits this one may spoil the others."""
        try:
            yield
        except InputError as error:
            named = re.search(rf"--(no-)?({'|'.join(flag(name)[2:] for name in FILE_OPTIONS)})\b", str(error))
            if named and "--for-file" not in str(error) and (self.context.has_other_sites or self.reading.test):
                value = ("false" if named[1] else "true") if named[2] == "header" else "VALUE"
                raise InputError(f"{error} For this file alone: --for-file {path}:{named[2]}={value}") from error
            raise

    def _open_test(self, train: Source, context: ReadContext) -> Source | None:
        if not self.reading.test:
            if train.test and train.test.label is None:
                self.notes.append(f"the test rows in {self.path} have no labels; not used")
                return None
            if train.test and self.reading.test_fraction:
                raise InputError(f"{self.path} has test rows of its own. Leave out --test-fraction.")
            return train.test
        if train.test:
            self.notes.append(f"the test rows in {self.path} are not used, since there is --test")
        source = open_source(self.reading.test, replace(context, labelled=not self.reading.test_labels))
        return attach_labels(source.test or source, self.reading.test_labels, context, "--test-labels")

    def _parse(self, source: Source, scratch: IO[bytes]) -> Iterator[Block]:
        """The complete rows, which are also kept for the next pass."""
        spool, survey = Spool(scratch), self.survey
        remedy = REMEDY + (", or --drop the column." if source.layout and source.has_columns else ".")
        if source.raw_indices:
            survey.indices.append(IndexUse(source.path, self.reading.of_file(source.path).index_base))
        for block in source.blocks():
            assert block.labels is not None
            lost = incomplete_rows(source, block, self.reading.missing, remedy)
            unlabelled = is_absent(block.labels)
            if Earlier.ROUNDED_LABELS in self.reading.earlier_reading:
                block = replace(block, labels=rounded(block.labels))
            if unlabelled.any() and self.reading.missing == "refuse":
                raise InputError(
                    f"{source.where(block.locations[unlabelled][0])}: the label ({source.label}) is missing. "
                    f"{source.gap_cause(source.label)}Add --missing drop to leave such rows out."
                )
            lost |= unlabelled
            self.dropped += int(lost.sum())
            if lost.all():
                continue
            spool.append(block := block[~lost] if lost.any() else block)
            if source.raw_indices:
                survey.indices[-1].add(block.numbers)
            elif is_sparse(block.numbers) or not self._parsed:  # a sparse test file may be the wider one
                wider = is_sparse(block.numbers) and survey.source.kind == "sparse"
                survey.width = max(survey.width, block.numbers.shape[1] * (wider or not self._parsed))
            yield block
            self.advance("reading", survey.labels.rows + survey.test_rows, None)
        self._parsed.append((source.description(), spool))
        self.notes += source.notes

    def read(self, company: list[Description], scratch: IO[bytes]) -> Survey:
        """`company` is what all the job's files showed at a glance."""
        context = replace(
            self.context,
            decimal=_usual_mark(company),
            site_header=next((other.layout for other in company if other.named), [])
            if self.context.has_other_sites
            else [],
            text_columns=frozenset(fold(name) for other in company for name in other.text),
            image_shapes=sum((other.image_shapes for other in company), Counter()),
        )
        with self._naming_the_file(self.path):
            train = open_source(self.path, replace(context, labelled=not self.reading.labels))
            train = attach_labels(train, self.reading.labels, context, "--labels")
            self.survey = survey = Survey(train.description(), {name: set() for name in train.text})
            with explaining_errors(train.path, train.advice):
                for block in self._parse(train, scratch):
                    survey.add(block)
        if not survey.labels.rows:
            raise InputError(f"{self.path} has no data rows{' without a missing value' if self.dropped else ''}.")
        survey.source = self._parsed[0][0]
        values = {name: list(seen) for name, seen in survey.categories.items()}
        columns = Schema(train.kind, survey.width, train.numeric, values, train.layout, train.label)
        if train.image_shape:
            columns.image_shape = np.array(train.image_shape)
        with self._naming_the_file(self.reading.test or self.path):
            test = self._open_test(train, replace(context, schema=columns, decimal=train.decimal or context.decimal))
            if test:
                with explaining_errors(test.path, test.advice):
                    for block in self._parse(test, scratch):
                        survey.test_rows += len(block)
        return survey

    def _held_out(self) -> Any:
        count, fraction = self.survey.labels.rows, self.reading.test_fraction
        held = np.zeros(count, bool)
        held[: round(count * fraction)] = True
        if held.all():
            raise InputError(f"--test-fraction {fraction} leaves none of the {count} rows of {self.path} to train on.")
        generator(self.reading.seed, Stream.SPLIT).shuffle(held)
        return held

    def _encoded(self, part: int, bases: dict[str, int]) -> Iterator[tuple[Any, Any]]:
        schema, (source, spool) = self.schema, self._parsed[part]
        encoder = Encoder(schema, source, bases.get(source.path, 0), f"--for-file {source.path}:index-base=")
        for whole in spool:
            step = len(whole) if schema.kind == "sparse" else max(1, 2 * store.BLOCK_CELLS // schema.features)
            for start in range(0, len(whole), step):
                block = whole if step >= len(whole) else whole[start : start + step]
                yield encoder.features(block), encoder.labels(block)
        self.notes += encoder.notes()

    def write(self, agreement: Agreement) -> scaling.Moments:
        self.schema = schema = replace(agreement.schema)
        self.notes += agreement.notes
        held, sparse = self._held_out(), schema.kind == "sparse"
        counts = {"train": int((~held).sum()), "test": int(held.sum()) + self.survey.test_rows}
        total, done, moments = sum(counts.values()), 0, scaling.Moments.empty(schema.features)
        if not sparse and 8 * total * schema.features > shutil.disk_usage(self.target.parent).free:
            raise write_failure(self.target, OSError(errno.ENOSPC, ""))
        sizes_suffice = sparse and schema.scaling != "standard" and schema.missing != "mean"
        form = schema, self.survey.labels.outputs
        with self._file("w") as file:
            writers = {
                name: store.PartWriter(file.create_group(name), count, *form) for name, count in counts.items() if count
            }
            for rows, labels in self._encoded(0, agreement.bases):
                out, done = held[done : done + len(labels)], done + len(labels)
                if out.any():
                    writers["test"].append(rows[out], labels[out])
                    rows, labels = rows[~out], labels[~out]
                writers["train"].append(rows, labels)
                moments = moments.with_largest_of(rows) if sizes_suffice else moments + scaling.Moments.of(rows)
                self.advance("writing", done, total)
            for rows, labels in self._encoded(1, agreement.bases) if len(self._parsed) > 1 else []:
                writers["test"].append(rows, labels)
                self.advance("writing", done := done + len(labels), total)
        return moments

    def _file(self, mode: str) -> h5py.File:
        return h5py.File(self.target, mode, locking=False)

    def _norm_squared(self) -> float:
        with self._file("r") as file:
            return scaling.norm_squared(store.Part(self.path, file["train"]), self.schema)

    def _rescale(self) -> int:
        with self._file("r+") as file:
            parts = [store.Part(self.path, file[name]) for name in ("train", "test") if name in file]
            total, done = sum(part.count for part in parts), 0
            for part in parts if self.schema.scale is not None or self.schema.missing == "mean" else []:
                for span in part.spans():
                    part.overwrite(span, self.schema.rescale(part.rows(span)))
                    self.advance("scaling", done := done + span.stop - span.start, total)
            self.schema.write(file)
            store.write_notes(file, self.notes)
            file.attrs["format_version"] = FORMAT_VERSION
            return total - parts[0].count


def _usual_mark(files: list[Description]) -> str | None:
    """The decimal mark, if all files that show one agree."""
    marks = {file.decimal for file in files} - {None}
    return marks.pop() if len(marks) == 1 else None


def convert(sites: list[Conversion], pool: Pool = lambda work: work()) -> Understood:
    """Run the passes on these sites, which may be some of several."""
    company, context = pool(lambda: [found for site in sites for found in site.glance()]), sites[0].context

    def write() -> list[scaling.Moments]:
        with explaining_errors(surveys[0].source.path, surveys[0].source.advice):
            agreement = agree(surveys, context.reading, _usual_mark(company))
        return [site.write(agreement) for site in sites]

    def read() -> list[Survey]:
        scratch = cleanup.enter_context(tempfile.TemporaryFile(dir=sites[0].target.parent))  # noqa: SIM115
        return [site.read(company, scratch) for site in sites]

    with ExitStack() as cleanup:
        surveys = pool(read)
        moments = reduce(operator.add, pool(write))
    # Over sites, the sum of the squared norms bounds the pooled one, so the loss is at most 1-smooth.
    norm_squared = sum(pool(lambda: [site.fit(moments) for site in sites]))
    test_rows, notes = zip(*pool(lambda: [site.finish(norm_squared, moments.rows) for site in sites]), strict=True)
    return Understood(
        sites[0].schema, moments.rows, sum(test_rows), list(dict.fromkeys(n for own in notes for n in own))
    )


def prepare(source: str, target: Path, reading: Reading, advance: Advance | None = None) -> Understood:
    """Convert one file. `target` appears only once it is whole."""
    check_output(target, *(paths := (source, reading.labels, reading.test, reading.test_labels)))
    if target.exists():
        for path in filter(None, paths):
            check_output(target, *folders.data_files(path))
    reading.check_files(paths)
    with replacing(target) as scratch:
        return convert([Conversion(source, scratch, ReadContext(reading), advance)])
