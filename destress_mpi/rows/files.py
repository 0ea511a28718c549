"""Rows from files: one that all agents share, or one for each. A raw one is first converted to a data file."""

import hashlib
import math
import os
import tempfile
import uuid
import zlib
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..data import store
from ..data.agreement import DOING, Agreement, SiteResult
from ..data.partition import Pool
from ..data.profile import Hints, SiteProfile
from ..data.readers.base import ReadContext
from ..data.schema import Schema
from ..data.shard import Samples, Shard, load_shard
from ..errors import InputError
from ..files import PARTIAL
from ..formats.hdf5 import reading
from ..models.set_up import SetUp
from ..options import Earlier, Options
from ..options.reading import PATH_OPTIONS
from ..runtime.memory import check_fit
from .source import RowSource, raw_file_flags

SAME_SUM_TOLERANCE = 1e-6  # relative; it allows for rounding in the sums of float32 rows on different hosts


class _DataFiles(RowSource):
    """Converted files last until `scratch` ends. What converts them is imported only then, to keep a start short."""

    takes_long = False

    def __init__(self, set_up: SetUp, pool: Pool, scratch: ExitStack) -> None:
        super().__init__(set_up)
        self._team = set_up.team
        self._pool = pool
        self._scratch = scratch
        self._described: dict[str, str] = {}  # the data files that this rank describes, by what messages call them
        self._bytes = 0  # that all their rows take in memory
        self._conversion: Agreement | None = None

    def describe(self, hints: Hints) -> list[SiteProfile]:
        profiles = []
        for name, path in self._described.items():
            with reading(path) as file:
                parts = [store.Part(name, file[group]) for group in ("train", "test") if group in file]
                self._bytes += sum(part.bytes_as(self.options.dtype) for part in parts)
            profiles.append(SiteProfile.of_features(name, parts[0].width))
        return profiles

    def finish(self, schema: Schema) -> list[SiteResult]:
        """Repeat what was noted when the files were prepared."""
        return [SiteResult(store.stored_notes(path)) for path in self._described.values()]

    def _scratch_file(self, name: str) -> Path:
        """A path for converted rows, in the run's folder if it has one."""
        path = Path(self.options.out or tempfile.gettempdir(), f".data-{name}{PARTIAL}")
        self._scratch.callback(_remove, path)
        return path

    def _check_memory(self, size: float) -> None:
        remedy = "Use more hosts." if self.options.dtype == "float32" else "Use --dtype float32, or more hosts."
        check_fit(self._team, size, f"the rows of {self.options.data}", remedy)

    def _show_conversion(self, test_rows: int | None = None) -> None:
        if self._conversion:
            for line in replace(self._conversion, test_rows=test_rows or self._conversion.test_rows).overview():
                self.set_up.reporter.note(line)


class SharedFile(_DataFiles):
    """One file for all. Rank 0 describes it, and converts a raw one, once."""

    def __init__(self, set_up: SetUp, pool: Pool, scratch: ExitStack) -> None:
        super().__init__(set_up, pool, scratch)
        team = self._team
        self._path = source = self.options.data
        if not team.decide(DOING, lambda: store.is_store(source) and not raw_file_flags(self.options), bool):
            target = self._scratch_file(team.broadcast(uuid.uuid4().hex, str, DOING))
            self._conversion = team.lead("converting the data", lambda: self._convert(target), slow=True)
            self._show_conversion()
            self._path = str(target)
            if not all(team.gather(target.exists(), bool, DOING)):
                message = (
                    f"not every rank can see {target.parent}, where {source} was converted. Put --out on a shared "
                    "file system, or run `prepare` and copy its result to each host."
                )
                raise team.agreed(InputError(message))
        if team.rank == 0:
            self._described[source] = self._path

    def _convert(self, target: Path) -> Agreement:
        from ..data.converting.conversion import RawFile, convert

        self.options.check_files(_input_paths(self.options))
        return convert([RawFile(self.options.data, target, ReadContext(self.options))], self.set_up.reporter.converting)

    def load(self, agreement: Agreement) -> Shard:
        self._check_memory(self._team.broadcast(self._bytes, int, DOING) * len(self._pool.own) / self._pool.agents)
        load = partial(load_shard, self._path, self.options, *self._pool, name=self.options.data)
        return self._team.each(DOING, load, slow=True)


