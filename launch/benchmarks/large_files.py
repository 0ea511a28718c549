"""Time and memory for a 2 GB table, and for sparse data with a million features. Needs 6 GB of disk."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .jobs import timed

TABLE_BYTES = 2 * 10**9
SPARSE_ROWS, SPARSE_FEATURES, ENTRIES = 100_000, 10**6, 50


def write_table(path: Path, size: int) -> None:
    """Fifty numbers, a text column and a label in each row."""
    rng = np.random.default_rng(0)
    rows = [[*map("{:.5f}".format, rng.standard_normal(50)), *rng.choice(["red", "green"], 2)] for _ in range(10_000)]
    block = "".join(",".join(row) + "\n" for row in rows)
    with open(path, "w") as file:
        file.write(",".join([*(f"x{number}" for number in range(50)), "colour", "label"]) + "\n")
        file.writelines([block] * round(size / len(block)))


def write_sparse(path: Path) -> None:
    """The label follows the first feature of a row."""
    rng, stride = np.random.default_rng(0), SPARSE_FEATURES // ENTRIES
    with open(path, "w") as file:
        for _ in range(SPARSE_ROWS):
            columns = stride * np.arange(ENTRIES) + rng.integers(1, stride + 1, ENTRIES)
            columns[0] = columns[0] % 20 + 1
            file.write(f"{columns[0] % 2} {' '.join(f'{column}:1' for column in columns.tolist())}\n")


def prepare(source: Path) -> tuple[float, int]:
    """The seconds and peak bytes of one `prepare`. A child's peak is at least ours, so this module imports little."""
    command = [sys.executable, "-m", "destress_mpi", "prepare", str(source), "-o", str(source.with_suffix(".h5"))]
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"error: prepare failed on {source}.")
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    os.makedirs("runs", exist_ok=True)
    with tempfile.TemporaryDirectory(dir="runs") as name:
        folder, seconds = Path(name), []
        for size in (TABLE_BYTES // 10, TABLE_BYTES):
            write_table(folder / "table.csv", size)
            taken, peak = prepare(folder / "table.csv")
            seconds.append(taken)
            print(f"prepare, {size / 1e9:g} GB: {taken:.1f} s, peak {peak / 1e6:.0f} MB", flush=True)
        print(f"ten times the rows take {seconds[1] / seconds[0]:.1f} times as long", flush=True)
        write_sparse(folder / "sparse.svm")
        words = [f"--data={folder}/sparse.svm", "--model=logistic", "--outer-loops=3", f"--out={folder}/run"]
        timed(4, "-m", "destress_mpi", *words)
        summary = json.loads((folder / "run/summary.json").read_text())
        print(
            f"sparse, {summary['rows']:,} x {summary['parameters'] - 1:,}, 4 ranks, conversion included: peak "
            f"{summary['peak_memory_bytes'] / 1e6:.0f} MB a rank, train accuracy {summary['train_accuracy']:.1%}"
        )


if __name__ == "__main__":
    main()
