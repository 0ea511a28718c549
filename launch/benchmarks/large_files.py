"""`prepare` beside pyarrow and scikit-learn, and sparse data with a million features. Needs 7 GB of disk."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from .jobs import Row, Settings, answer, measure, run_python
from .rows import ratio

TABLE_BYTES = 200 * 10**6
TABLE_FEATURES = 50
DISTINCT_ROWS = 10_000  # The table repeats these, since formatting gigabytes of numbers would be slow.
SPARSE_ROWS = 450_000
SPARSE_FEATURES = 10**6
ENTRIES = 50  # in a sparse row
DECIDING_FEATURES = 20  # A sparse row has one of these, which decides its label. So there is something to learn.
REPEATS = 3  # the fewest for which a median ignores one disturbed run


class Usage(NamedTuple):
    """What a process took."""

    seconds: float
    peak_bytes: int


def write_table(path: Path, size: int) -> None:
    """A CSV file of about `size` bytes, with numbers and a label in each row."""
    rng = np.random.default_rng(0)
    lines = []
    for _ in range(DISTINCT_ROWS):
        numbers = ",".join(f"{value:.5f}" for value in rng.standard_normal(TABLE_FEATURES))
        lines.append(f"{numbers},{rng.integers(2)}\n")
    block = "".join(lines)
    names = ",".join(f"x{number}" for number in range(TABLE_FEATURES))
    with open(path, "w") as file:
        file.write(f"{names},label\n")
        for _ in range(round(size / len(block))):
            file.write(block)


def write_sparse(path: Path) -> None:
    """A LIBSVM file. Each row has one entry in each of some equal ranges of the features, so they come in order."""
    rng = np.random.default_rng(0)
    stride = SPARSE_FEATURES // ENTRIES
    with open(path, "w") as file:
        for _ in range(SPARSE_ROWS):
            columns = stride * np.arange(ENTRIES) + rng.integers(1, stride + 1, ENTRIES)
            columns[0] = columns[0] % DECIDING_FEATURES + 1
            label = columns[0] % 2
            entries = " ".join(f"{column}:1" for column in columns.tolist())
            file.write(f"{label} {entries}\n")


def prepare(source: Path) -> Usage:
    """Run `prepare` once. A child's peak memory is at least ours, so this module imports little."""
    command = [sys.executable, "-m", "destress_mpi", "prepare", str(source), "-o", str(source.with_suffix(".h5"))]
    started = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"error: prepare failed on {source}.")
    unit = 1 if sys.platform == "darwin" else 1024  # macOS counts bytes, and Linux kibibytes.
    return Usage(time.perf_counter() - started, usage.ru_maxrss * unit)


def library_seconds(setup: str, call: str) -> float:
    """The seconds of the call alone, in a process of its own."""
    script = f"import time; {setup}; started = time.perf_counter(); {call}; print(time.perf_counter() - started)"
    return median(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(REPEATS))


def _row(name: str, source: Path, theirs: float) -> Row:
    ours, peak_bytes = sorted(prepare(source) for _ in range(REPEATS))[REPEATS // 2]
    return ratio(name, ours, theirs, "s") | {"peak memory": f"{peak_bytes / 1e6:.0f} MB"}


def _tables(folder: Path) -> Iterator[Row]:
    table = folder / "table.csv"
    write_table(table, TABLE_BYTES)
    call = f"csv.read_csv({str(table)!r}, csv.ReadOptions(use_threads=False))"
    theirs = library_seconds("from pyarrow import csv", call)
    yield _row("the whole `prepare` on a 200 MB CSV table / pyarrow's read on one thread", table, theirs)


def _sparse_data(folder: Path) -> Iterator[Row]:
    sparse = folder / "sparse.svm"
    write_sparse(sparse)
    theirs = library_seconds("from sklearn.datasets import load_svmlight_file", f"load_svmlight_file({str(sparse)!r})")
    yield _row("the whole `prepare` on 200 MB of LIBSVM / scikit-learn's reader", sparse, theirs)

    words = [f"--data={folder}/sparse.h5", "--model=logistic", "--outer-loops=3", f"--out={folder}/run"]
    run_python(4, "-m", "destress_mpi", *words)
    summary = json.loads((folder / "run/summary.json").read_text())
    features = summary["parameters"] - 1  # One is the intercept.
    yield {
        "": f"training on those {summary['rows']:,} rows of {features:,} features, on 4 ranks",
        "peak memory": f"{summary['peak_memory_bytes'] / 1e6:.0f} MB a rank",
    }


def all_rows() -> list[Row]:
    with tempfile.TemporaryDirectory(dir="runs") as folder:
        return [*_tables(Path(folder)), *_sparse_data(Path(folder))]


def files(settings: Settings) -> list[Row]:
    """In a new process, which is still small when it starts `prepare`."""
    return list(measure(None, "all_rows", "large_files"))


if __name__ == "__main__":
    answer(globals())
