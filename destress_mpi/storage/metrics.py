"""One row of progress for each outer loop, and the file metrics.csv."""

import csv
import os
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..files import write_failure
from ..progress import COLUMNS, Progress

_HEADER = ",".join(COLUMNS) + "\n"


def whole_lines(path: Path) -> list[bytes]:
    """The header and the rows, as far as they have been written to their end."""
    if not path.exists():
        return []
    return [line for line in path.read_bytes().splitlines(keepends=True) if line.endswith(b"\n")]


def _header_and_rows(path: Path, rows: int) -> list[bytes]:
    """The file's header and its first rows, all of which must be there and whole."""
    lines = whole_lines(path)[: rows + 1]
    if len(lines) <= rows:
        raise InputError(f"{path} has lost some of the {rows} rows before the checkpoint. Restore it to resume.")
    return lines


class MetricsFile:
    """Appends rows as the run goes. `keep` is how many rows of an existing file stay."""

    def __init__(self, path: Path, keep: int = 0) -> None:
        self.path = path
        kept = _header_and_rows(path, keep) if keep else []
        try:
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115
            self._file.truncate(sum(map(len, kept)))
        except OSError as error:
            raise write_failure(path, error) from error
        if not kept:
            self._write(_HEADER)

    def append(self, progress: Progress) -> None:
        cells = [repr(value).removesuffix(".0") for value in progress.row().values()]
        self._write(",".join(cells) + "\n")

    def _write(self, line: str) -> None:
        try:
            content = line.encode()
            while content:  # an unbuffered file may take only a part
                written = self._file.write(content)
                content = content[written:]
        except OSError as error:
            raise write_failure(self.path, error) from error

    def sync(self) -> None:
        """Wait until the rows so far are on disk."""
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            raise write_failure(self.path, error) from error

    def close(self) -> None:
        self._file.close()


def read_metrics(path: Path) -> dict[str, Array]:
    """Each column as an array. A last line that a running job has not finished is left out."""
    try:
        finished_lines, _, _ = path.read_text("utf-8-sig").rpartition("\n")
        rows = list(csv.DictReader(finished_lines.splitlines()))
        return {name: np.array([row[name] or "nan" for row in rows], float) for name in COLUMNS}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Is {path.parent} a run folder?") from error
    except (ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{path} is not a run's table of {', '.join(COLUMNS)}.") from error
