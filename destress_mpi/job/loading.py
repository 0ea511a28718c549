"""Getting every agent its rows."""

import hashlib
import math
import os
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from ..data import store
from ..data.digits import digits_shard
from ..data.partition import Pool
from ..data.pooled import Pooled
from ..data.schema import Schema
from ..data.shard import Samples, Shard, load_shard, stored_bytes
from ..errors import InputError
from ..files import PARTIAL, write_failure
from ..formats.hdf5 import reading
from ..options import Earlier, Options
from ..progress import Reporter
from ..runtime.memory import check_fit
from ..runtime.team import Team
from .loading_checks import DOING, check_widths, raw_file_flags, refuse_raw_file_options
from .opening import Job

if TYPE_CHECKING:
    from ..data.conversion import ConversionReport

T = TypeVar("T")

SAME_SUM_TOLERANCE = 1e-6  # relative; it allows for rounding in the sums of float32 rows on different hosts

_PATH_OPTIONS = ("data", "labels", "test", "test_labels")


def load(job: Job, pool: Pool) -> Shard:
    """The rows of this rank's agents, from the files that the options name."""
    if job.options.data == "digits":
        return job.team.each(DOING, lambda: _load_digits(job.options, pool))
    loader = _FileLoader(job.team, job.options, pool, job.reporter, job.pooled)
    if job.request.own_data:
        return loader.load_site_files()
    return loader.load_shared_file()


def _load_digits(options: Options, pool: Pool) -> Shard:
    refuse_raw_file_options(options, "the built-in digits")
    return digits_shard(options, pool)


@dataclass(frozen=True)
class _FileLoader:
    """Loads this rank's agents' rows from files, and first converts those that are raw. All ranks call it together.

    The conversion's modules are imported only where they are needed, to keep the start of other jobs short.
    """

    team: Team
    options: Options
    pool: Pool
    reporter: Reporter
    pooled: Pooled

    def load_shared_file(self) -> Shard:
        """One file for all. Rank 0 converts a raw one, once."""
        source = self.options.data
        prepared = self.team.decide(DOING, lambda: store.is_store(source) and not raw_file_flags(self.options), bool)
        if prepared:
            self._report_stored_notes([source] if self.team.rank == 0 else [])
            return self._read_shared(source)

        with _scratch_file(self.options, self.team.broadcast(_scratch_name(), str, DOING)) as target:
            self.team.lead("converting the data", lambda: self._convert_shared(target), slow=True)
            if not all(self.team.gather(target.exists(), bool, DOING)):
                message = (
                    f"not every rank can see {target.parent}, where {source} was converted. Put --out on a shared "
                    "file system, or run `prepare` and copy its result to each host."
                )
                raise self.team.agreed(InputError(message))
            return self._read_shared(str(target))

    def _convert_shared(self, target: Path) -> None:
        from ..data.conversion import Site, convert
        from ..data.readers.base import ReadContext

        with _writing_to(target):
            self.options.check_files(_input_paths(self.options))
            site = Site(self.options.data, target, ReadContext(self.options))
            self._report(convert([site], self.reporter.converting))

    def _read_shared(self, path: str) -> Shard:
        whole_size = self.team.decide(DOING, lambda: stored_bytes(path, self.options.dtype), int)
        self._check_memory(whole_size * len(self.pool.own) / self.pool.agents)
        return self.team.each(DOING, lambda: load_shard(path, self.options, *self.pool), slow=True)

    def load_site_files(self) -> Shard:
        """One file for each agent. Unless all are prepared alike, each converts its own, with pooled statistics."""
        sites = [_site_options(self.options, agent) for agent in self.pool.own]
        one_too_many = _site_options(self.options, self.pool.agents).data
        if os.path.exists(one_too_many):
            self.reporter.remark(f"{one_too_many} is not used, since the job has only {self.pool.agents} agents")

        sources = [site.data for site in sites]
        if self.pooled.get("prepared_alike", lambda: self._prepared_alike(sources)) and not raw_file_flags(
            self.options
        ):
            self._report_stored_notes(sources)
            shard, _ = self._read_sites(sources, sites[0])
            return shard

        if self.options.for_file:
            self.team.each(DOING, self._check_for_file_names)
        with ExitStack() as cleanup:
            targets = [cleanup.enter_context(_scratch_file(self.options, _scratch_name())) for _ in sites]
            report = self._convert_sites(sites, targets)
            shard, test_rows = self._read_sites([str(target) for target in targets], sites[0])
            self._report(replace(report, test_rows=test_rows or report.test_rows))
            return shard

    def _prepared_alike(self, paths: list[str]) -> bool:
        """Whether the files of all ranks are data files with one schema."""
        fingerprints = set(self.team.collect(DOING, lambda: list(map(_schema_fingerprint, paths)), str | None))
        return len(fingerprints) == 1 and None not in fingerprints

    def _check_for_file_names(self) -> None:
        """--for-file may name a file of any site, and not only of this rank's."""
        all_sites = [_site_options(self.options, agent) for agent in range(self.pool.agents)]
        self.options.check_files([path for site in all_sites for path in _input_paths(site)])

    def _convert_sites(self, sites: list[Options], targets: list[Path]) -> "ConversionReport":
        from ..data.conversion import Settled, Site, convert
        from ..data.parsing import Hints
        from ..data.readers.base import ReadContext

        doing = "converting the sites' files"

        def gather(work: Callable[[], list[T]], kind: type[T]) -> list[T]:
            def attempt() -> list[T]:
                with _writing_to(targets[0]):
                    return work()

            return self.team.collect(doing, attempt, kind, slow=True)

        own_sites = [
            Site(site.data, target, ReadContext(site, has_other_sites=True))
            for site, target in zip(sites, targets, strict=True)
        ]
        pooled = self.pooled
        settled = None
        if "schema" in pooled:
            hints = Hints(*pooled.stored("hints")) if "hints" in pooled else None
            settled = Settled(pooled.stored("schema"), hints, pooled.stored("index_bases") or {})
        report = convert(own_sites, self.reporter.converting, gather, settled)
        pooled.keep("schema", report.schema)
        pooled.keep("hints", report.hints)
        pooled.keep("index_bases", report.index_bases)
        return report

    def _read_sites(self, paths: list[str], site_options: Options) -> tuple[Shard, int | None]:
        """Read one data file for each agent. Also returns the job's number of test rows, if that was counted."""
        size = self.team.each(DOING, lambda: sum(stored_bytes(path, self.options.dtype) for path in paths))
        self._check_memory(size)
        shards = self.team.each(DOING, lambda: [load_shard(path, site_options) for path in paths], slow=True)
        widths = {
            f"agent {agent}": shard.train.rows.shape[1] for agent, shard in zip(self.pool.own, shards, strict=True)
        }
        check_widths(self.team, widths)
        if Earlier.TESTS_PER_SITE in self.options.earlier_reading:
            return Shard.joined(shards), None
        return self._count_test_rows_once(shards)

    def _count_test_rows_once(self, shards: list[Shard]) -> tuple[Shard, int]:
        """If all sites have the same test rows, each keeps only its share. Also returns how many there are in all."""
        digests = self.team.gather_joined([_TestDigest.of(shard.test) for shard in shards], _TestDigest, DOING)
        first = digests[0]
        are_alike = all(digest.matches(first) for digest in digests)
        if not (self.pooled.get("same_test_rows", lambda: are_alike) and are_alike):
            return Shard.joined(shards), sum(digest.rows for digest in digests)
        shares = self.pool.test_shares(first.rows)
        reduced = [
            shard._replace(test=Samples.picked(shard.test.rows, shard.test.labels, [share]))
            for shard, share in zip(shards, shares, strict=True)
        ]
        return Shard.joined(reduced)._replace(own_test_sizes=self.pool.own_test_sizes(first.rows)), first.rows

    def _check_memory(self, size: float) -> None:
        remedy = "Use --dtype float32, or more hosts."
        if self.options.dtype == "float32":
            remedy = "Use more hosts."
        check_fit(self.team, size, f"the rows of {self.options.data}", remedy)

    def _report(self, report: "ConversionReport") -> None:
        for line in report.overview():
            self.reporter.note(line)
        self.reporter.remark_all(report.notes)

    def _report_stored_notes(self, paths: list[str]) -> None:
        """Repeat what was noted when all ranks' `paths` were prepared, each note once."""
        notes = self.team.collect(DOING, lambda: [note for path in paths for note in store.stored_notes(path)], str)
        self.reporter.remark_all(notes)


