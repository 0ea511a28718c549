"""Getting every agent its rows, and all agents to agree on what the columns and the labels mean."""

import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data import store
from ..data.digits import digits_shard
from ..data.labels import LabelSet, check_conventions, class_values, to_indices
from ..data.schema import Schema
from ..data.shard import Shard, load_shard, shard_from_arrays
from ..errors import InputError
from ..files import PARTIAL, write_failure
from ..options import Options, Reading, flag
from ..runtime.team import Team
from .reporter import Reporter

Pair = tuple[Any, Any]
DOING = "loading the data"
_RAW_OPTIONS = [spec for spec in fields(Reading) if spec.name not in ("seed", "task")]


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
    vectors = [vector.tobytes() for vector in (schema.shift, schema.scale) if vector is not None] if schema else []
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


def _load_pooled(team: Team, options: Options, reporter: Reporter) -> Shard:
    """One file for all. Rank 0 converts a raw one, once."""

    def load(path: str) -> Shard:
        return team.each(DOING, lambda: load_shard(path, options, team.rank, team.size), slow=True)

    ready = team.lead(DOING, lambda: store.is_store(options.data) and not _raw_options(options))
    ready, name = team.broadcast((ready, f"data-{uuid.uuid4().hex}"), DOING)
    if ready:
        return load(options.data)
    with _scratch_file(options, name) as path:

        def convert() -> None:
            from ..data.conversion import Conversion

            for line in Conversion(options.data, path, options, reporter.converting).run().lines():
                reporter.note(line)

        team.lead("converting the data", _guarded(path, convert), slow=True)
        if not all(team.gather(path.exists(), DOING)):
            raise team.agreed(InputError(
                f"not every rank can see {path.parent}, where {options.data} was converted. Put --out on a shared "
                "file system, or run `prepare` and copy its result to each host."
            ))  # fmt: skip
        return load(str(path))


def _load_site(team: Team, options: Options, reporter: Reporter) -> Shard:
    """One file for each agent. Unless all are prepared alike, each converts its own, with pooled statistics."""
    paths = {name: getattr(options, name) for name in ("data", "labels", "test", "test_labels")}
    site = replace(options, partition="contiguous", **{
        name: path.replace("{rank}", str(team.rank)) for name, path in paths.items() if path
    })  # fmt: skip
    if os.path.exists(spare := options.data.replace("{rank}", str(team.size))):
        reporter.note(f"{spare} is not used, since the job has only {team.size} ranks")
    marks = team.gather(team.each(DOING, lambda: _fingerprint(site.data)), DOING)
    if None not in marks and len(set(marks)) == 1 and not _raw_options(options):
        return team.each(DOING, lambda: load_shard(site.data, site), slow=True)
    from ..data.conversion import Conversion

    with _scratch_file(options, f"data-{uuid.uuid4().hex}") as path:
        doing = "converting the sites' files"
        conversion = Conversion(site.data, path, site, reporter.converting)
        understood = conversion.run(lambda work: team.gather(team.each(doing, _guarded(path, work), slow=True), doing))
        notes = [note for notes in team.gather(understood.notes, doing) for note in notes]
        for line in replace(understood, notes=list(dict.fromkeys(notes))).lines():
            reporter.note(line)
        return team.each(DOING, lambda: load_shard(str(path), site), slow=True)


def load(team: Team, options: Options, arrays: Pair | None, test: Pair | None, reporter: Reporter) -> Shard:
    def in_memory() -> Shard:
        _refuse_raw_options(options, "arrays" if arrays else "the built-in digits")
        if arrays:
            return shard_from_arrays(f"rank {team.rank}", arrays, test, options.dtype)
        return digits_shard(options, team.rank, team.size)

    if arrays or options.data == "digits":
        shard = team.each(DOING, in_memory)
    else:
        shard = (_load_site if "{rank}" in options.data else _load_pooled)(team, options, reporter)
    widths = team.gather(shard.rows.shape[1], DOING)
    for rank, width in enumerate(widths):
        if width != widths[0]:
            raise team.agreed(InputError(f"rank {rank} has {width} features, but rank 0 has {widths[0]}."))
    return shard


def agree_on_classes(team: Team, shard: Shard, options: Options, own_files: bool) -> None:
    """Find the classes, if the labels are any, and make the labels their indices."""
    task = options.task or {"least-squares": "regression"}.get(options.model or "")
    schema, parts = shard.schema, [shard.labels, shard.test_labels]

    def original() -> list[Any]:
        if not schema.classes:
            return parts
        if not all(part.dtype != object and np.isin(part, np.arange(len(schema.classes))).all() for part in parts):
            raise InputError(f"{options.data} has labels that are not indices of its {len(schema.classes)} classes.")
        values = class_values(schema.classes)
        return [values.astype(object if values.dtype.kind == "U" else float)[part.astype(np.intp)] for part in parts]

    labels = team.each(DOING, original)
    seen = team.gather([LabelSet().add(part) for part in labels], DOING)

    def settle() -> None:
        if task == "regression" or not schema.classes:
            train, test = (LabelSet.union(site[part] for site in seen) for part in (0, 1))
            if own_files:
                check_conventions([site[0] for site in seen], task)
            everything = (
                train
                if train.values in ({0, 1}, {-1, 1}) and test.values <= {-1, 0, 1}
                else LabelSet.union([train, test])
            )
            whole = all(isinstance(value, str) or float(value).is_integer() for value in everything.values)
            implied = "classification" if options.model == "softmax" and whole else None
            schema.classes = everything.classes(task or implied)
        shard.labels, shard.test_labels = (
            to_indices(part, schema.classes, options.data) if schema.classes else part for part in labels
        )

    team.each(DOING, settle)


def restore_values(shard: Shard) -> None:
    """For a model that takes labels as they came: turn indices back into numbers, where the classes are such."""
    if shard.schema.classes and (values := class_values(shard.schema.classes)).dtype.kind != "U":
        shard.labels, shard.test_labels = values[shard.labels], values[shard.test_labels]
