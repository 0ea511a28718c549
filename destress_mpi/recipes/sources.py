"""Getting a data set's original files, checked."""

import hashlib
import shutil
import urllib.request
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path

from ..errors import InputError, RunError
from ..files import replacing

DOWNLOADS = Path("data/downloads")
TIMEOUT = 60  # seconds of silence after which a mirror is given up for the next


def _matches(path: Path, checksum: str) -> bool:
    algorithm, _, expected = checksum.partition(":")
    with open(path, "rb") as file:
        # Systems in FIPS mode refuse MD5 unless they are told that it only checks for damage.
        digest = hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False))
    return digest.hexdigest() == expected


def _download(name: str, checksum: str, mirrors: Sequence[str], target: Path) -> None:
    """Try the mirrors in turn, until one gives a file with the right checksum."""
    failures = []
    with replacing(target) as scratch:
        for mirror in mirrors:
            print(f"downloading {mirror}{name}")
            try:
                with urllib.request.urlopen(mirror + name, timeout=TIMEOUT) as response, open(scratch, "wb") as file:
                    shutil.copyfileobj(response, file)
            except (OSError, HTTPException) as error:
                failures.append(f"{mirror}: {error}")
                continue
            if _matches(scratch, checksum):
                return
            failures.append(f"{mirror}: wrong checksum")
        raise RunError(f"cannot download {name} ({'; '.join(failures)}). Fetch it by hand and give --source FOLDER.")


def obtain(files: dict[str, str], mirrors: Sequence[str], folder: Path | None, verify: bool = True) -> list[str]:
    """The paths of `files` (name: "algorithm:digest"), found in `folder` or else downloaded once."""
    paths = []
    for name, checksum in files.items():
        path = (folder or DOWNLOADS) / name
        if not path.exists() and "/" in name:  # The mirror has it in a subfolder, but a local copy need not.
            path = path.parent.parent / path.name
        if not path.exists():
            if folder:
                raise InputError(f"{folder} has no {path.name}. Leave out --source to download it.")
            _download(name, checksum, mirrors, path)
        elif verify and not _matches(path, checksum):
            raise InputError(f"{path} does not have the published checksum. Delete it and fetch it again.")
        paths.append(str(path))
    return paths
