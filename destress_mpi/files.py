"""Writes that leave either the old file or the whole new one, whatever happens meanwhile."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import InputError, RunError

PARTIAL = ".partial"  # the suffix of a file that is still being written
SLUG_LENGTH = 80  # characters; file systems allow 255 bytes, and a name needs room for more than its slug
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_failure(path: Path, error: OSError) -> RunError:
    """The error to show for a failed write. It names `path`, where the system's own may name a scratch file."""
    cause = os.strerror(error.errno) if error.errno else error
    return RunError(f"cannot write {path}: {cause}.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` once it is whole and on disk."""
    unique = os.urandom(6).hex()  # A process id would not do, since those repeat across hosts.
    scratch = path.with_name(f".{path.name}.{unique}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        _sync(scratch)
        scratch.replace(path)
        with suppress(OSError):  # Some network file systems cannot sync a folder.
            _sync(path.parent)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_output(path: Path, *inputs: str | Path | None) -> None:
    """Refuse an output path that would destroy an input or is no plain file."""
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"{path} is not a plain file. Give a file name to write to.")
    if any(name and os.path.exists(name) and path.samefile(name) for name in inputs):
        raise InputError(f"{path} is also an input. Write to another file.")


def _finite(value: Any) -> Any:
    """A copy with None for each NaN and infinity, at any depth."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, content: dict[str, Any], indent: int | None = 2) -> None:
    """Write strict JSON: NaN and infinities become null."""
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(_finite(content), indent=indent) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {cause}.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object.")
    return content


def check_version(path: str | Path, found: Any, supported: int) -> None:
    """Refuse a file whose format version is not between 1 and `supported`."""
    if found not in range(1, supported + 1):
        raise InputError(f"{path} has format version {found}; this release reads up to {supported}. Upgrade it.")


def as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula, by a leading quote. Numbers and bare signs stay."""
    if not isinstance(value, str) or not value.startswith(_FORMULA_STARTS):
        return value
    if value in ("+", "-", "+-"):
        return value
    try:
        float(value)
    except ValueError:
        return "'" + value
    return value


def slug(text: str) -> str:
    """A user's text as a file's name."""
    hyphenated = re.sub(r"\W+", "-", text.lower()).strip("-")
    return hyphenated[:SLUG_LENGTH] or "unnamed"
