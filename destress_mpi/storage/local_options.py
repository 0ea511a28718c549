"""Between sites: the options that are a site's own business, and how a run's record travels without them.

A site that has no record, or an old one, takes the newest of another site. It still obeys only its own options.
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
from ..options import FILE_OPTIONS, Options
from .record import RunRecord

# Of these the sites compare only whether they are given.
OWN_PATHS = ("test", "labels", "test_labels", "init", "out")
OWN_SETTINGS = (*FILE_OPTIONS, "for_file", "workers", "progress", "timeout", "resume", "sites", "key")
NETWORK_FILES = ("topology", "weights")
OWN = ("data", *OWN_PATHS, *OWN_SETTINGS, *NETWORK_FILES)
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


def shared_values(options: Options) -> dict[str, object]:
    """What the sites compare."""
    values = {name: value for name, value in asdict(options).items() if name not in OWN_SETTINGS}
    values |= {name: "given" if values[name] else "not given" for name in OWN_PATHS}
    values["absent"] = options.absent or "none"
    if options.data not in ("digits", "arrays"):
        values["data"] = "a Dataset's factory" if names_factory(options.data) else "a file"
    for name in NETWORK_FILES:
        if names_file(values[name]):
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


def as_own(record: RunRecord, own: Options) -> RunRecord:
    """Of another site's record, only what the run chose for itself is kept. None of that names a file or code."""
    resolved = replace(_with_own(record.resolved, own), algorithm=own.algorithm, monitor=own.monitor)
    if own.standard_errors is not None:
        resolved = replace(resolved, standard_errors=own.standard_errors)
    if record.search and record.search.chosen:
        check_choice(record.search.chosen)
    return replace(record, asked=own, resolved=resolved)


def check_choice(chosen: dict[str, Any]) -> None:
    """Of --model auto, as it came from another rank."""
    if not (chosen.keys() <= CHOICES and chosen.get("model") in BUILT_IN):
        raise InputError("it holds a choice that --model auto cannot make")
