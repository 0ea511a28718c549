"""From a raw file to a data file, in passes that each hold one block of rows at a time. Only the first parses.

Sites run the same passes, each on its own file, and pool only the statistics in between. `convert` lists the passes.
"""

import operator
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from ..errors import listing
from ..files import check_output, replacing
from ..options import Reading
from . import folders, index_base
from .parsing import Hints, OnProgress, ParsedSite, SiteParser, SiteProfile, preview
from .readers.base import Description, ReadContext, explaining_errors
from .scaling import Moments
from .schema import Schema
from .shared_schema import SharedSchema, share_schema
from .writing import SiteResult, SiteWriter

T = TypeVar("T")


class Gather(Protocol):
    """Runs a pass on every rank, and gives each rank the results of all, joined in the order of the sites."""

    def __call__(self, work: Callable[[], list[T]], kind: type[T]) -> list[T]: ...


class Site(NamedTuple):
    """One raw training file, with any others that the options name, and the data file to make of them."""

    path: str
    target: Path
    context: ReadContext


class Settled(NamedTuple):
    """What a conversion of all sites agreed on. With it, some of them alone get the same rows again."""

    schema: Schema
    hints: Hints | None  # None if they were not kept
    index_bases: dict[str, int]  # of the LIBSVM files, by their paths


@dataclass(frozen=True)
class ConversionReport:
    """What a conversion found, over all sites, for the user to check."""

    schema: Schema
    rows: int
    test_rows: int
    notes: list[str]
    hints: Hints
    index_bases: dict[str, int]

    def overview(self) -> list[str]:
        """A line each on the rows, features, label, classes and scaling."""
        schema = self.schema
        form = "sparse" if schema.kind == "sparse" else "numeric"
        features = [f"{schema.width:,} {form}"]
        features += [f"{len(values)} one-hot from {name!r}" for name, values in schema.categories.items()]
        if schema.classes:
            classes = f"{len(schema.classes)} ({listing(schema.classes, 12)})"
        else:
            classes = "none: the labels are values to regress on"
        return [
            f"rows      {self.rows:,} train, {self.test_rows:,} test",
            f"features  {schema.features:,} ({', '.join(features)})",
            f"label     {schema.label}",
            f"classes   {classes}",
            f"scaling   {schema.scaling}",
        ]

    def lines(self) -> list[str]:
        """The overview, and then the notes."""
        return self.overview() + [f"note      {note}" for note in self.notes]


def _in_one_process(work: Callable[[], list[T]], kind: type[T]) -> list[T]:
    return work()


def _ignore_progress(stage: str, rows: int, total: int | None) -> None:
    pass


def convert(
    sites: list[Site], on_progress: OnProgress, gather: Gather = _in_one_process, settled: Settled | None = None
) -> ConversionReport:
    """Convert this rank's sites. Whatever can fail runs inside `gather`, so that all ranks stop together."""
    parsed_sites: list[ParsedSite] = []
    writers: list[SiteWriter] = []
    index_bases: dict[str, int] = {}
    cleanup = ExitStack()

    def parse() -> list[SiteProfile]:
        scratch = cleanup.enter_context(tempfile.TemporaryFile(dir=sites[0].target.parent))  # noqa: SIM115
        for site in sites:
            parsed_sites.append(SiteParser(site.path, site.context, hints, scratch, on_progress).parse())
        return [parsed.profile for parsed in parsed_sites]

    def write_unscaled() -> list[Moments]:
        shared = _shared_schema(profiles, sites[0].context.reading, hints, settled)
        index_bases.update(shared.index_bases)
        site_moments = []
        for site, parsed in zip(sites, parsed_sites, strict=True):
            writer = SiteWriter(site.path, site.target, site.context.reading, parsed, shared, on_progress)
            writers.append(writer)
            site_moments.append(writer.write_unscaled())
        return site_moments

    previews = gather(lambda: [file for site in sites for file in preview(site.path, site.context)], Description)
    hints = settled.hints if settled and settled.hints else Hints.of(previews)
    with cleanup:
        profiles = gather(parse, SiteProfile)
        moments = reduce(operator.add, gather(write_unscaled, Moments))
    # Over sites, the sum of the squared norms bounds the pooled one, so the loss is at most 1-smooth.
    norm_squared = sum(gather(lambda: [writer.fit_scaling(moments) for writer in writers], float))
    results = gather(lambda: [writer.finish(norm_squared, moments.rows) for writer in writers], SiteResult)

    return ConversionReport(
        schema=writers[0].schema,
        rows=moments.rows,
        test_rows=sum(result.test_rows for result in results),
        notes=list(dict.fromkeys(note for result in results for note in result.notes)),
        hints=hints,
        index_bases=index_bases,
    )


def _shared_schema(
    profiles: list[SiteProfile], reading: Reading, hints: Hints, settled: Settled | None
) -> SharedSchema:
    if settled:
        bases, _ = index_base.choose_bases([use for profile in profiles for use in profile.index_uses])
        return SharedSchema(settled.schema, bases | settled.index_bases, notes=[], is_fitted=True)
    first = profiles[0].source
    with explaining_errors(first.path, first.advice):
        return share_schema(profiles, reading, hints.decimal)


def prepare(source: str, target: Path, reading: Reading, advance: OnProgress | None = None) -> ConversionReport:
    """Convert one file, in this process. `target` appears only once it is whole."""
    inputs = (source, reading.labels, reading.test, reading.test_labels)
    check_output(target, *inputs)
    if target.exists():  # It could also be one of the files in a folder of inputs.
        for path in filter(None, inputs):
            check_output(target, *folders.data_files(path))
    reading.check_files(inputs)
    with replacing(target) as scratch:
        return convert([Site(source, scratch, ReadContext(reading))], advance or _ignore_progress)
