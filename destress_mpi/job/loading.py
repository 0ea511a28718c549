"""Getting every agent its rows."""

import hashlib
import math
import os
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..data import store
from ..data.digits import digits_shard
from ..data.in_memory import shard_from_arrays
from ..data.partition import share_evenly
from ..data.schema import Schema
from ..data.shard import Samples, Shard, load_shard, stored_bytes
from ..errors import InputError
from ..files import PARTIAL, write_failure
from ..options import Earlier, Options, Reading, flag
from ..runtime.memory import check_fit
from ..runtime.team import Team
from ..training.reporter import Reporter
from .request import Request

DOING = "loading the data"
_PATHS = ("data", "labels", "test", "test_labels")
_RAW_OPTIONS = [spec for spec in fields(Reading) if spec.name not in ("seed", "task", "earlier_reading")]


def _memory_remedy(options: Options) -> str:
    if options.dtype == "float32":
        return "Use more hosts."
    return "Use --dtype float32, or more hosts."


def _raw_options(options: Options) -> list[str]:
    return [flag(spec.name) for spec in _RAW_OPTIONS if getattr(options, spec.name) != spec.default]


def _refuse_raw_options(options: Options, what: str) -> None:
    if given := _raw_options(options):
        raise InputError(f"{given[0]} describes a data file, and does not apply to {what}.")


def _fingerprint(path: str) -> str | None:
    """Equal for data files whose features and labels mean the same; None for a file that needs converting."""
    if not store.is_store(path):
        return None
    with store.reading(path) as file:
        schema = Schema.read(file)
    telling = (schema.shift, schema.scale, schema.image_shape) if schema else ()
    vectors = [vector.tobytes() for vector in telling if vector is not None]
    return hashlib.sha256(repr(schema and schema.description()).encode() + b"".join(vectors)).hexdigest()


@contextmanager
def _scratch_file(options: Options, name: str) -> Iterator[Path]:
    path = Path(options.out or tempfile.gettempdir(), f".{name}{PARTIAL}")
    try:
        yield path
    finally:
        with suppress(OSError):
            path.unlink()


def _guarded(path: Path, work: Callable[[], Any]) -> Callable[[], Any]:
    def attempt() -> Any:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return work()
        except OSError as error:
            raise write_failure(path, error) from error

    return attempt


def _report_notes(team: Team, paths: list[str], reporter: Reporter) -> None:
    found = team.gather(team.each(DOING, lambda: [note for path in paths for note in store.stored_notes(path)]), DOING)
    for note in dict.fromkeys(note for notes in found for note in notes):
        reporter.remark(note)


def _load_pooled(team: Team, request: Request, own: list[int], agents: int, reporter: Reporter) -> Shard:
    """One file for all. Rank 0 converts a raw one, once."""
    options = request.options

    def load(path: str) -> Shard:
        size = team.broadcast(team.lead(DOING, lambda: stored_bytes(path, options.dtype)), DOING)
        check_fit(team, size * len(own) / agents, f"the rows of {options.data}", _memory_remedy(options))
        return team.each(DOING, lambda: load_shard(path, options, own, agents), slow=True)

    ready = team.lead(DOING, lambda: store.is_store(options.data) and not _raw_options(options))
    ready, name = team.broadcast((ready, f"data-{uuid.uuid4().hex}"), DOING)
    if ready:
        _report_notes(team, [options.data] * (team.rank == 0), reporter)
        return load(options.data)
    with _scratch_file(options, name) as path:

        def convert() -> None:
            from ..data.conversion import Conversion, convert
            from ..data.readers.base import ReadContext

            options.check_files([getattr(options, name) for name in _PATHS])
            context = ReadContext(options)
            convert([Conversion(options.data, path, context, reporter.converting)]).report(
                reporter.note, reporter.remark
            )

        team.lead("converting the data", _guarded(path, convert), slow=True)
        if not all(team.gather(path.exists(), DOING)):
            raise team.agreed(InputError(
                f"not every rank can see {path.parent}, where {options.data} was converted. Put --out on a shared "
                "file system, or run `prepare` and copy its result to each host."
            ))  # fmt: skip
        return load(str(path))


