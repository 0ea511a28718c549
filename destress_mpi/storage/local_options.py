"""Between sites: the options that are a site's own business, and how a run's record travels without them.

The newest record of any site tells how far the run has come. The options of each stay those of its own folder and
command line. Only a site that has no record takes from another's what it left open itself.
"""

import hashlib
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..importing import names_factory
from ..models.catalogue import BUILT_IN
from ..network.topology import names_file
from ..options import FILE_OPTIONS, Options, flag
from ..options.run import FREE
from ..options.texts import in_words
from .record import RunRecord

# Of these the sites compare only whether they are given.
OWN_PATHS = ("test", "labels", "test_labels", "init", "out")
OWN_SETTINGS = (*FILE_OPTIONS, "for_file", "workers", "progress", "timeout", "resume", "sites", "key")
COMMON_FILES = ("topology", "weights", "columns")  # which must have the same bytes
OWN = ("data", *OWN_PATHS, *OWN_SETTINGS, *COMMON_FILES)
# All that --model auto may choose.
CHOICES = frozenset(
    {
        "model",
        "l2",
        "penalise_intercept",
        "scale",
        "hidden",
        "nonlinearity",
        "pairs",
        "outer_loops",
        "validation_fraction",
    }
)
# Set-up may change these though they were given, as it lowers --k-in on a graph where one round is exact.
ADJUSTED = frozenset({"dtype", "gossip_step", "k_in", "k_out", "mixing", "model", "set"})
PROGRESS = ("checkpoints", "attendance", "excused", "revision", "closing", "speeds")  # fields of a record


def shared_values(options: Options) -> dict[str, object]:
    """What the sites compare."""
    values = {name: value for name, value in asdict(options).items() if name not in OWN_SETTINGS}
    values |= {name: "given" if values[name] else "not given" for name in OWN_PATHS}
    values["absent"] = options.absent or "none"
    if options.data not in ("digits", "arrays"):
        values["data"] = "a Dataset's factory" if names_factory(options.data) else "a file"
    for name in COMMON_FILES:
        if names_file(values[name]) or (name == "columns" and options.columns):
            values[name] = _described_file(Path(values[name]))
    return values


def _described_file(path: Path) -> str:
    with suppress(OSError):
        return f"a file with the digest {hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
    return "a file that is gone"


def _with_own(options: Options, own: Options) -> Options:
    return replace(options, **{name: getattr(own, name) for name in OWN})


def for_other_sites(record: RunRecord) -> RunRecord:
    return replace(record, asked=Options(), resolved=_with_own(record.resolved, Options()))


def as_own(newest: RunRecord, stored: RunRecord | None, options: Options) -> RunRecord:
    """Another site's record as that of this site, which has the `stored` one. It may overrule no option."""
    if stored and stored.id == newest.id and not stored.is_searching:  # Only the run's progress is news.
        _check_has(newest.resolved, asdict(stored.resolved))
        record = replace(stored, **{name: getattr(newest, name) for name in PROGRESS})
    else:  # So is all that the command line leaves open.
        _check_has(newest.resolved, _settled_by(options))
        record = newest
    if newest.search and newest.search.chosen:
        check_choice(newest.search.chosen)
    changes = {name: getattr(options, name) for name in FREE if getattr(options, name) is not None}
    changes["algorithm"] = options.algorithm  # It may name code.
    changes["absent"] = newest.resolved.absent  # It tells who was away until now.
    return replace(record, asked=options, resolved=replace(_with_own(record.resolved, options), **changes))


def _settled_by(options: Options) -> dict[str, object]:
    """The values that a run with these options has, whatever its set-up finds."""
    left_open = ADJUSTED | CHOICES if options.model == "auto" else ADJUSTED
    values = {name: value for name, value in asdict(options).items() if value is not None and name not in left_open}
    if not (options.tune or options.epsilon):
        values.setdefault("step_rule", "plain")
    return values


def _check_has(resolved: Options, values: dict[str, object]) -> None:
    for name, value in values.items():
        found = getattr(resolved, name)
        if found != value and name not in (*OWN, *FREE, "algorithm"):
            raise InputError(f"its record of the run has {flag(name)} {in_words(found)} in place of {in_words(value)}")


def check_choice(chosen: dict[str, Any]) -> None:
    """Of --model auto, as it came from another rank."""
    if not (chosen.keys() <= CHOICES and chosen.get("model") in BUILT_IN):
        raise InputError("it holds a choice that --model auto cannot make")