class _TestDigest(NamedTuple):
    """Enough of a site's test rows to tell whether another site has the same ones, without sending them."""

    rows: int
    label_checksum: int
    absolute_sum: float  # of all the features

    @classmethod
    def of(cls, test: Samples) -> "_TestDigest":
        label_checksum = zlib.crc32(repr(test.labels.tolist()).encode())
        return cls(len(test.labels), label_checksum, float(abs(test.rows).sum()))

    def matches(self, other: "_TestDigest") -> bool:
        same_labels = self.rows == other.rows and self.label_checksum == other.label_checksum
        return same_labels and math.isclose(self.absolute_sum, other.absolute_sum, rel_tol=SAME_SUM_TOLERANCE)


def _input_paths(options: Options) -> list[str | None]:
    return [getattr(options, name) for name in _PATH_OPTIONS]


def _site_options(options: Options, agent: int) -> Options:
    """The options for one agent's own files, all of whose rows it takes in order."""
    paths = {}
    for name in _PATH_OPTIONS:
        path = getattr(options, name)
        if path:
            paths[name] = path.replace("{rank}", str(agent))
    return replace(options, partition="contiguous", **paths)


def _schema_fingerprint(path: str) -> str | None:
    """Equal for data files whose features and labels mean the same; None for a file that needs converting."""
    if not store.is_store(path):
        return None
    with reading(path) as file:
        schema = Schema.read(file)
    digest = hashlib.sha256()
    if schema is not None:
        digest.update(repr(schema.description()).encode())
        for vector in (schema.shift, schema.scale, schema.image_shape):
            if vector is not None:
                digest.update(vector.tobytes())
    return digest.hexdigest()


def _scratch_name() -> str:
    return f"data-{uuid.uuid4().hex}"


@contextmanager
def _scratch_file(options: Options, name: str) -> Iterator[Path]:
    """A path for converted rows, in the run's folder if it has one. The file is deleted afterwards."""
    path = Path(options.out or tempfile.gettempdir(), f".{name}{PARTIAL}")
    try:
        yield path
    finally:
        with suppress(OSError):
            path.unlink()


@contextmanager
def _writing_to(path: Path) -> Iterator[None]:
    """Make the path's folder, and turn a failed write into an error that all ranks can agree on."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise write_failure(path, error) from error