def _counted_once(team: Team, shards: list[Shard], own: list[int], agents: int) -> tuple[list[Shard], int]:
    """If all sites have the same test rows, each keeps its share. Also returns how many there are in all."""
    sums = [
        (zlib.crc32(repr(s.test.labels.tolist()).encode()), len(s.test.labels), float(abs(s.test.rows).sum()))
        for s in shards
    ]
    found = [item for part in team.gather(sums, DOING) for item in part]
    if any(item[:2] != found[0][:2] or not math.isclose(item[2], found[0][2], rel_tol=1e-6) for item in found):
        return shards, sum(item[1] for item in found)
    shares = share_evenly(found[0][1], own, agents)
    return [
        s._replace(test=Samples.picked(*s.test[:2], [share])) for s, share in zip(shards, shares, strict=True)
    ], found[0][1]


def _load_sites(team: Team, request: Request, own: list[int], agents: int, reporter: Reporter) -> Shard:
    """One file for each agent. Unless all are prepared alike, each converts its own, with pooled statistics."""
    options = request.options

    def site(agent: int) -> Options:
        paths = {name: getattr(options, name) for name in _PATHS}
        paths = {name: path.replace("{rank}", str(agent)) for name, path in paths.items() if path}
        return replace(options, partition="contiguous", **paths)

    def load(paths: list[str]) -> tuple[Shard, int | None]:
        size = team.each(DOING, lambda: sum(stored_bytes(path, options.dtype) for path in paths))
        check_fit(team, size, f"the rows of {options.data}", _memory_remedy(options))
        shards = team.each(DOING, lambda: [load_shard(path, sites[0]) for path in paths], slow=True)
        _check_widths(team, {f"agent {agent}": shard for agent, shard in zip(own, shards, strict=True)})
        if Earlier.TESTS_PER_SITE in options.earlier_reading:
            return Shard.joined(shards), None
        shards, tested = _counted_once(team, shards, own, agents)
        return Shard.joined(shards), tested

    sites = list(map(site, own))
    if os.path.exists(spare := site(agents).data):
        reporter.remark(f"{spare} is not used, since the job has only {agents} agents")
    marks = set().union(*team.gather(team.each(DOING, lambda: {_fingerprint(site.data) for site in sites}), DOING))
    if None not in marks and len(marks) == 1 and not _raw_options(options):
        _report_notes(team, [site.data for site in sites], reporter)
        return load([site.data for site in sites])[0]
    from ..data.conversion import Conversion, convert
    from ..data.readers.base import ReadContext

    if options.for_file:
        everyone = map(site, range(agents))
        team.each(DOING, lambda: options.check_files([getattr(one, name) for one in everyone for name in _PATHS]))

    with ExitStack() as scratch:
        doing = "converting the sites' files"
        paths = [scratch.enter_context(_scratch_file(options, f"data-{uuid.uuid4().hex}")) for _ in sites]

        def pool(work: Callable[[], list[Any]]) -> list[Any]:
            mine = team.each(doing, _guarded(paths[0], work), slow=True)
            return [result for results in team.gather(mine, doing) for result in results]

        conversions = [
            Conversion(site.data, path, ReadContext(site, has_other_sites=True), reporter.converting)
            for site, path in zip(sites, paths, strict=True)
        ]
        understood, (shard, tested) = convert(conversions, pool), load(list(map(str, paths)))
        replace(understood, test_rows=tested or understood.test_rows).report(reporter.note, reporter.remark)
        return shard


def _check_widths(team: Team, shards: dict[str, Shard]) -> None:
    mine = [(name, shard.train.rows.shape[1]) for name, shard in shards.items()]
    (first, usual), *rest = (item for part in team.gather(mine, DOING) for item in part)
    for name, width in rest:
        if width != usual:
            raise team.agreed(InputError(f"{name} has {width} features, but {first} has {usual}."))


def load(team: Team, request: Request, own: list[int], agents: int, reporter: Reporter) -> Shard:
    """The rows of the `own` agents, out of `agents` in all."""
    options, arrays, name = request.options, request.arrays, f"rank {team.rank}"

    def in_memory() -> Shard:
        _refuse_raw_options(options, "arrays" if arrays else "the built-in digits")
        return (
            shard_from_arrays(name, arrays, request.test, options, own)
            if arrays
            else digits_shard(options, own, agents)
        )

    if not arrays and options.data != "digits":
        return (_load_sites if request.own_data else _load_pooled)(team, request, own, agents, reporter)
    _check_widths(team, {name: (shard := team.each(DOING, in_memory))})
    return shard
