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
_LITTER = ("__MACOSX", "Thumbs.db", "desktop.ini")  # that systems leave, besides names that start with a dot


class Folder(NamedTuple):
    """Files in natural order (2 before 10), named from their `root`."""

    root: Path
    files: list[Path]

    def inside(self, name: str) -> "Folder":
        return Folder(self.root / name, [file.relative_to(name) for file in self.files if file.parts[0] == name])


def _is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?[]", path))


def names_several(path: str) -> bool:
    return os.path.isdir(path) or (_is_pattern(path) and not os.path.exists(path))


def _natural(file: Path) -> tuple[list[int | str], Path]:
    pieces = re.split(r"([0-9]+)", str(file))
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], file


def _walk(path: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if path.is_dir():
        if path.resolve() in above:
            raise InputError(f"{path} is a link to a folder that holds it. Remove the link.")
        for entry in path.iterdir():
            if not entry.name.startswith(".") and entry.name not in _LITTER:
                yield from _walk(entry, above | {path.resolve()})
    elif path.is_file() or not path.exists():  # a broken link is a file that is missed; a pipe is none
        yield path


def expand(path: str) -> Folder:
    """A pattern's root is the folder above its first wildcard."""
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
        raise InputError(f"{path} {'holds' if os.path.isdir(path) else 'matches'} no files.")
    return Folder(root, sorted(files, key=_natural))


def data_files(path: str) -> list[Path]:
    """The images and Parquet parts of a folder or a pattern, as far as their names tell."""
    if not names_several(path):
        return []
    root, files = expand(path)
    return [root / file for file in files if file.suffix.lower() in IMAGE_SUFFIXES + PARQUET_SUFFIXES]
