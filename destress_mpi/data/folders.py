"""The files that a folder or a pattern stands for."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".avif", ".heic")
PARQUET_SUFFIXES = (".parquet", ".pq")
_SYSTEM_FILES = ("__MACOSX", "Thumbs.db", "desktop.ini")  # skipped, as are names that start with a dot


class Folder(NamedTuple):
    """Files in natural order (2 before 10), named from their `root`."""

    root: Path
    files: list[Path]

    def inside(self, name: str) -> "Folder":
        """The subfolder of this name."""
        files = [file.relative_to(name) for file in self.files if file.parts[0] == name]
        return Folder(self.root / name, files)


def _is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?[]", path))


def names_several(path: str) -> bool:
    """Whether the path is a folder or a pattern. A file that has a wildcard in its own name is neither."""
    return os.path.isdir(path) or (_is_pattern(path) and not os.path.exists(path))


def _natural_order(file: Path) -> tuple[list[int | str], Path]:
    """A sort key that compares digits as numbers. The path itself breaks ties such as that of 1 and 01."""
    pieces = re.split(r"([0-9]+)", str(file))  # The runs of digits are at the odd positions.
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], file


def _walk(path: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The files at and below a path. Links are followed, and `ancestors` shows when one leads in a circle."""
    if path.is_dir():
        if path.resolve() in ancestors:
            raise InputError(f"{path} is a link to a folder that holds it. Remove the link.")
        for entry in path.iterdir():
            if not entry.name.startswith(".") and entry.name not in _SYSTEM_FILES:
                yield from _walk(entry, ancestors | {path.resolve()})
    elif path.is_file() or not path.exists():
        # A broken link is kept, so that its reader reports it. Pipes and devices are left out.
        yield path


def expand(path: str) -> Folder:
    """The files of a folder or a pattern. A pattern's root is the folder above its first wildcard."""
    root = Path(path)
    matches = [root]
    if not root.is_dir():
        matches = [Path(match) for match in glob.glob(path, recursive=True)]
        root = next(parent for parent in root.parents if not _is_pattern(str(parent)))
    try:
        files = {file.relative_to(root) for match in matches for file in _walk(match)}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from error
    if not files:
        verb = "holds" if os.path.isdir(path) else "matches"
        raise InputError(f"{path} {verb} no files.")
    return Folder(root, sorted(files, key=_natural_order))


def data_files(path: str) -> list[Path]:
    """The images and Parquet parts of a folder or a pattern, as far as their names tell."""
    if not names_several(path):
        return []
    root, files = expand(path)
    return [root / file for file in files if file.suffix.lower() in IMAGE_SUFFIXES + PARQUET_SUFFIXES]