class SiteFiles(_DataFiles):
    """One file for each agent. Unless all are prepared alike, each converts its own, with pooled statistics."""

    def __init__(self, set_up: SetUp, pool: Pool, scratch: ExitStack) -> None:
        super().__init__(set_up, pool, scratch)
        self._sites = [site_options(self.options, agent) for agent in pool.own]
        one_too_many = site_options(self.options, pool.agents).data
        if one_too_many != self.options.data and os.path.exists(one_too_many):
            set_up.reporter.remark(f"{one_too_many} is not used, since the job has only {pool.agents} agents")
        paths = [site.data for site in self._sites]
        are_alike = set_up.pooled.get("prepared_alike", lambda: self._prepared_alike(paths))
        (with_flags,) = self._team.sum([bool(raw_file_flags(self.options))], DOING)  # A site has some of its own.
        if with_flags or not are_alike:
            paths = self._converted()
        self._described = dict(zip(self.site_names(), paths, strict=True))

    def site_names(self) -> list[str]:
        return [site.data for site in self._sites]

    def _prepared_alike(self, paths: list[str]) -> bool:
        """Whether the files of all ranks are data files with one schema."""
        fingerprints = set(self._team.collect(DOING, lambda: list(map(_schema_fingerprint, paths)), str | None))
        return len(fingerprints) == 1 and None not in fingerprints

    def _converted(self) -> list[str]:
        from ..data.converting.conversion import RawFile, convert

        self._team.each(DOING, self._check_for_file_names)
        files = [
            RawFile(site.data, self._scratch_file(uuid.uuid4().hex), ReadContext(site, has_other_sites=True))
            for site in self._sites
        ]
        self._conversion = convert(files, self.set_up.reporter.converting, self._team, self.set_up.pooled)
        return [str(file.target) for file in files]

    def _check_for_file_names(self) -> None:
        """--for-file may name a file of any site, and not only of this rank's."""
        if not self.options.for_file:
            return
        all_sites = [site_options(self.options, agent) for agent in range(self._pool.agents)]
        self.options.check_files([path for site in all_sites for path in _input_paths(site)])

    def load(self, agreement: Agreement) -> Shard:
        self._check_memory(self._bytes)
        options = self._sites[0]
        files = self._described.items()
        shards = self._team.each(
            DOING, lambda: [load_shard(path, options, name=name) for name, path in files], slow=True
        )
        test_rows = None
        if Earlier.TESTS_PER_SITE in self.options.earlier_reading:
            shard = Shard.joined(shards)
        else:
            shard, test_rows = self._count_test_rows_once(shards)
        self._show_conversion(test_rows)
        return shard

    def _count_test_rows_once(self, shards: list[Shard]) -> tuple[Shard, int]:
        """If all sites have the same test rows, each keeps only its share. Also returns how many there are in all."""
        sizes = self._team.gather_joined([len(shard.test.labels) for shard in shards], int, DOING)
        if self._team.is_sites and (self.options.test_fraction or len(set(sizes)) > 1):
            return Shard.joined(shards), sum(sizes)  # The checksum of a few labels would give them away.
        digests = self._team.gather_joined([_TestDigest.of(shard.test) for shard in shards], _TestDigest, DOING)
        first = digests[0]
        are_alike = all(digest.matches(first) for digest in digests)
        if not (self.set_up.pooled.get("same_test_rows", lambda: are_alike) and are_alike):
            return Shard.joined(shards), sum(digest.rows for digest in digests)
        subjects = shards[0].test.tags.subjects
        shares = self._pool.test_shares(first.rows, subjects)
        reduced = [shard._replace(test=shard.test.picked([share])) for shard, share in zip(shards, shares, strict=True)]
        own_test_sizes = self._pool.own_test_sizes(first.rows, subjects)
        return Shard.joined(reduced)._replace(own_test_sizes=own_test_sizes), first.rows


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
    return [getattr(options, name) for name in PATH_OPTIONS]


def site_options(options: Options, agent: int) -> Options:
    """The options for one agent's own files, all of whose rows it takes in order."""
    paths = {}
    for name in PATH_OPTIONS:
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


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
