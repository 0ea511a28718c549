"""From a raw file to a data file, in passes that each hold one block of rows at a time. Only the first parses."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from ...files import check_output, replacing, write_failure
from ...options import Reading
from ...progress import Reporter
from ...runtime.alone import Alone
from ...runtime.team import Team
from .. import folders
from ..agreement import Agreement, SiteResult, Sites, agree
from ..pooled import Pooled
from ..profile import Hints, SiteProfile
from ..readers.base import Description, ReadContext
from ..scaling import Moments
from ..schema import Schema
from ..shared_schema import SharedSchema
from .parsing import OnProgress, ParsedSite, SiteParser, preview
from .writing import SiteWriter


class RawFile(NamedTuple):
    """One raw training file, with any others that the options name, and the data file to make of them."""

    path: str
    target: Path
    context: ReadContext
    final_target: Path | None = None  # for messages, if the target is to take its place


class _RawFiles(Sites):
    """The parsed rows wait in a scratch file, which `cleanup` closes."""

    def __init__(
        self, files: list[RawFile], on_progress: OnProgress, cleanup: ExitStack, pooled: Pooled | None
    ) -> None:
        self.reading = files[0].context.reading
        self.pooled = pooled
        self._files = files
        self._on_progress = on_progress
        self._cleanup = cleanup
        self._parsed: list[ParsedSite] = []
        self._writers: list[SiteWriter] = []

    def preview(self) -> list[Description]:
        return [found for file in self._files for found in preview(file.path, file.context)]

    def describe(self, hints: Hints) -> list[SiteProfile]:
        with self._writing() as folder:
            scratch = self._cleanup.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            for file in self._files:
                self._parsed.append(SiteParser(file.path, file.context, hints, scratch, self._on_progress).parse())
        return [parsed.profile for parsed in self._parsed]

    def encode(self, shared: SharedSchema) -> list[Moments]:
        for file, parsed in zip(self._files, self._parsed, strict=True):
            if parsed.test_error:
                raise parsed.test_error
            self._writers.append(SiteWriter(file.path, file.target, self.reading, parsed, shared, self._on_progress))
        with self._writing():
            return [writer.write_unscaled() for writer in self._writers]

    def squared_norms(self, schema: Schema) -> list[float]:
        return [writer.squared_norm() for writer in self._writers]

    def finish(self, schema: Schema) -> list[SiteResult]:
        with self._writing():
            return [writer.finish() for writer in self._writers]

    @contextmanager
    def _writing(self) -> Iterator[Path]:
        """Make the targets' folder, and turn a failed write into an error that all ranks can agree on."""
        first = self._files[0]
        folder = first.target.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            yield folder
        except OSError as error:
            raise write_failure(first.final_target or first.target, error) from error


def convert(
    files: list[RawFile], on_progress: OnProgress, team: Team | None = None, pooled: Pooled | None = None
) -> Agreement:
    """Convert this rank's files alike with those of the team's other ranks, or else alone."""
    with ExitStack() as cleanup:
        return agree(team or Team(Alone()), _RawFiles(files, on_progress, cleanup, pooled))


def prepare(source: str, target: Path, reading: Reading, advance: OnProgress | None = None) -> Agreement:
    """Convert one file, in this process. `target` appears only once it is whole."""
    inputs = (source, reading.labels, reading.test, reading.test_labels)
    check_output(target, *inputs)
    if target.exists():  # It could also be one of the files in a folder of inputs.
        for path in filter(None, inputs):
            check_output(target, *folders.data_files(path))
    reading.check_files(inputs)
    with replacing(target) as scratch:
        file = RawFile(source, scratch, ReadContext(reading), final_target=target)
        return convert([file], advance or Reporter().converting)
