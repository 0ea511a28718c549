"""What the recipes share: getting checked files, and the command line."""

import hashlib
import shutil
import sys
import urllib.request
from collections.abc import Callable, Sequence
from http.client import HTTPException
from pathlib import Path

from destress_mpi.cli.arguments import Parser
from destress_mpi.data.conversion import Understood
from destress_mpi.errors import InputError, JobError, RunError
from destress_mpi.files import replacing

DOWNLOADS = Path("data/downloads")


def _matches(path: Path, checksum: str) -> bool:
    algorithm, _, expected = checksum.partition(":")
    with open(path, "rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest() == expected


def _download(name: str, checksum: str, mirrors: Sequence[str], target: Path) -> None:
    failures = []
    with replacing(target) as scratch:
        for mirror in mirrors:
            print(f"downloading {mirror}{name}")
            try:
                with urllib.request.urlopen(mirror + name, timeout=60) as response, open(scratch, "wb") as file:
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
        if not path.exists():
            path = path.parent.parent / path.name if "/" in name else path
        if not path.exists():
            if folder:
                raise InputError(f"{folder} has no {path.name}. Leave out --source to download it.")
            _download(name, checksum, mirrors, path)
        elif verify and not _matches(path, checksum):
            raise InputError(f"{path} does not have the published checksum. Delete it and fetch it again.")
        paths.append(str(path))
    return paths


def main(name: str, description: str | None, build: Callable[[Path | None, Path, bool], Understood]) -> int:
    parser = Parser("", description)
    parser.prog = f"python -m data_prep.{name}"
    parser.add_argument("--source", type=Path, metavar="FOLDER", help="holds the original files (default: download)")
    parser.add_argument("-o", "--output", type=Path, default=Path(f"data/{name}.h5"), metavar="FILE.h5")
    parser.add_argument("--no-verify", action="store_true", help="accept local files with other checksums")
    try:
        arguments = parser.parse_args()
        understood = build(arguments.source, arguments.output, not arguments.no_verify)
    except JobError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    print(*understood.lines(), f"wrote     {arguments.output}", sep="\n")
    return 0
